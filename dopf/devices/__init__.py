"""Controllable devices: their limits, costs and transitions."""

from dopf.devices.base import Conditions, Devices, Dispatch
from dopf.devices.generator import Inverters, take_over_generators
from dopf.devices.operation import at_nodes, operate, source_cost

__all__ = [
    "Conditions",
    "Devices",
    "Dispatch",
    "Inverters",
    "at_nodes",
    "operate",
    "source_cost",
    "take_over_generators",
]
