"""From a config to a `Case`: the network, its equipment and its data."""
