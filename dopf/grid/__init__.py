"""The network and its parts."""

from dopf.grid.branches import Branches, CoupledBranches, PiBranches
from dopf.grid.cost import Cost
from dopf.grid.limits import Limits
from dopf.grid.loads import GROUND, LoadModels
from dopf.grid.network import Generators, Network, Source
from dopf.grid.topology import Tree, radial_tree
from dopf.grid.validation import validate

__all__ = [
    "GROUND",
    "Branches",
    "Cost",
    "CoupledBranches",
    "Generators",
    "Limits",
    "LoadModels",
    "Network",
    "PiBranches",
    "Source",
    "Tree",
    "radial_tree",
    "validate",
]
