"""Sequential OPF under uncertainty: a GNN predicts nodal prices, and ADMM dispatches each stage."""

from dopf.studies.dual_gnn.case import read_case
from dopf.studies.dual_gnn.policies import plan
from dopf.studies.dual_gnn.settings import Settings

__all__ = ["Settings", "plan", "read_case"]
