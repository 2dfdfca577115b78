"""The linear elements of a circuit: its branches and its sources."""

from typing import Any, NamedTuple

import numpy as np

from dopf.grid import GROUND, CoupledBranches, Source
from dopf.io.omissions import Refusals
from dopf.io.opendss.engine import classes, each
from dopf.io.opendss.nodes import BASE_MVA, Nodes, complex_array
from dopf.pytree import Array, Index

#: What OpenDSS fills in, as normal and emergency amperes, for a line that states no rating.
_PLACEHOLDER_AMPERES = (400.0, 600.0)
#: And for a transformer, 150% of its kVA in an emergency and 110% normally.
_PLACEHOLDER_MARGIN = 1.5 / 1.1


class Block(NamedTuple):
    """One branch, with a row per conductor."""

    name: str
    node: Index
    admittance: Array
    rating: Array


def read_blocks(engine: Any, nodes: Nodes, notes: list[str]) -> list[Block]:
    """Lines, transformers, capacitors, reactors and faults, as they stand."""
    element, blocks, unrated, overloadable = engine.CktElement, [], 0, 0
    for kind in classes(engine, "TPDClass"):
        for name in each(engine, kind):
            at, amperes = nodes.of_element(engine), element.NormalAmps()
            rated = np.zeros(len(at), bool)
            if kind == "Line" and (amperes, element.EmergAmps()) == _PLACEHOLDER_AMPERES:
                unrated += 1
            elif kind == "Line" or (kind == "Reactor" and "NormAmps" in engine.Element.ToJSON()):
                rated[:] = amperes > 0
            elif kind in ("Transformer", "AutoTrans"):
                if np.isclose(element.EmergAmps(), amperes * _PLACEHOLDER_MARGIN):
                    amperes, overloadable = element.EmergAmps(), overloadable + 1
                rated[: element.NumPhases()] = amperes > 0
            rating = np.where(rated, amperes * nodes.base_kv[at] / 1e3, np.inf)
            blocks.append(Block(name, at, nodes.admittance(engine, at), rating))
    if unrated:
        notes.append(f"{unrated} lines have OpenDSS's default of 400 A, which counts as no rating.")
    if overloadable:
        notes.append(f"{overloadable} transformers state no limit; they get 150% of their kVA.")
    return blocks


def coupled_branches(blocks: list[Block], place: Index) -> CoupledBranches:
    """Join the blocks. ``place`` renumbers the nodes, and is `GROUND` for those left out."""
    names: list[str] = []
    none = np.zeros(0, int)
    parts, terminals = [(none, none, none, none, none + 0j, none + 0.0)], 0
    for block in blocks:
        at = place[block.node]
        kept = np.flatnonzero(at != GROUND)
        if not len(kept):
            continue
        at, admittance = at[kept], block.admittance[kept[:, None], kept]
        row, column = np.nonzero(admittance)
        owner, rating = np.full(len(at), len(names)), block.rating[kept]
        parts.append((at, owner, terminals + row, at[column], admittance[row, column], rating))
        names.append(block.name)
        terminals += len(at)
    node, branch, terminal, across, values, rating = map(np.concatenate, zip(*parts, strict=True))
    return CoupledBranches(
        tuple(names), node, branch, terminal, across, values.real.copy(), values.imag.copy(), rating
    )


def read_source(engine: Any, nodes: Nodes, refusals: Refusals) -> Source:
    """All the Vsources, as one set of voltages behind one admittance matrix."""
    parts = []
    for name in each(engine, "Vsource"):
        at = nodes.of_element(engine)
        near, far = np.split(at, 2)
        if (far != GROUND).any() or (near == GROUND).any():
            refusals.add("sources that are not between phases and ground", [name])
            continue
        own = nodes.admittance(engine, at)[: len(near), : len(near)]
        amperes = complex_array(engine.CktElement.Currents())[: len(near)]
        norton = own @ nodes.voltage[near] - amperes * nodes.base_kv[near] / (1e3 * BASE_MVA)
        parts.append((near, own, norton))
    node = np.unique([at for near, _, _ in parts for at in near]).astype(int)
    admittance, current = np.zeros((len(node), len(node)), complex), np.zeros(len(node), complex)
    for near, own, norton in parts:
        rows = np.searchsorted(node, near)
        np.add.at(admittance, (rows[:, None], rows), own)
        np.add.at(current, rows, norton)
    behind = np.linalg.solve(admittance, current)
    g, b = admittance.real.copy(), admittance.imag.copy()
    return Source(node, np.abs(behind), np.angle(behind, deg=True), g, b)
