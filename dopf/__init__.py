"""Learn optimal-power-flow policies end to end in JAX.

Names are imported on first use, so that ``dopf --help`` starts without JAX.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_PUBLIC = {
    "errors": ["InputError", "InputWarning", "NoSolutionError"],
    "grid": ["Cost", "Limits", "Network"],
    "flow": ["Flow", "FlowModel", "branch_flows", "power_flow", "ptdf"],
    "devices": ["Conditions", "Devices", "Dispatch", "Inverters"],
    "io.networks": ["read_network"],
    "io.series": ["read_series"],
    "io.align": ["align_series"],
    "io.sessions": ["read_sessions"],
    "io.opendss": ["OpenDSSSimulator"],
    "opf.case": ["solve_opf"],
    "opf.ipopt": ["IpoptSolver"],
    "opf.solution": ["Solution", "Status"],
    "layers.convex": ["ConvexLayer"],
    "layers.native": ["ACLayer"],
    "sim.blackbox": ["with_simulator"],
    "sim.continuous": ["with_lag"],
    "sim.dataset": ["Dataset"],
    "sim.evaluation": ["Evaluation", "evaluate"],
    "sim.policy": ["Observation", "Policy"],
    "sim.rollout": ["rollout"],
    "sim.task": ["Outcome", "Task"],
    "policies.droop": ["Droop"],
    "policies.features": ["Standardise"],
    "policies.local_feedback": ["LocalFeedback"],
    "policies.optimum": ["Optimum"],
    "policies.primal_dual": ["PrimalDual"],
    "policies.projected": ["Projected"],
    "policies.proxy": ["Proxy"],
    "policies.uncontrolled": ["Uncontrolled"],
    "learn.constraints": ["ChanceConstraint", "Penalty"],
    "learn.storage": ["load_policy", "save_policy"],
    "learn.trainer": ["Training", "train"],
    "learn.tuning": ["tune"],
    "studies.case": ["Case", "load_case"],
    "progress": ["show_progress"],
    "runs": ["Run", "evaluate_run", "open_run", "run"],
}
_HOME = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'dopf' has no attribute '{name}'")
    globals()[name] = getattr(importlib.import_module(f"dopf.{_HOME[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
