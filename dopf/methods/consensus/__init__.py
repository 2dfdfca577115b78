"""Agents that agree on a day's schedule over a changing graph, and the central optimum."""
