"""The test bed that ``network`` names: a built-in one, a folder, or one made around a network."""

import dataclasses
from pathlib import Path

import numpy as np

from dopf.cases.schema import CaseConfig
from dopf.cases.task import limited_network
from dopf.devices.flexible import HOURS, Curtailable, FlexibleLoads
from dopf.devices.placement import choose_sites
from dopf.errors import InputError, listing
from dopf.grid import Limits, Network
from dopf.io.networks import builtin_networks, read_network
from dopf.io.testbed import LEVELS, Bed, Flexibility, builtin_testbeds, read_testbed

#: A made-up service shifts this share of its load's size, at this fee per MWh.
_SHIFTED, _FEE = 0.2, 10.0


def read_bed(config: CaseConfig) -> Bed:
    name, builtin = config.network, builtin_testbeds()
    if name in builtin or Path(name).is_dir():
        bed = read_testbed(name, config.flexibility)
    elif name.isidentifier() and name not in builtin_networks():
        raise InputError(f"{name}: no such folder or test bed; there are {listing(list(builtin))}")
    else:
        bed = _around(read_network(name), config.flexibility)
    # The file's costs play no part here.
    notes = tuple(note for note in bed.network.notes if "gencost" not in note)
    network = limited_network(config, bed.network.replace(notes=notes))
    return dataclasses.replace(bed, network=network, load_at=bed.load_at * config.data.load_scale)


def _around(network: Network, flexibility: Flexibility) -> Bed:
    """The file's loads become the loads' sizes, and its generators wind farms."""
    if not network.balanced:
        raise InputError(f"{network.name}: network management needs a balanced network")
    loaded = np.flatnonzero((network.load_p != 0) | (network.load_q != 0))
    if not len(loaded):
        raise InputError(f"{network.name} has no load. For a test bed, name its folder")
    plants, origin = _farms(network)
    at = np.eye(network.size)[loaded]
    slack = network.generators.take(np.flatnonzero(network.generators.slack))
    like, p_max = read_testbed("anm5"), plants.rating.p_max
    services = _services(network, LEVELS.index(flexibility))
    note = (
        f"{network.name} is a plain network, so {origin}, and {services.size} loads were given a "
        "service. Prices and the power curve are those of the built-in test beds."
    )
    return Bed(
        network.replace(generators=slack, load_p=0 * network.load_p, load_q=0 * network.load_q),
        plants,
        services,
        load_at=np.stack([at * network.load_p, at * network.load_q]),
        plant_gain=np.stack([p_max, 0 * p_max]),
        plant_max=p_max,
        fixed_at=np.zeros((2, 0, network.size)),
        curve=like.curve,
        price=like.price,
        notes=(note,),
    )


def _farms(network: Network) -> tuple[Curtailable, str]:
    """With the polygon of the paper's small farms, in proportion, within any box of their own."""
    units = network.generators.take(np.flatnonzero(~network.generators.slack))
    if units.names:
        names, node, p_max = units.names, units.node, units.limits.p_max
        q_min, q_max = np.minimum(units.limits.q_min, 0), np.maximum(units.limits.q_max, 0)
        if (wrong := ~np.isfinite(p_max) | (p_max <= 0)).any():
            unrated = listing(np.array(names)[wrong].tolist())
            raise InputError(
                f"{network.name}: {unrated} cannot be wind farms without a Pmax above 0"
            )
        origin = "its generators were taken as wind farms"
    else:
        node, rating = choose_sites(network)
        names, p_max = (
            tuple(f"wind-{network.node_names[k]}" for k in node),
            np.full(len(node), rating),
        )
        q_min, q_max = -p_max, p_max
        origin = f"wind farms of {rating:g} MW were placed at {listing([n[5:] for n in names], 16)}"
    cuts = np.array([[(0.2, sign, 1.3 / 4.5 * size) for sign in (1, -1)] for size in p_max])
    reactive = np.maximum(q_min, -p_max / 4.5), np.minimum(q_max, p_max / 4.5)
    return Curtailable(names, node, Limits(0 * p_max, p_max, *reactive, cuts=cuts)), origin


def _services(network: Network, level: int) -> FlexibleLoads:
    """A wave of a sine, of 6 to 24 steps, for one load in three at each level."""
    consuming = np.flatnonzero(network.load_p > 1e-4)
    turn = np.flatnonzero(np.arange(len(consuming)) % 3 <= level)
    node, duration = consuming[turn], 6 + 7 * turn % 19
    step = np.arange(1, duration.max(initial=1) + 1)
    wave = np.sin(2 * np.pi * step / (duration[:, None] + 1)) * (step <= duration[:, None])
    signal = wave * (_SHIFTED * network.load_p[node] * (-1.0) ** turn)[:, None]
    fee = _FEE * HOURS * np.maximum(signal, 0).sum(axis=1)
    names = tuple(f"load-{network.node_names[k]}" for k in node)
    return FlexibleLoads(
        names, node, duration, signal, fee, network.load_q[node] / network.load_p[node]
    )
