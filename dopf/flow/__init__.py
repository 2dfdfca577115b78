"""Differentiable power flow."""

from dopf.flow.linear import ptdf
from dopf.flow.loading import BranchFlows, branch_flows, voltage_excess, worst_excess
from dopf.flow.model import Flow, FlowModel, power_flow
from dopf.flow.preparation import Method

__all__ = [
    "BranchFlows",
    "Flow",
    "FlowModel",
    "Method",
    "branch_flows",
    "power_flow",
    "ptdf",
    "voltage_excess",
    "worst_excess",
]
