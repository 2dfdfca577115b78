"""Readers for networks, series and charging sessions."""
