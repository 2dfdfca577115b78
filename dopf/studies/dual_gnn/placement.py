"""The resources of a feeder whose config lists none. docs/dual-gnn.md states the rule."""

from typing import Any

import numpy as np

from dopf.devices import take_over_generators
from dopf.devices.placement import choose_sites
from dopf.errors import listing
from dopf.grid import Network
from dopf.layers.admm.feeder import Feeder
from dopf.studies.dual_gnn.settings import Settings
from dopf.studies.resources import ChargerUnit, ConsumerUnit, StorageUnit
from dopf.studies.schema import Device

#: The MW at which one vehicle charges.
_SOCKET = 0.007
_PLANTS = "wind", "pv", "pv"


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def place(config: Settings, network: Network, columns: list[str]) -> tuple[Settings, str]:
    """The config with resources in proportion to the network's load, and a sentence on them.

    ``columns`` are those of ``pv`` and ``wind`` that the data has.
    """
    scale, feeder = config.data.load_scale, Feeder.of(take_over_generators(network)[0], 1.0)
    load, nodes = scale * float(np.maximum(network.load_p, 0).sum()), choose_sites(network)[0]
    sites = [network.node_names[node] for node in sorted(nodes, key=lambda n: -feeder.distance[n])]

    def size(share: float) -> float:
        return _rounded(share * load)

    def at(*ranks: int) -> list[str]:
        return [sites[rank % len(sites)] for rank in ranks]

    devices = []
    if network.generators.slack.all():
        free: dict[str, Any] = {"cost_q": [0.0], "curtailment": 0.0}
        fuel = free | {"p_max": size(0.1), "ramp": size(0.04), "power_factor": 0.9}
        fuel["cost_p"] = [0.0, 0.0, _rounded(100 / size(0.1))]
        devices += [Device(bus=bus, name=f"gen{bus}", **fuel) for bus in at(0, 3)]
        for bus, column, share in zip(at(1, 4, 5), _PLANTS, (0.35, 0.2, 0.2), strict=True):
            plant = free | {"p_max": size(share), "availability": column, "power_factor": 0.98}
            devices += [Device(bus=bus, name=column + bus, **plant)] * (column in columns)
    store: dict[str, Any] = {"p_max": size(0.1), "q_max": size(0.03), "degradation": size(6.0)}
    store |= {"capacity": size(0.3), "floor": size(0.03)}
    point = size(0.012)
    park: dict[str, Any] = {"count": 6, "p_max": point, "q_max": size(0.004)}
    park |= {"degradation": size(5.0), "shortfall": _rounded(200 / point)}
    consumers = []
    for bus in sites:
        own = scale * network.load_p[network.nodes_of(bus)[0]]
        costs = {"shifting": _rounded(40 / own), "unserved": _rounded(100 / own)}
        consumers.append(ConsumerUnit(bus=bus, flexibility=0.3, **costs))
    sessions = config.sessions
    if "vehicles" not in sessions.model_fields_set:
        sessions = sessions.model_copy(update={"vehicles": _rounded(point / _SOCKET)})
    placed: dict[str, list[Any]] = {
        "devices": devices,
        "storage": [StorageUnit(bus=bus, **store) for bus in at(0, 2, 4)],
        "chargers": [ChargerUnit(bus=bus, **park) for bus in at(1, 6)],
        "consumers": consumers,
    }
    where = "; ".join(
        f"{kind} at {listing([unit.bus for unit in units], 16)}"
        for kind, units in placed.items()
        if units
    )
    resolved = config.model_copy(update=placed | {"sessions": sessions})
    return resolved, f"The config lists no resources, so they were placed: {where}."
