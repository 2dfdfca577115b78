"""Line-to-line voltages as nodes, for the sections of a feeder that have no ground."""

import dataclasses
import math

import numpy as np

from dopf.errors import listing
from dopf.grid.branches import CoupledBranches
from dopf.grid.network import LINE_TO_LINE, Network

_PAIRS = (1, 2), (2, 3), (3, 1)


def with_line_voltages(network: Network) -> Network:
    """With a limited node such as ``701.1-2`` for each two phases of an ungrounded bus.

    Its voltage is that between the phases, in p.u. of the line-to-line base. It hangs on an ideal
    voltage transformer, which carries no current, so the other nodes' voltages do not change.
    """
    branches, buses = network.branches, network.bus_names
    nodes, low, high = network.equipment.line_limits or ((), 0.0, math.inf)
    at = {(buses[node], network.phase[node]): node for node in nodes}
    found = [
        (f"{bus}.{a}-{b}", at[bus, a], at[bus, b])
        for bus in dict.fromkeys(buses[node] for node in nodes)
        for a, b in _PAIRS
        if (bus, a) in at and (bus, b) in at
    ]
    if not found:
        return network
    assert isinstance(branches, CoupledBranches)
    names, one, other = map(np.array, zip(*found, strict=True))
    count = len(names)
    ends = np.stack([one, other, network.size + np.arange(count)], axis=1)
    turns = np.array([1 / math.sqrt(3), -1 / math.sqrt(3), -1.0])
    terminals = len(branches.terminal_node) + np.arange(3 * count)
    branches = branches.replace(
        names=(*branches.names, *(f"voltmeter {name}" for name in names)),
        terminal_node=np.r_[branches.terminal_node, ends.ravel()],
        terminal_branch=np.r_[
            branches.terminal_branch, len(branches.names) + np.arange(count).repeat(3)
        ],
        entry_terminal=np.r_[branches.entry_terminal, terminals.repeat(3)],
        entry_node=np.r_[branches.entry_node, np.tile(ends, 3).ravel()],
        g=np.r_[branches.g, np.tile(np.outer(turns, turns).ravel(), count)],
        b=np.r_[branches.b, np.zeros(9 * count)],
        rating=np.r_[branches.rating, np.full(3 * count, np.inf)],
    )
    filled = {"load_p": 0, "load_q": 0, "shunt_g": 0, "shunt_b": 0, "v_min": low, "v_max": high}
    copied = {name: getattr(network, name) for name in ("base_kv", "coordinates")}
    note = (
        f"Where there is no ground, the line-to-line voltages are limited to {low:g} to {high:g} "
        f"p.u. They are the nodes {listing(names.tolist(), most=3)}."
    )
    return network.replace(
        node_names=(*network.node_names, *names.tolist()),
        phase=np.r_[network.phase, np.full(count, LINE_TO_LINE)],
        branches=branches,
        **{k: np.r_[getattr(network, k), np.full(count, x)] for k, x in filled.items()},
        **{k: np.concatenate([x, x[one]]) for k, x in copied.items() if x is not None},
        notes=(*network.notes, note),
        equipment=dataclasses.replace(network.equipment, line_limits=None),
    )
