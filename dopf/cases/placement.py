"""The equipment that is placed where a config lists none. docs/configuration.md has the rules."""

from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

from dopf.cases.equipment import inverters_of
from dopf.cases.schema import CaseConfig, Generators, Vehicles
from dopf.cases.units import ChargerUnit, ConsumerUnit, Device, Farm, Sessions, StorageUnit
from dopf.devices import Conditions, Dispatch, take_over_generators
from dopf.devices.placement import choose_sites
from dopf.errors import InputError, listing
from dopf.flow import power_flow
from dopf.grid import Network
from dopf.grid.topology import electrical_distance
from dopf.opf.robust.grid import choose_model
from dopf.pytree import Array, Index
from dopf.sim.task import Task

C = TypeVar("C", bound=CaseConfig)
#: The keys to change in a config, and sentences on that.
Placement = tuple[dict[str, Any], list[str]]

_KINDS = "devices", "storage", "chargers", "consumers"
#: The MW at which one vehicle charges.
_SOCKET = 0.007
#: The width of the voltage band in p.u., where nodes have none.
_USUAL_BAND = 0.1
#: Each plant's column, its site, and its share of the load.
_PLANTS = ("wind", 1, 0.35), ("pv", 4, 0.2), ("pv", 5, 0.2)


def place(
    config: C, network: Network, columns: Collection[str], hours: float
) -> tuple[C, list[str]]:
    """The config with the units of its `placement` rule, and notes on them.

    ``columns`` are those that the data has, and a step lasts ``hours``.
    """
    if config.placement == "resources":
        changes, notes = _resources(config, network, columns, hours)
    elif config.placement == "agents":
        changes, notes = _agents(config, network)
    elif config.placement == "wind-farm":
        farm, devices = _wind_farm(config, network), _inverters(config, network, solar=False)
        changes, notes = farm[0] | devices[0], farm[1] + devices[1]
    elif config.storage or config.chargers or config.consumers or _has_batteries(network):
        changes, notes = {}, []
    else:
        changes, notes = _inverters(config, network, solar="pv" in columns)
    if config.devices:
        buses = listing([device.bus for device in config.devices], 40)
        notes.append(f"The devices are the config's, at {buses}.")
    return config.model_copy(update=changes), notes


def _has_batteries(network: Network) -> bool:
    return any(unit.cells for unit in network.equipment.units)


def _inverters(config: CaseConfig, network: Network, solar: bool) -> Placement:
    """Inverters of one size, if neither the config nor the network has a generator."""
    if config.devices or not network.generators.slack.all():
        return {}, []
    keys: dict[str, Any] = {"availability": "pv" if solar else None}
    keys |= {"cost_q": [0.0]} if config.costs else {}
    loaded = set(np.flatnonzero(network.load_p > 0).tolist())
    if config.connection != "per-phase" and loaded and loaded <= network.equipment.ungrounded:
        (buses, rating), keys["connection"] = _delta_sites(network), "delta"
    else:
        nodes, rating = choose_sites(network)
        buses = [network.node_names[node] for node in nodes]
        keys |= {"connection": "wye"} if config.connection == "delta" else {}
    note = (
        f"The network has no generators to control, so {len(buses)} {'solar ' if solar else ''}"
        f"inverters of {rating:g} MW were placed at {', '.join(buses)}"
        f"{', in delta' if keys.get('connection') == 'delta' else ''}."
    )
    return {"devices": [Device(bus=bus, p_max=rating, **keys) for bus in buses]}, [note]


