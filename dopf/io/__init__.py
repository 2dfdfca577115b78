"""Readers for networks, series, charging sessions and test beds."""
