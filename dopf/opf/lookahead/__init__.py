"""The mixed-integer lookahead over a scenario tree, in three models of the network."""

from dopf.opf.lookahead.planner import Planner

__all__ = ["Planner"]
