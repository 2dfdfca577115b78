"""From a config to a run folder: fitting, evaluating and comparing the methods."""
