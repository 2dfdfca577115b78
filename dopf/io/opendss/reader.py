"""A multiphase network from the circuit that OpenDSS makes of a script."""

from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import linalg

from dopf.errors import InputError, listing
from dopf.grid import GROUND, Cost, Generators, Limits, LoadModels, Network
from dopf.grid.topology import reachable
from dopf.io.omissions import Refusals, leave_out_unsupplied, warn_and_note
from dopf.io.opendss.conversion import Draw, Unit, read_conversion
from dopf.io.opendss.delivery import Block, coupled_branches, read_blocks, read_source
from dopf.io.opendss.engine import (
    classes,
    each,
    load,
    loads_and_units,
    release,
    released_on_error,
)
from dopf.io.opendss.equipment import read_equipment
from dopf.io.opendss.laws import coefficients
from dopf.io.opendss.limits import admittance_matrix, with_voltage_limits
from dopf.io.opendss.nodes import BASE_MVA, Nodes
from dopf.io.opendss.ratings import describe_misfits, misrated
from dopf.pytree import Array, Index

#: Of the circuit's power. Misrated elements with less, as in IEEE 34, get a note and no warning.
_NOTABLE_SHARE = 0.01


def read_opendss(path: Path, control_load: float | None = None) -> Network:
    """Read a script, with its controls in the state that OpenDSS settles on."""
    engine, network, _ = open_circuit(path, control_load)
    release(engine)
    return network


def open_circuit(path: Path, control_load: float | None = None) -> tuple[Any, Network, list[Draw]]:
    """The engine that holds the circuit, its network, and the draws behind its `LoadModels`."""
    notes: list[str] = []
    engine, points = load(path, notes, control_load)
    with released_on_error(engine, path):
        network, draws = _network(engine, path, notes)
    found = np.array([points.get(bus.lower(), (np.nan, np.nan)) for bus in network.bus_names])
    found[~np.isfinite(found).all(axis=1)] = np.nan
    return engine, network.replace(coordinates=found if np.isfinite(found).any() else None), draws


def _network(engine: Any, path: Path, notes: list[str]) -> tuple[Network, list[Draw]]:
    nodes, refusals = Nodes.of(engine), Refusals(str(path))
    source = read_source(engine, nodes, refusals)
    draws, units = read_conversion(engine, nodes, refusals)
    misfits = misrated(engine, loads_and_units(engine), solved=True)
    refused = {name: text for name, text in misfits.items() if name in refusals}
    refusals.raise_any(describe_misfits(refused) if refused else "")
    if _share_of(misfits, [*draws, *units]) >= _NOTABLE_SHARE:
        warn_and_note(str(path), describe_misfits(misfits), notes)
    elif misfits:
        notes.append(describe_misfits(misfits))
    if not len(source.node):
        raise InputError(f"{path}: no Vsource is enabled, so nothing sets the voltage")
    blocks = read_blocks(engine, nodes, notes)
    live = _energised(len(nodes.names), blocks, source.node)
    blocks += _star_points(draws, live, nodes)
    live = _energised(len(nodes.names), blocks, source.node)
    _explain_dead(engine, str(path), nodes, live, [*draws, *units], notes)

    place = np.append(np.where(live, np.cumsum(live) - 1, GROUND), GROUND)
    draws = [
        draw._replace(node=place[draw.node], return_node=place[draw.return_node])
        for draw in draws
        if live[draw.node]
    ]
    units = [unit._replace(node=place[unit.node]) for unit in units]
    names = tuple(name for name, kept in zip(nodes.names, live, strict=True) if kept)
    load_p, load_q, models = _loads(draws, nodes.base_kv[live], names, str(path))
    network = Network(
        name=path.stem,
        node_names=names,
        phase=np.array([int(name.rpartition(".")[2]) for name in names]),
        base_mva=BASE_MVA,
        base_kv=nodes.base_kv[live],
        branches=coupled_branches(blocks, place),
        source=source.replace(node=place[source.node]),
        generators=_generators(units, place[source.node], names),
        load_p=load_p,
        load_q=load_q,
        shunt_g=np.zeros(len(names)),
        shunt_b=np.zeros(len(names)),
        v_min=None,
        v_max=None,
        load_models=models,
    )
    try:
        factors = linalg.splu(admittance_matrix(network))
    except RuntimeError:
        raise InputError(f"{path}: part of the circuit has no path to the ground") from None
    notes.extend(_state_notes(engine, draws, units))
    network = network.replace(equipment=read_equipment(engine, network, draws, units))
    network = with_voltage_limits(engine, network, factors, nodes.voltage[live], notes)
    return network.replace(notes=tuple(notes)), draws


def _share_of(owners: Container[str], users: list[Draw | Unit]) -> float:
    total = sum(abs(user.power) for user in users)
    return sum(abs(user.power) for user in users if user.owner in owners) / (total or 1.0)


def _energised(size: int, blocks: list[Block], roots: Index) -> Index:
    pairs = [block.node[np.argwhere(block.admittance)] for block in blocks]
    return reachable(size, np.concatenate([np.zeros((0, 2), int), *pairs]), roots)


def _star_points(draws: list[Draw], live: Index, nodes: Nodes) -> Iterator[Block]:
    """A faint path to each node that only loads reach, so that it has a voltage without them."""
    for draw in draws:
        ends = np.array([draw.node, draw.return_node])
        if draw.return_node != GROUND and live[ends].sum() == 1:
            kv = nodes.base_kv[ends] * [1, -1] / draw.kv
            admittance = 1e-9 * max(abs(draw.power), 1e-3) * np.outer(kv, kv) / BASE_MVA
            name = f"{draw.owner} ({nodes.names[draw.node]} to {nodes.names[draw.return_node]})"
            yield Block(name, ends, admittance + 0j, np.full(2, np.inf))


