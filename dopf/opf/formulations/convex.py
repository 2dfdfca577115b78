"""The convex formulations, by name."""

from dopf.opf.formulations.base import Formulation
from dopf.opf.formulations.branch_flow import BranchFlow
from dopf.opf.formulations.dc import DC
from dopf.opf.formulations.linear import LinDistFlow, LinearMultiphase

CONVEX: dict[str, type[Formulation]] = {
    "socp": BranchFlow,
    "lindistflow": LinDistFlow,
    "linear": LinearMultiphase,
    "dc": DC,
}
