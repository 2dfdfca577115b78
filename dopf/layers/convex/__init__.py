"""Projection and optimal power flow on a convex model, through cvxpylayers and Moreau."""

from dopf.layers.convex.layer import ConvexLayer
from dopf.layers.convex.solution import ConvexSolution

__all__ = ["ConvexLayer", "ConvexSolution"]