def _explain_dead(
    engine: Any, origin: str, nodes: Nodes, live: Index, users: list[Draw | Unit], notes: list[str]
) -> None:
    if live.all():
        return
    numbers: dict[str, int] = {}

    def number(terminal: str) -> int:
        return numbers.setdefault(terminal.partition(".")[0].lower(), len(numbers))

    bus, pairs = np.array([number(name) for name in nodes.names]), []
    for kind in classes(engine, "TPDClass"):
        for _ in each(engine, kind, disabled_too=True):
            first, *others = map(number, engine.CktElement.BusNames())
            pairs += [(first, other) for other in others]
    wired = reachable(len(numbers), np.array(pairs, int).reshape(-1, 2), bus[live])[bus]
    stranded = {user.owner: user.node for user in users if not live[user.node]}
    leave_out_unsupplied(origin, nodes.names, live, wired, stranded, notes)


def _loads(
    draws: list[Draw], base_kv: Array, names: tuple[str, ...], origin: str
) -> tuple[Array, Array, LoadModels | None]:
    node = np.array([draw.node for draw in draws], int)
    power = np.array([draw.power for draw in draws], complex)
    load_p, share_p = _shares(power.real, node, names, origin)
    load_q, share_q = _shares(power.imag, node, names, origin)
    if not draws:
        return load_p, load_q, None
    models = LoadModels(
        node=node,
        return_node=np.array([draw.return_node for draw in draws]),
        share_p=share_p,
        share_q=share_q,
        v_nominal=np.array([draw.kv for draw in draws]) / base_kv[node],
        **coefficients([draw.law for draw in draws]),
    )
    return load_p, load_q, models


def _shares(power: Array, node: Index, names: tuple[str, ...], origin: str) -> tuple[Array, Array]:
    """The load of each node, and each element's share of it: equal ones where there is none."""
    total = np.bincount(node, power, len(names)).astype(float)
    gross = np.bincount(node, np.abs(power), len(names))
    if cancelled := [names[i] for i in np.flatnonzero(np.abs(total) < 1e-9 * gross).tolist()]:
        raise InputError(
            f"{origin}: the voltage-dependent loads at {listing(cancelled)} cancel exactly, so "
            "they are no shares of the node's load, which dopf needs to scale them"
        )
    idle = gross[node] == 0
    return total, np.where(idle, 1, power) / np.where(idle, np.bincount(node)[node], total[node])


def _generators(units: list[Unit], sources: Index, names: tuple[str, ...]) -> Generators:
    """A slack generator for each node of the source, then the units."""
    free = (-np.inf, np.inf)
    rows = [*(Unit("source", node, 0j, free, free, np.inf) for node in sources), *units]
    owner, node, power, p, q, s_max = (np.array(column) for column in zip(*rows, strict=True))
    labels = [
        f"source.{names[at]}" if row < len(sources) else f"{name}.{names[at].rpartition('.')[2]}"
        for row, (name, at) in enumerate(zip(owner, node, strict=True))
    ]
    circle = s_max if np.isfinite(s_max).any() else None
    costless = Cost.quadratic(np.zeros(len(rows)))
    return Generators(
        names=tuple(labels),
        node=node,
        slack=np.arange(len(rows)) < len(sources),
        regulating=np.zeros(len(rows), bool),
        p=power.real.copy(),
        q=power.imag.copy(),
        v_set=np.ones(len(rows)),
        limits=Limits(p[:, 0], p[:, 1], q[:, 0], q[:, 1], circle),
        cost_p=costless,
        cost_q=costless,
    )


def _state_notes(engine: Any, draws: list[Draw], units: list[Unit]) -> Iterator[str]:
    taps = [
        f"{engine.RegControls.Transformer()} {engine.RegControls.TapNumber():+d}"
        for _ in each(engine, "RegControl")
    ]
    if taps:
        yield f"Regulators stay at the taps that OpenDSS settles on: {listing(taps, most=20)}."
    switched = dict.fromkeys(engine.CapControls.Capacitor() for _ in each(engine, "CapControl"))
    states = []
    for name in switched:
        engine.Capacitors.Name(name)
        steps = engine.Capacitors.States()
        states.append(f"{name} {'/'.join('on' if step else 'off' for step in steps)}")
    if states:
        yield f"Capacitors stay as OpenDSS switches them: {listing(states, most=20)}."
    others = [kind for kind in classes(engine, "TControlClass") if any(each(engine, kind))]
    if others := [kind for kind in others if kind not in ("RegControl", "CapControl")]:
        yield f"What {listing(others)} elements control stays as OpenDSS leaves it."
    if held := list(dict.fromkeys(unit.owner for unit in units)):
        yield (
            f"{listing(held)}: constant power at every voltage. Unless they become devices, they "
            "stay as dispatched in OpenDSS's solution."
        )
    if netted := list(dict.fromkeys(d.owner for d in draws if not d.owner.startswith("Load."))):
        yield (
            f"{listing(netted)}: not constant power to ground, so unless they become devices they "
            "count as negative load, which a load series replaces or scales too."
        )
    yield "OpenDSS has no prices, so generation costs nothing."
