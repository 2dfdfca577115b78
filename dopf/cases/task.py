"""The task that a config describes: its network's limits, its devices and its costs."""

import jax
import numpy as np

from dopf.cases.equipment import (
    CURTAILMENT_COST,
    chargers_of,
    consumers_of,
    inverters_of,
    storage_of,
)
from dopf.cases.schema import CaseConfig
from dopf.devices import Devices, Fleet, Inverters, take_over_generators
from dopf.errors import InputError, listing, warn_of
from dopf.grid import Cost, Generators, Network, PiBranches, validate
from dopf.io.networks import read_network
from dopf.opf.robust.grid import branches_between
from dopf.sim.task import Task

OTHER_NETWORK = (
    "For another network list its own `farms` and `lines`, or start from robust-dispatch-feeder, "
    "which lists none"
)


def limited_network(config: CaseConfig, network: Network | None = None) -> Network:
    """The network, read if it is not given, with the config's voltage limits."""
    network = network or read_network(config.network, control_load=config.control_load)
    kept = np.isin(np.arange(network.size), network.source.node) | ~network.watched
    for field, value in (("v_min", config.voltage.min), ("v_max", config.voltage.max)):
        if value is not None:
            network = network.replace(**{field: np.where(kept, getattr(network, field), value)})
    return validate(network, f"{config.network} with the config's `voltage`")


def with_lines(config: CaseConfig, network: Network) -> tuple[Network, list[str]]:
    """If the config lists lines, they alone have a rating. Warns if others had one."""
    if not config.lines:
        return network, []
    rating = np.full(len(network.branches.names), np.inf)
    for position, line in enumerate(config.lines):
        try:
            rating[branches_between(network, line.from_, line.to) != 0] = line.limit
        except InputError as error:
            raise InputError(f"the config's lines.{position}: {error}. {OTHER_NETWORK}") from None
    assert isinstance(network.branches, PiBranches)
    rated, notes = np.isfinite(network.branches.rating).reshape(2, -1).any(axis=0), []
    if dropped := np.sum(rated & np.isinf(rating)):
        notes.append(
            f"The config's `lines` replace the ratings of {network.name}, so {dropped:,} branches "
            "lose theirs. With lines = [] they all hold."
        )
    return network.replace(branches=network.branches.replace(rating=np.tile(rating, 2))), warn_of(
        notes
    )


def has_costs(units: Generators) -> bool:
    return any(map(np.any, jax.tree.leaves((units.cost_p, units.cost_q))))


def source_has_cost(network: Network) -> bool:
    return has_costs(network.generators.take(np.flatnonzero(network.generators.slack)))


def generators_of(
    config: CaseConfig, network: Network, solar: bool, priced: bool = False
) -> tuple[Network, Inverters | None, list[str]]:
    """The config's `devices` or else the file's generators, the network left, and notes on them.

    Args:
        solar: Whether the data has the column ``pv``.
        priced: Whether the data's price takes the place of the file's cost of the source's power.
    """
    units, notes = network.generators, []
    own = not config.devices and not units.slack.all()
    if priced:
        if source_has_cost(network):
            notes.append("The column 'price' replaces the file's cost of power from the source.")
        costs = {name: getattr(units, name).times(~units.slack) for name in ("cost_p", "cost_q")}
        network = network.replace(generators=units.replace(**costs))
    elif not own:
        # The file's price of imports belongs with the file's generators, and not with these costs.
        free = Cost.quadratic(np.zeros(len(units.names)))
        network = network.replace(generators=units.replace(cost_p=free, cost_q=free))
    if not own:
        return network, inverters_of(config.devices, network) if config.devices else None, notes

    network, devices = take_over_generators(network)
    where = listing([network.node_names[node] for node in devices.node], most=40)
    note = f"The devices are the network's own generators, at {where}."
    if not has_costs(units) and config.placement not in ("resources", "agents"):
        # With no price anywhere, switching everything off would be optimal.
        ones = np.ones(devices.size)
        devices = devices.replace(
            cost_q=Cost.quadratic(ones),
            curtailment=CURTAILMENT_COST * ones,
            follows=("pv" if solar else None,) * devices.size,
        )
        note += (
            f" The file gives no costs, so each pays {CURTAILMENT_COST:g} (available - p)^2 + q^2"
            f"{', with the column pv as its availability' if solar else ''}."
        )
    return network, devices, [note, *notes]


def hourly_task(
    config: CaseConfig,
    network: Network,
    generators: Inverters | None,
    hours: float,
    *further: Devices,
) -> Task:
    """All the devices, in steps of ``hours``. The cost curves of generators are per hour."""
    steps, units = max(round(24 / hours), 1), network.generators
    if source_has_cost(network) or config.has_farms:
        costs = {name: getattr(units, name).times(hours) for name in ("cost_p", "cost_q")}
        network = network.replace(generators=units.replace(**costs))
    fleet = Fleet.of(
        *([] if generators is None else [generators.for_hours(hours)]),
        storage_of(config.storage, network, hours, steps),
        chargers_of(config.chargers, network, hours),
        consumers_of(config.consumers, network, hours, steps),
        *further,
    )
    return Task.of(network, fleet)
