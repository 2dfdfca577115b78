"""The volt-var and volt-watt curves of a rule, as points that an inverter can be set to."""

from typing import NamedTuple

import numpy as np

from dopf.devices import Inverters, Storage
from dopf.policies.droop import Droop
from dopf.policies.ieee1547 import IEEE1547
from dopf.policies.net_metering import nameplate
from dopf.pytree import Array
from dopf.sim.policy import Policy
from dopf.sim.task import Task


class Curves(NamedTuple):
    """Those of one device, each (points, 2). They are level beyond their ends."""

    volt_var: Array  #: p.u. and Mvar injected
    volt_watt: Array | None  #: p.u. and the most MW


def curves_of(policy: Policy, task: Task) -> dict[int, Curves]:
    """By the position of each device that follows some. Empty for a policy of another kind."""
    if type(policy) not in (Droop, IEEE1547):
        return {}
    follows, rating = nameplate(task, Inverters | Storage)
    p_min, p_max, q_min, q_max, s_max = (
        np.asarray(getattr(rating, k)) for k in ("p_min", "p_max", "q_min", "q_max", "s_max")
    )
    found = {}
    for k in np.flatnonzero(follows).tolist():
        most, least, watts = max(q_max[k], 0.0), min(q_min[k], 0.0), None
        if isinstance(policy, IEEE1547):
            (v1, v2, v3, v4), full = policy.volt_var, float(policy.reactive) * s_max[k]
            # A device's own limits cut the slopes short.
            most, least = min(most, full), max(least, -full)
            v1 = v2 - (v2 - v1) * (most / full if most else 1.0)
            v4 = v3 + (v4 - v3) * (-least / full if least else 1.0)
            watts = np.c_[policy.volt_watt, [p_max[k], np.clip(p_min[k], 0, 0.2 * p_max[k])]]
        else:
            assert isinstance(policy, Droop)
            v2, v3 = policy.low, policy.high
            v1, v4 = v2 - policy.width, v3 + policy.width
        found[k] = Curves(np.c_[[v1, v2, v3, v4], [most, 0.0, 0.0, least]], watts)
    return found
