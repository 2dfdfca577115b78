"""ADMM between the buses and the operator of a network."""

from dopf.layers.admm.layer import ADMM, Clearing

__all__ = ["ADMM", "Clearing"]
