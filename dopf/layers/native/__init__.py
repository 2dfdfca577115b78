"""Projection and optimal power flow on the AC equations, in pure JAX."""

from dopf.layers.native.layer import ACLayer, ACSolution

__all__ = ["ACLayer", "ACSolution"]
