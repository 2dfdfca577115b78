"""Which nodes the circuit's normal voltage limits apply to."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from dopf.errors import listing
from dopf.grid import CoupledBranches, Network
from dopf.io.opendss.engine import each
from dopf.pytree import Array

_TAPPED = ("Transformer", "AutoTrans")


def admittance_matrix(network: Network) -> sparse.csc_array:
    """The admittance matrix of the branches and the source."""
    branches, source = network.branches, network.source
    assert isinstance(branches, CoupledBranches) and source.g is not None and source.b is not None
    count = len(source.node)
    rows = [branches.terminal_node[branches.entry_terminal], np.repeat(source.node, count)]
    columns = [branches.entry_node, np.tile(source.node, count)]
    values = [branches.g + 1j * branches.b, (source.g + 1j * source.b).ravel()]
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csc_array((np.concatenate(values), places), shape=(network.size,) * 2)


def with_voltage_limits(
    engine: Any, network: Network, factors: linalg.SuperLU, solved: Array, notes: list[str]
) -> Network:
    """With its limits, and its nodes with no ground. ``factors`` are of `admittance_matrix`."""
    source, buses = network.source, np.array(network.bus_names)
    assert source.g is not None and source.b is not None
    driving = np.zeros(network.size, complex)
    driving[source.node] = (source.g + 1j * source.b) @ (
        source.vm * np.exp(1j * np.deg2rad(source.va))
    )
    idle, loaded = np.abs(factors.solve(driving)), np.abs(solved)
    # The load current, were it in phase everywhere, would have to return through the ground. That
    # shifts a grounded section by about 1 p.u. at most, and a floating one by thousands.
    demand = max(np.hypot(network.load_p, network.load_q).sum() / network.base_mva, 0.1)
    shift = np.abs(factors.solve(np.full(network.size, demand / network.size, complex)))
    floating = shift > 30
    reasons = {
        "at the source": np.isin(np.arange(network.size), source.node),
        "held by a regulator": np.isin(buses, _regulated_buses(engine)),
        "neutrals, or far from their base with and without load": (
            (np.maximum(idle, loaded) < 0.88) | (np.minimum(idle, loaded) > 1.2)
        ),
        "in a section with no ground, which also cannot take single-phase injections": floating,
    }
    free, groups = np.zeros(network.size, bool), []
    for reason, applies in reasons.items():
        if (new := applies & ~free).any():
            groups.append(f"{reason} (bus {listing(list(dict.fromkeys(buses[new])), most=4)})")
        free |= applies
    low, high = engine.Settings.NormVminpu(), engine.Settings.NormVmaxpu()
    notes.append(
        f"Voltages to ground are limited to {low:g} to {high:g} p.u., except at nodes that are "
        f"{'; '.join(groups)}."
    )
    # The lack of a ground is the last reason, so it is the only one at the nodes that are ``new``.
    equipment = dataclasses.replace(
        network.equipment,
        ungrounded=frozenset(np.flatnonzero(floating).tolist()),
        line_limits=(tuple(np.flatnonzero(new).tolist()), low, high),
    )
    v_min, v_max = np.where(free, 0.0, low), np.where(free, np.inf, high)
    return network.replace(v_min=v_min, v_max=v_max, equipment=equipment)


def _regulated_buses(engine: Any) -> list[str]:
    control = engine.RegControls
    windings = [(control.Transformer(), control.Winding()) for _ in each(engine, "RegControl")]
    buses = []
    for name, winding in windings:
        if any(engine.Circuit.SetActiveElement(f"{k}.{name}") >= 0 for k in _TAPPED):
            buses.append(engine.CktElement.BusNames()[winding - 1].partition(".")[0].lower())
    return buses
