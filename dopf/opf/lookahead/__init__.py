"""The mixed-integer lookahead over a scenario tree, in three models of the network."""

from dopf.opf.lookahead.planner import Decision, NetworkModel, Planner, Verdict

__all__ = ["Decision", "NetworkModel", "Planner", "Verdict"]