def _delta_sites(network: Network) -> tuple[list[str], float]:
    """As `choose_sites`, for whole buses of a network with no ground, and on the AC flow."""
    names = np.array(network.bus_names)
    buses = list(dict.fromkeys(names[network.load_p > 0].tolist()))
    probes = [Device(bus=bus, p_max=1.0, connection="delta") for bus in buses]
    task, load = Task.of(network, inverters_of(probes, network)), network.load_p.sum()

    def rise(p: Array) -> Array:
        """At each bus, from a tenth of these injections on the network without its load."""
        idle = Conditions(0 * network.load_p, 0 * network.load_q, np.ones(len(buses)))
        flow = task.flow(Dispatch(np.stack([0 * p, p / 10]), 0.0), idle)
        return 10 * np.diff(task.devices.wiring.mean(np.asarray(flow.vm)), axis=0)[0]

    own = np.array([network.load_p[names == bus].sum() for bus in buses])
    count = int(np.clip(len(buses) // 4, 1, 16))
    ranks = np.linspace(0, (len(buses) - 1) * 2 / 3, count).round().astype(int)
    sites, most = np.sort(np.argsort(-rise(own), kind="stable")[ranks]), 3 * load / count
    raised = rise(most * np.isin(np.arange(len(buses)), sites)).max()
    return [buses[site] for site in sites], float(f"{most / max(raised / _USUAL_BAND, 1.0):.3g}")


def _resources(
    config: CaseConfig, network: Network, columns: Collection[str], hours: float
) -> Placement:
    """Each kind of device that the config leaves out, sized to the network's load."""
    missing = [kind for kind in _KINDS if kind not in config.model_fields_set]
    if not missing:
        return {}, []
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
    stores = [StorageUnit(bus=bus(k), **store) for k in (0, 2, 4)]
    units: dict[str, list[Any]] = {
        "devices": devices if network.generators.slack.all() else [],
        "storage": [] if _has_batteries(network) else stores,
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
    return changes, notes


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _agents(config: CaseConfig, network: Network) -> Placement:
    """Generators and one-way chargers, as the tables `generators` and `vehicles` say."""
    changes: dict[str, Any] = {}
    notes, own = [], not config.devices and not network.generators.slack.all()
    if own and config.generators != Generators():
        raise InputError(f"generators: {network.name} has its own, which are the agents")
    if config.generators.count and not (own or config.devices):
        changes["devices"] = devices = _generators(config.generators, network)
        notes.append(
            f"{len(devices)} generators of {devices[0].p_max:g} MW were placed at the largest "
            f"loads: {', '.join(device.bus for device in devices)}."
        )
    if config.vehicles.count and not config.chargers:
        changes["chargers"] = chargers = _chargers(config.vehicles, network)
        notes.append(
            f"{len(chargers)} chargers of {1e3 * config.vehicles.power:g} kW were spread over the "
            f"loads, as ev1 to ev{len(chargers)}: {listing([unit.bus for unit in chargers], 40)}."
        )
    if not (
        own or changes or _has_batteries(network) or any(getattr(config, kind) for kind in _KINDS)
    ):
        raise InputError("generators.count and vehicles.count are both 0, so nothing is scheduled")
    return changes, notes


def check_agents(config: CaseConfig) -> None:
    """Refuse the keys of `generators` and `vehicles` that would have no effect."""
    if config.devices and config.generators not in (Generators(), Generators(count=0)):
        raise InputError("generators: none are placed where the config lists `devices`")
    placing, usual = {"count", "power", "degradation"}, Vehicles()
    changed = [key for key, value in config.vehicles if value != getattr(usual, key)]
    if config.chargers and (unread := [key for key in changed if key in placing]):
        raise InputError(f"vehicles.{unread[0]}: no charger is placed where `chargers` lists some")
    if not (config.chargers or config.vehicles.count) and (
        changed != ["count"] or config.sessions != Sessions()
    ):
        raise InputError(
            "vehicles.count is 0, so nothing reads `sessions` or the rest of `vehicles`"
        )


def _generators(settings: Generators, network: Network) -> list[Device]:
    """Of one size, on single nodes. Their costs rise evenly from the largest load on."""
    loaded = _loaded_nodes(network, "list `devices`")
    nodes = loaded[np.argsort(-network.load_p[loaded], kind="stable")[: settings.count]]
    rating = float(f"{settings.share * network.load_p[loaded].sum() / len(nodes):.3g}")
    return [
        Device(bus=network.node_names[node], p_max=rating, cost_p=[0.0, cost], cost_q=[0.0])
        for node, cost in zip(nodes, np.linspace(*settings.cost, len(nodes)), strict=True)
    ]


def _chargers(settings: Vehicles, network: Network) -> list[ChargerUnit]:
    """Evenly over the loaded nodes, in the file's order."""
    loaded = _loaded_nodes(network, "list `chargers`")
    nodes = loaded[((np.arange(settings.count) + 0.5) * len(loaded) / settings.count).astype(int)]
    return [
        ChargerUnit(
            bus=network.node_names[node],
            name=f"ev{number}",
            p_min=-settings.power,
            charging=1.0,
            degradation=settings.degradation,
        )
        for number, node in enumerate(nodes, 1)
    ]


def _wind_farm(config: CaseConfig, network: Network) -> Placement:
    """A farm for a config that lists none, whose errors are a twentieth of its output.

    On the DC model it covers a fifth of the load, at the largest one. On a feeder it is at the load
    with the lowest voltage, and has 95% of the power that lifts that to its limit, or of the load.
    """
    if config.farms:
        return {}, []
    loaded = _loaded_nodes(network, "list `farms`")
    node, size = loaded[np.argmax(network.load_p[loaded])], network.load_p.sum() / 5
    if choose_model(network, config.risk.model) != "dc":
        passive, total = take_over_generators(network)[0], network.load_p.sum()
        sizes, probes = np.linspace(0, total, 256), np.zeros((256, network.size))
        node = loaded[np.argmin(power_flow(passive, probes).vm[0, loaded])]
        probes[:, node] = sizes
        flow = power_flow(passive, probes)
        within = np.asarray(flow.converged & (flow.vm[:, node] <= network.v_max[node]))
        size = 0.95 * max(sizes[np.logical_and.accumulate(within)].max(initial=0.0), total / 50)
    size, bus = float(f"{size:.3g}"), network.node_names[node]
    farm = Farm(bus=bus, nominal=size, deviation=float(f"{size / 20:.3g}"))
    note = f"The config lists no wind farm, so one of {size:g} MW was placed at {bus}."
    return {"farms": [farm]}, [note]


def _loaded_nodes(network: Network, hint: str) -> Index:
    """Where devices may be placed: at loads with voltage limits, but not at the source."""
    loaded = np.flatnonzero((network.load_p > 0) & network.watched)
    if not len(nodes := np.setdiff1d(loaded, network.source.node)):
        raise InputError(f"{network.name} has no load to place anything by; {hint}")
    return nodes
