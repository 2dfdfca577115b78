"""Loads, generators, solar systems and storage, each as one draw per phase."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dopf.grid import GROUND
from dopf.io.omissions import Refusals
from dopf.io.opendss.engine import UNIT_CLASSES, classes, each
from dopf.io.opendss.laws import Law, response
from dopf.io.opendss.nodes import Nodes, complex_array
from dopf.pytree import Array

#: The load model that behaves like each model of a generator. The others have the first two.
_AS_LOAD = {1: 1, 2: 2, 3: 1, 4: 6, 5: 7, 7: 1}
_VARIABLE, _FIXED, _ADMITTANCE = 0, 1, 2
#: A load that states neither kV, phases nor connection has 12.47 kV, but 7.2 kV per phase.
_DEFAULT_KV, _DEFAULT_PHASE_KV = 12.47 / math.sqrt(3), 7.2


class Draw(NamedTuple):
    """One phase of an element."""

    owner: str
    node: int
    return_node: int
    kv: float  #: the nominal voltage across it
    power: complex  #: MVA drawn at that voltage; a generator's is negative
    law: Law

    def connection(self, names: Sequence[str]) -> str:
        """The properties that connect a load in its place, given the nodes' names."""
        back = 0 if self.return_node == GROUND else names[self.return_node].rpartition(".")[2]
        return f'phases=1 bus1="{names[self.node]}.{back}" kv={self.kv}'


class Unit(NamedTuple):
    """One phase of a generator that delivers constant power between a node and the ground."""

    owner: str
    node: int
    power: complex  #: MVA delivered
    p_range: tuple[float, float]
    q_range: tuple[float, float]
    s_max: float


def read_conversion(engine: Any, nodes: Nodes, refusals: Refusals) -> tuple[list[Draw], list[Unit]]:
    """Every power conversion element but the sources. What cannot be exact is refused."""
    draws: list[Draw] = []
    units: list[Unit] = []
    solved: list[tuple[str, list[Draw], complex]] = []
    tolerance = max(1e-5, 20 * engine.Solution.Convergence())
    for kind in classes(engine, "TPCClass"):
        for name in each(engine, kind):
            if kind not in ("Load", *UNIT_CLASSES):
                refusals.add(f"{kind} elements", [name] if kind != "Vsource" else [])
                continue
            element = engine.CktElement
            if element.IsOpen(1, 0):
                if not all(element.IsOpen(1, i + 1) for i in range(element.NumPhases())):
                    refusals.add("elements with only some conductors open", [name])
                continue
            drawn = complex_array(element.Powers()).sum() / 1e3
            own = _load(engine, nodes, name) if kind == "Load" else _unit(engine, nodes, name)
            if own is None:
                refusals.add("the model of", [name])
                continue
            if kind != "Load" or engine.Solution.Year():
                own = _scaled_to(drawn, own, nodes)
            elif _has_default_kv(engine, own) and any(
                _disagreeing([(name, own, drawn)], nodes, tolerance)
            ):
                own = [draw._replace(kv=_DEFAULT_PHASE_KV) for draw in own]
            solved.append((name, own, drawn))
            if kind != "Load" and _is_irregular(engine, own, nodes):
                refusals.add("the output beyond Vminpu or Vmaxpu of", [name])
            if kind != "Load" and _is_constant_power(own, nodes):
                units.extend(_as_units(engine, kind, own))
            else:
                draws.extend(own)
    refusals.add("the behaviour of", _disagreeing(solved, nodes, tolerance))
    return draws, units


def _phases(engine: Any, nodes: Nodes, delta: bool) -> Iterator[tuple[int, int]]:
    """The two nodes of each phase of the active element, the ground last."""
    at = nodes.of_element(engine).tolist()
    for phase in range(engine.CktElement.NumPhases()):
        one, other = at[phase], at[(phase + 1) % len(at)] if delta else at[-1]
        if one != other:
            yield (other, one) if one == GROUND else (one, other)


def _load(engine: Any, nodes: Nodes, name: str) -> list[Draw] | None:
    load, count = engine.Loads, engine.CktElement.NumPhases()
    model = 2 if engine.Solution.LoadModel() == _ADMITTANCE else load.Model()
    law = Law(model, float(engine.Properties.Value("vlowpu")), load.Vminpu(), load.Vmaxpu())
    if model == 4:
        law = law._replace(cvrwatts=load.CVRwatts(), cvrvars=load.CVRvars())
    elif model == 8:
        law = law._replace(zipv=tuple(load.ZipV()))
    if not 1 <= model <= 8 or not load.kV() > 0:
        return None
    factor = engine.Solution.LoadMult() if load.Status() == _VARIABLE else 1.0
    power = complex(load.kW() * factor, load.kvar() * (1.0 if model in (6, 7) else factor))
    kv = load.kV() / (math.sqrt(3) if count in (2, 3) and not load.IsDelta() else 1)
    ends = _phases(engine, nodes, load.IsDelta())
    return [Draw(name, *pair, kv, power / (1e3 * count), law) for pair in ends]


