"""Training, tuning and storing policies."""
