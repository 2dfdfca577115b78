"""The resources that a config does not list. docs/dual-gnn.md states the rule."""

from typing import Any

import numpy as np

from dopf.devices.placement import choose_sites
from dopf.errors import listing
from dopf.grid import Network
from dopf.grid.topology import electrical_distance
from dopf.studies.dual_gnn.settings import Settings
from dopf.studies.resources import ChargerUnit, ConsumerUnit, StorageUnit
from dopf.studies.schema import Device

KINDS = "devices", "storage", "chargers", "consumers"
#: The MW at which one vehicle charges.
_SOCKET = 0.007
#: Each plant's column, its site, and its share of the load.
_PLANTS = ("wind", 1, 0.35), ("pv", 4, 0.2), ("pv", 5, 0.2)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def place(
    config: Settings, network: Network, columns: list[str], hours: float
) -> tuple[Settings, list[str]]:
    """The config with each kind that it leaves out sized to the network's load, and notes on that.

    ``columns`` are those of ``pv`` and ``wind`` that the data has, and a step lasts ``hours``.
    """
    missing = [kind for kind in KINDS if kind not in config.model_fields_set]
    if not missing:
        return config, []
    loads = config.data.load_scale * np.maximum(network.load_p, 0)
    distance = electrical_distance(network)
    sites = sorted(choose_sites(network)[0], key=lambda node: -distance[node])

    def size(share: float) -> float:
        return _rounded(share * loads.sum())

    def bus(rank: int) -> str:
        return network.node_names[sites[rank % len(sites)]]

    free: dict[str, Any] = {"cost_q": [0.0], "curtailment": 0.0}
    fuel: dict[str, Any] = free | {
        "p_max": size(0.1),
        "ramp": size(0.04) * hours,
        "power_factor": 0.9,
    }
    fuel["cost_p"] = [0.0, 0.0, _rounded(100 / size(0.1))]
    devices = [Device(bus=bus(k), name=f"gen{bus(k)}", **fuel) for k in (0, 3)]
    for column, k, share in _PLANTS:
        plant: dict[str, Any] = free | {
            "p_max": size(share),
            "availability": column,
            "power_factor": 0.98,
        }
        devices += [Device(bus=bus(k), name=column + bus(k), **plant)] * (column in columns)
    store: dict[str, Any] = {"p_max": size(0.1), "q_max": size(0.03), "capacity": size(0.3)}
    store |= {"floor": size(0.03), "degradation": size(6.0) / hours}
    park: dict[str, Any] = {"count": 6, "p_max": size(0.012), "q_max": size(0.004)}
    park |= {"degradation": size(5.0) / hours, "shortfall": _rounded(200 / park["p_max"])}
    consumers = []
    for node in sites:
        shifting, unserved = _rounded(40 / loads[node]) / hours, _rounded(100 / loads[node])
        terms: dict[str, Any] = {"flexibility": 0.3, "shifting": shifting, "unserved": unserved}
        consumers.append(ConsumerUnit(bus=network.node_names[node], **terms))
    units: dict[str, list[Any]] = {
        "devices": devices if network.generators.slack.all() else [],
        "storage": [StorageUnit(bus=bus(k), **store) for k in (0, 2, 4)],
        "chargers": [ChargerUnit(bus=bus(k), **park) for k in (1, 6)],
        "consumers": consumers,
    }
    changes: dict[str, Any] = {kind: units[kind] for kind in missing}
    notes = [
        f"The config has no `{kind}`, so some were placed at {listing([x.bus for x in own], 16)}."
        for kind, own in changes.items()
        if own
    ]
    if "chargers" in missing and "vehicles" not in config.sessions.model_fields_set:
        vehicles = _rounded(park["p_max"] / _SOCKET)
        changes["sessions"] = config.sessions.model_copy(update={"vehicles": vehicles})
    return config.model_copy(update=changes), notes
