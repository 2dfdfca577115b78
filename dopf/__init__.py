"""Learn optimal-power-flow policies end to end in JAX.

Names are imported on first use, so that ``dopf --help`` starts without JAX.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_PUBLIC = {
    "errors": ["InputError", "InputWarning", "NoSolutionError"],
    "grid": ["Cost", "Limits", "Network"],
    "flow": ["Flow", "FlowModel", "branch_flows", "power_flow"],
    "devices": ["Conditions", "Devices", "Dispatch", "Inverters"],
    "io.networks": ["read_network"],
    "io.series": ["read_series"],
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'dopf' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"dopf.{_HOME[name]}"), name)
    return globals()[name]
