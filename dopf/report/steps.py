"""A policy's steps on the test data, as the tables of a run folder."""

import numpy as np
import pandas as pd

from dopf.cases.case import Case
from dopf.devices import Chargers, Storage, members_of
from dopf.devices.wiring import Legs
from dopf.grid import GROUND, Network
from dopf.pytree import Array
from dopf.sim.evaluation import Evaluation
from dopf.sim.measures import moments


def dispatch_table(case: Case, own: Evaluation) -> pd.DataFrame:
    """A row per step and device."""
    devices, when = case.task.devices, moments(case.test)
    buses = [_bus(case.task.network, legs) for legs in devices.legs]
    return pd.DataFrame(
        {
            "episode": np.repeat(when["episode"], devices.size),
            "step": np.repeat(when["step"], devices.size),
            "device": np.tile(devices.names, len(case.test)),
            "bus": np.tile(buses, len(case.test)),
            "p_mw": own.dispatch.p.ravel(),
            "q_mvar": own.dispatch.q.ravel(),
        }
    )


def _bus(network: Network, legs: Legs) -> str:
    """A device's node, or its bus with all its phases, as in "671.1.2.3"."""
    first, *others = dict.fromkeys(node for leg in legs for node in leg if node != GROUND)
    return ".".join([network.node_names[first], *(str(network.phase[node]) for node in others)])


def step_table(case: Case, own: Evaluation) -> pd.DataFrame:
    """A row per step. What a failed flow leaves unknown is NaN."""
    columns = moments(case.test) | {
        "cost": own.cost,
        "import_mw": own.imported,
        "losses_mw": own.losses,
        "curtailed_mw": own.curtailed,
        "voltage_min_pu": own.band[:, 0],
        "voltage_max_pu": own.band[:, 1],
        "loading_max_percent": 100 * own.loading,
        "violating": own.violating.astype(int),
    }
    charge = state_of_charge(case, own)
    return pd.DataFrame(columns | {f"soc_{name}_percent": 100 * x for name, x in charge.items()})


def state_of_charge(case: Case, own: Evaluation) -> dict[str, Array]:
    """Per battery and charging point, the share of its capacity that it holds after each step.

    It is NaN while a charging point has no vehicle.
    """
    if own.devices is None:
        return {}
    found: dict[str, Array] = {}
    members = members_of(case.task.devices, case.test[:], own.devices)
    for group, columns, conditions, state in members:
        if isinstance(group, Storage):
            energy, capacity = state.energy, group.capacity
        elif isinstance(group, Chargers):
            vehicles = group.present(conditions, state)
            energy, capacity = vehicles.energy, np.where(vehicles.stay > 0, vehicles.capacity, 0)
        else:
            continue
        after = np.asarray(energy + group.gain(own.dispatch.p[:, columns]))
        shares = after / np.where(capacity > 0, capacity, np.nan)
        found |= dict(zip(group.names, shares.T, strict=True))
    return found
