"""Policies, one per file, baselines included."""
