"""Controllable devices: their limits, costs and transitions."""

from dopf.devices.base import Conditions, Devices, Dispatch
from dopf.devices.generator import Inverters, take_over_generators

__all__ = ["Conditions", "Devices", "Dispatch", "Inverters", "take_over_generators"]
