"""Controllable devices: their limits, costs and transitions."""

from dopf.devices.base import Conditions, Devices, Dispatch
from dopf.devices.charger import Chargers, Vehicles
from dopf.devices.consumer import Consumers
from dopf.devices.dynamics import Dynamics
from dopf.devices.fleet import Fleet, as_fleet, groups_of, members_of
from dopf.devices.generator import Inverters, take_over_generators
from dopf.devices.operation import at_nodes, operate, source_cost, step_cost
from dopf.devices.ramping import Ramping
from dopf.devices.storage import Storage

__all__ = [
    "Chargers",
    "Conditions",
    "Consumers",
    "Devices",
    "Dispatch",
    "Dynamics",
    "Fleet",
    "Inverters",
    "Ramping",
    "Storage",
    "Vehicles",
    "as_fleet",
    "at_nodes",
    "groups_of",
    "members_of",
    "operate",
    "source_cost",
    "step_cost",
    "take_over_generators",
]
