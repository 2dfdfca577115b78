"""The network and the devices that a config names."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from dopf.devices import Inverters, Ramping
from dopf.devices.placement import choose_sites
from dopf.errors import InputError, listing
from dopf.grid import Cost, Limits, Network, validate
from dopf.grid.limits import wedge
from dopf.io.assembly import Curve, cost_of
from dopf.io.networks import read_network
from dopf.pytree import Index
from dopf.sim.task import Task
from dopf.studies.resources import Placed
from dopf.studies.schema import Config, Device

#: IEEE 1547 asks for this much reactive power per MW of rating.
REACTIVE_SHARE = 0.44
CURTAILMENT_COST = 3.0


def limited_network(config: Config, network: Network | None = None) -> Network:
    """The network, read if it is not given, with the config's limits in place of its own."""
    network = network or read_network(config.network, control_load=config.control_load)
    kept = np.isin(np.arange(network.size), network.source.node) | ~network.watched
    for field, value in (("v_min", config.voltage.min), ("v_max", config.voltage.max)):
        if value is not None:
            network = network.replace(**{field: np.where(kept, getattr(network, field), value)})
    return validate(network, f"{config.network} with the config's `voltage`")


def loaded_nodes(network: Network, hint: str) -> Index:
    """Where a study may place its devices: at loads with voltage limits, but not at the source."""
    loaded = np.flatnonzero((network.load_p > 0) & network.watched)
    if not len(nodes := np.setdiff1d(loaded, network.source.node)):
        raise InputError(f"{network.name} has no load to place anything by; {hint}")
    return nodes


def would_follow_pv(config: Config, network: Network) -> bool:
    """Whether `equip` makes the devices solar, if the data has the column."""
    return not config.devices and (bool(network.generators.slack.all()) or not _has_costs(network))


def _has_costs(network: Network) -> bool:
    units = network.generators
    return any(map(np.any, jax.tree.leaves((units.cost_p, units.cost_q))))


def equip(config: Config, network: Network, solar: bool) -> tuple[Config, Task, str]:
    """The config with any placed devices written in, the task, and a sentence on its devices."""
    if not config.devices and not network.generators.slack.all():
        return config, *_own_generators(network, solar)
    if config.devices:
        note = f"The devices are the config's, at {listing([d.bus for d in config.devices], 40)}."
    else:
        nodes, rating = choose_sites(network)
        buses, follows = [network.node_names[node] for node in nodes], "pv" if solar else None
        placed = [Device(bus=bus, p_max=rating, availability=follows) for bus in buses]
        config = config.model_copy(update={"devices": placed})
        note = (
            f"The network has no generators to control, so {len(nodes)} "
            f"{'solar ' if solar else ''}inverters of {rating:g} MW were placed at "
            f"{', '.join(buses)}."
        )
    # The file's price of imports belongs with the file's generators, and not with these costs.
    free = Cost.quadratic(np.zeros(len(network.generators.names)))
    network = network.replace(generators=network.generators.replace(cost_p=free, cost_q=free))
    return config, Task.of(network, inverters_of(config.devices, network)), note


def _own_generators(network: Network, solar: bool) -> tuple[Task, str]:
    task = Task.of(network)
    where = listing([network.node_names[node] for node in task.devices.node], most=40)
    note = f"The devices are the network's own generators, at {where}."
    if _has_costs(network):
        return task, note
    # With no price anywhere, switching everything off would be optimal.
    ones = np.ones(task.devices.size)
    renewable = task.devices.replace(
        cost_q=Cost.quadratic(ones),
        curtailment=CURTAILMENT_COST * ones,
        follows=("pv" if solar else None,) * task.devices.size,
    )
    note += (
        f" The file gives no costs, so each pays {CURTAILMENT_COST:g} (available - p)^2 + q^2"
        f"{', with the column pv as its availability' if solar else ''}."
    )
    return task.replace(devices=renewable), note


def inverters_of(listed: Sequence[Device], network: Network, key: str = "devices") -> Inverters:
    """`Ramping` ones if any has a ramp, which then start from the least output they can have."""
    completed = []
    for position, device in enumerate(listed):
        try:
            completed.append(_completed(device))
        except InputError as error:
            raise InputError(f"the config's {key}.{position}: {error}") from None
    placed = Placed.of(completed, network, key, "der")
    units, column = placed.units, placed.column
    rating = Limits(*map(column, ("p_min", "p_max", "q_min", "q_max")))
    if any(unit.s_max for unit in units):
        rating = rating.replace(s_max=column("s_max"))
    if (given := np.isfinite(column("power_factor"))).any():
        # A renewable device holds its power factor, and a generator stays above it.
        ratio = np.tan(np.arccos(column("power_factor", 1.0)))
        held = np.array([unit.availability is not None for unit in units])
        cuts = wedge(np.where(held, ratio, -ratio), ratio)
        rating = rating.replace(cuts=np.where(given[:, None, None], cuts, [0.0, 0.0, np.inf]))
    fields: dict[str, Any] = {
        "names": placed.names,
        "node": placed.node,
        "rating": rating,
        "cost_p": cost_of([Curve(unit.cost_p) for unit in units]),
        "cost_q": cost_of([Curve(unit.cost_q) for unit in units]),
        "curtailment": column("curtailment"),
        "follows": tuple(unit.availability for unit in units),
    }
    if not any(unit.ramp for unit in units):
        return Inverters(**fields)
    return Ramping(**fields, ramp=column("ramp"), initial=np.clip(0, rating.p_min, rating.p_max))


def _completed(device: Device) -> Device:
    """With the defaults filled in. A renewable device pays for what it leaves unused."""
    share = np.tan(np.arccos(device.power_factor)) if device.power_factor else REACTIVE_SHARE
    q_max = float(share * device.p_max) if device.q_max is None else device.q_max
    renewable = device.availability is not None
    defaults = {
        "q_max": q_max,
        "q_min": -q_max,
        "cost_p": [0.0] if renewable else [0.0, 0.0, 1.0],
        "curtailment": CURTAILMENT_COST if renewable else 0.0,
    }
    unit = device.model_copy(
        update={k: v for k, v in defaults.items() if getattr(device, k) is None}
    )
    assert unit.q_min is not None
    if unit.p_min > unit.p_max or unit.q_min > q_max:
        raise InputError(
            "p_min exceeds p_max" if unit.p_min > unit.p_max else "q_min exceeds q_max"
        )
    nearest = np.hypot(np.clip(0, unit.p_min, unit.p_max), np.clip(0, unit.q_min, q_max))
    if unit.s_max is not None and nearest > unit.s_max:
        raise InputError("no set-point within the bounds on p and q is within s_max")
    return unit
