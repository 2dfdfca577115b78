"""Differentiable solves."""
