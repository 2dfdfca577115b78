"""Optimal power flow: problems, and the formulations they are stated in."""
