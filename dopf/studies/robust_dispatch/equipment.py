"""The network and the devices of the study."""

import warnings
from typing import Any

import numpy as np

from dopf.devices import Conditions, Fleet, Inverters, Ramping, take_over_generators
from dopf.devices.wind import WindFarms
from dopf.errors import InputError, InputWarning
from dopf.flow import power_flow
from dopf.grid import Cost, Limits, Network, PiBranches
from dopf.opf.robust import RobustOPF
from dopf.opf.robust.grid import branches_between
from dopf.sim.task import Task
from dopf.studies.equipment import equip, loaded_nodes
from dopf.studies.resources import Placed, consumers_of, storage_of
from dopf.studies.robust_dispatch.settings import Farm, Settings

_OTHER_NETWORK = (
    "For another network list its own `farms` and `lines`, or start from robust-dispatch-feeder, "
    "which lists none"
)


def with_lines(config: Settings, network: Network) -> tuple[Network, list[str]]:
    """If the config lists lines, they alone have a rating. Warns if others had one."""
    if not config.lines:
        return network, []
    rating = np.full(len(network.branches.names), np.inf)
    for position, line in enumerate(config.lines):
        try:
            rating[branches_between(network, line.from_, line.to) != 0] = line.limit
        except InputError as error:
            raise InputError(f"the config's lines.{position}: {error}. {_OTHER_NETWORK}") from None
    assert isinstance(network.branches, PiBranches)
    rated, notes = np.isfinite(network.branches.rating).reshape(2, -1).any(axis=0), []
    if dropped := np.sum(rated & np.isinf(rating)):
        notes.append(
            f"The config's `lines` replace the ratings of {network.name}, so {dropped:,} branches "
            "lose theirs. With lines = [] they all hold."
        )
        warnings.warn(notes[0], InputWarning, stacklevel=2)
    return network.replace(branches=network.branches.replace(rating=np.tile(rating, 2))), notes


def place_farm(network: Network, model: str) -> tuple[Farm, str]:
    """A farm for a config that lists none, whose errors are a twentieth of its output.

    On the DC model it covers a fifth of the load, at the largest one. On a feeder it is at the load
    with the lowest voltage, and has 95% of the power that lifts that to its limit, or of the load.
    """
    loaded = loaded_nodes(network, "list `farms`")
    node, size = loaded[np.argmax(network.load_p[loaded])], network.load_p.sum() / 5
    if model != "dc":
        passive, total = take_over_generators(network)[0], network.load_p.sum()
        sizes, probes = np.linspace(0, total, 256), np.zeros((256, network.size))
        node = loaded[np.argmin(power_flow(passive, probes).vm[0, loaded])]
        probes[:, node] = sizes
        flow = power_flow(passive, probes)
        within = np.asarray(flow.converged & (flow.vm[:, node] <= network.v_max[node]))
        size = 0.95 * max(sizes[np.logical_and.accumulate(within)].max(initial=0.0), total / 50)
    size, bus = float(f"{size:.3g}"), network.node_names[node]
    farm = Farm(bus=bus, nominal=size, deviation=float(f"{size / 20:.3g}"))
    return farm, f"The config lists no wind farm, so one of {size:g} MW was placed at {bus}."


def farms_of(config: Settings, network: Network) -> tuple[WindFarms, list[Farm]]:
    """The farms, and the config's entry for each."""
    try:
        placed = Placed.of(config.farms, network, "farms", "wind")
    except InputError as error:
        raise InputError(f"{error}. {_OTHER_NETWORK}") from None
    if len(placed.units) > len(config.farms):
        raise InputError("the config's farms: on a multiphase network name one node, such as 675.1")
    size = np.sum(placed.column("nominal", 0.0))
    if size > 10 * (load := np.abs(network.load_p).sum()) > 0:
        raise InputError(
            f"the config's farms: {size:g} MW of wind do not suit {network.name}, whose load is "
            f"{load:.4g} MW. {_OTHER_NETWORK}"
        )
    return WindFarms(placed.names, placed.node), placed.units


def generators_of(
    config: Settings, network: Network, model: str
) -> tuple[Settings, Network, Inverters, str]:
    """The config with any placed devices, the network without them, and a sentence on them."""
    units = network.generators
    own = not config.devices and not units.slack.all()
    if config.ramp is not None and not (own and config.device_limits):
        raise InputError(
            "the config's ramp: is for a network's own generators, with device_limits on. "
            "Listed `devices` take their own `ramp`"
        )
    devices: Any
    if own and model == "dc":
        devices, zero = take_over_generators(network)[1], np.zeros(np.sum(~units.slack))
        rating = Limits(devices.rating.p_min, devices.rating.p_max, zero, zero)
        devices = devices.replace(rating=rating, cost_q=Cost.quadratic(zero))
        network = network.replace(generators=units.replace(p=units.p * units.slack))
        note = (
            f"The devices are the network's {devices.size} generators and its slack. Their active "
            "power is set, and on the AC flow they go on holding their voltages."
        )
    else:
        resolved, task, note = equip(config, network, solar=False)
        assert isinstance(resolved, Settings)
        config, network, devices = resolved, task.network, task.devices
    if not config.device_limits:
        if np.any(devices.curtailment) or isinstance(devices, Ramping):
            raise InputError(
                "the config's device_limits: must be on for devices that ramp or are curtailed"
            )
        devices = devices.replace(rating=_unlimited(devices.rating, reactive=model != "dc"))
        note += " Their limits are lifted, since device_limits is off."
    if not (own and config.device_limits):  # the source then stands for the wider grid
        free = _unlimited(network.generators.limits, reactive=False)
        network = network.replace(generators=network.generators.replace(limits=free))
    return config, network, devices, note


def _unlimited(limits: Limits, reactive: bool) -> Limits:
    most = np.full(len(limits.p_max), np.inf)
    return Limits(-most, most, *((-most, most) if reactive else (limits.q_min, limits.q_max)))


def task_of(
    config: Settings, network: Network, generators: Inverters, farms: WindFarms, hours: float
) -> Task:
    """The costs of generators, the source among them, are per hour."""
    steps, units = max(round(24 / hours), 1), network.generators
    costs = {"cost_p": units.cost_p.times(hours), "cost_q": units.cost_q.times(hours)}
    network, generators = (
        network.replace(generators=units.replace(**costs)),
        generators.for_hours(hours),
    )
    stores = storage_of(config.storage, network, hours, steps)
    consumers = consumers_of(config.consumers, network, hours, steps)
    return Task.of(network, Fleet.of(generators, stores, consumers, farms))


def with_ramps(config: Settings, task: Task, usual: Conditions) -> Task:
    """With ramping generators, which start each day at their best dispatch for ``usual``."""
    assert isinstance(task.devices, Fleet)
    units, *others = task.devices.groups
    assert isinstance(units, Inverters)
    opf = RobustOPF(task.network, task.devices, model=config.risk.model, one_way=config.one_way)
    start = opf.without_errors(usual).p[: units.size]
    fields = {name: value for name, value in vars(units).items() if not name.startswith("_")}
    low, high = units.rating.p_min, units.rating.p_max
    ramping = Ramping(**fields, ramp=config.ramp * high, initial=np.clip(start, low, high))
    return task.replace(devices=Fleet.of(ramping, *others))
