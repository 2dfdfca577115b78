"""Affine reserve policies that bound the CVaR of every limit, for a set of distributions."""

from dopf.opf.robust.dispatch import RobustOPF
from dopf.opf.robust.problem import Form, ReservePolicy, RobustProblem

__all__ = ["Form", "ReservePolicy", "RobustOPF", "RobustProblem"]
