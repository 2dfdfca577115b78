"""Agents that solve a `CoupledProblem` by talking to their neighbours, with no coordinator."""

from dopf.layers.consensus.admm import LinkADMM
from dopf.layers.consensus.graph import AgentGraph
from dopf.layers.consensus.loop import Agreement, negotiate
from dopf.layers.consensus.subgradient import DualSubgradient

__all__ = ["AgentGraph", "Agreement", "DualSubgradient", "LinkADMM", "negotiate"]