def _has_default_kv(engine: Any, draws: list[Draw]) -> bool:
    if not draws or draws[0].kv != _DEFAULT_KV:
        return False
    return "kV" not in json.loads(engine.Element.ToJSON())


def _unit(engine: Any, nodes: Nodes, name: str) -> list[Draw] | None:
    """A generator as a load of unit power. Its dispatch and its controls decide the true one."""
    value, count = engine.Properties.Value, engine.CktElement.NumPhases()
    model, delta = int(value("model")), value("conn").lower() in ("delta", "ll")
    if model not in (_AS_LOAD if name.startswith("Generator") else (1, 2)):
        return None
    law = Law(_AS_LOAD[model], 0.0, float(value("vminpu")), float(value("vmaxpu")))
    kv = float(value("kv")) / (math.sqrt(3) if count in (2, 3) and not delta else 1)
    ends = _phases(engine, nodes, delta)
    return [Draw(name, *pair, kv, 1 + 1j, Law() if model == 3 else law) for pair in ends]


def _levels(draws: list[Draw], nodes: Nodes) -> Array:
    one, other = np.array([(draw.node, draw.return_node) for draw in draws]).T
    return np.abs(nodes.volts(one) - nodes.volts(other)) / [1e3 * draw.kv for draw in draws]


def _powers(draws: list[Draw], nodes: Nodes) -> Array:
    """The MVA of each draw at OpenDSS's voltages."""
    if not draws:
        return np.zeros(0, complex)
    p, q = response([draw.law for draw in draws], _levels(draws, nodes))
    nominal = np.array([draw.power for draw in draws])
    return nominal.real * p + 1j * nominal.imag * q


def _scaled_to(drawn: complex, draws: list[Draw], nodes: Nodes) -> list[Draw]:
    """The draws with the nominal power that explains what OpenDSS has them draw."""
    total = _powers(draws, nodes).sum()
    p, q = (a / b if b else 0.0 for a, b in [(drawn.real, total.real), (drawn.imag, total.imag)])
    return [
        draw._replace(power=complex(draw.power.real * p, draw.power.imag * q)) for draw in draws
    ]


def _is_irregular(engine: Any, draws: list[Draw], nodes: Nodes) -> bool:
    """Whether a unit is outside its voltage band, and follows a law there that no load has.

    Some limit their current, and OpenDSS cuts a single-phase delta unit to a third.
    """
    value = engine.Properties.Value
    if not draws or not draws[0].power or draws[0].law.model == 2:
        return False
    if engine.CktElement.Name().startswith("Generator"):
        limited = value("model") == "7"
    else:
        limited = value("limitcurrent").lower() in ("yes", "true")
    cut = engine.CktElement.NumPhases() == 1 and value("conn").lower() in ("delta", "ll")
    levels, law = _levels(draws, nodes), draws[0].law
    return ((limited or cut) and 0 < levels.min() < law.vminpu) or (cut and levels[0] > law.vmaxpu)


def _is_constant_power(draws: list[Draw], nodes: Nodes) -> bool:
    return bool(draws) and all(
        draw.return_node == GROUND
        and draw.law.model in (1, 6)
        and draw.law.vminpu < level <= draw.law.vmaxpu
        for draw, level in zip(draws, _levels(draws, nodes), strict=True)
    )


def _as_units(engine: Any, kind: str, draws: list[Draw]) -> Iterator[Unit]:
    def share(name: str) -> float:
        return float(engine.Properties.Value(name)) / (1e3 * len(draws))

    for draw in draws:
        power = -draw.power
        if kind == "Generator":
            p, q, s_max = (0.0, share("kw")), (share("minkvar"), share("maxkvar")), math.inf
        else:
            p = (-share("kwrated"), share("kwrated")) if kind == "Storage" else (0.0, 0.0)
            q, s_max = (-share("kvarmaxabs"), share("kvarmax")), max(share("kva"), abs(power))
        p_range = min(*p, power.real), max(*p, power.real)
        q_range = min(*q, power.imag), max(*q, power.imag)
        yield Unit(draw.owner, draw.node, power, p_range, q_range, s_max)


def _disagreeing(
    solved: list[tuple[str, list[Draw], complex]], nodes: Nodes, tolerance: float
) -> Iterator[str]:
    """The elements that draw another power in OpenDSS than their laws give."""
    powers, start = _powers([draw for _, own, _ in solved for draw in own], nodes), 0
    for name, own, drawn in solved:
        if abs(powers[start : start + len(own)].sum() - drawn) > tolerance * abs(drawn) + 1e-9:
            yield name
        start += len(own)
