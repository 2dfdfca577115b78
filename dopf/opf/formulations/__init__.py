"""The network equations, exact and approximate, that a problem can be stated in."""
