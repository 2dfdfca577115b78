"""Writing set-points, inverter curves and loads as OpenDSS text."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dopf.errors import InputError
from dopf.grid import GROUND, Network
from dopf.io.opendss.conversion import Draw
from dopf.io.opendss.engine import classes, each, loads_and_units, release
from dopf.io.opendss.laws import Law
from dopf.io.opendss.reader import open_circuit
from dopf.pytree import Array

Legs = Sequence[tuple[int, int]]
#: Within these p.u. OpenDSS keeps an element at constant power, as dopf does at any voltage.
_CONSTANT_POWER = "model=1 vminpu=0.01 vmaxpu=10"


class Script:
    """Elements that follow series of MW and Mvar, in steps of so many ``seconds``."""

    def __init__(self, network: Network, seconds: float, heading: str) -> None:
        self.network, self.seconds = network, seconds
        self.lines = [f"! {line}" for line in heading.splitlines()]
        self._names: set[str] = set()

    @property
    def text(self) -> str:
        return "\n".join(self.lines) + "\n"

    def generator(self, name: str, legs: Legs, p: Array, q: Array) -> None:
        """A generator of 1 kW and 1 kvar, whose load shape holds the set-points in those units."""
        name = self._name(name)
        self._shape(name, mult=1e3 * p, qmult=1e3 * q)
        size = max(1e3 * float(np.hypot(p, q).max()), 2.0)
        self.lines.append(
            f"New Generator.{name} {self._connection(legs)} kw=1 kvar=1 kva={size:.9g} "
            f"{_CONSTANT_POWER} yearly={name}"
        )

    def load(self, draw: Draw, p: Array, q: Array) -> None:
        """One phase of a load, with its own dependence on the voltage."""
        name = self._name(f"{draw.owner.partition('.')[2]}_{self.network.node_names[draw.node]}")
        # OpenDSS iterates around the load's own power, so that must be of the right size.
        size = max(1e3 * float(np.hypot(p, q).mean()), 1e-3)
        self._shape(name, mult=1e3 * p / size, qmult=1e3 * q / size)
        self.lines.append(
            f"New Load.{name} {draw.connection(self.network.node_names)} kw={size:.12g} "
            f"kvar={size:.12g} {draw.law.text} yearly={name}"
        )

    def inverter(
        self,
        name: str,
        legs: Legs,
        output: Array,
        ratings: tuple[float, float],
        volt_var: Array,
        volt_watt: Array | None,
    ) -> None:
        """A PVSystem with an InvControl of its own.

        Args:
            output: The MW that it would deliver at each step without volt-watt control.
            ratings: Its MW and MVA.
            volt_var, volt_watt: Each (points, 2): p.u., and Mvar or MW.
        """
        name, (watts, size) = self._name(name), ratings
        watts, reach = watts or size, float(np.abs(volt_var[:, 1]).max()) or size
        self._shape(name, mult=output / watts)
        self.lines.append(
            f"New PVSystem.{name} {self._connection(legs)} pmpp={1e3 * watts:.12g} "
            f"kva={1e3 * size:.12g} kvarmax={1e3 * reach:.12g} kvarmaxabs={1e3 * reach:.12g} "
            f"irradiance=1 %cutin=0 %cutout=0 wattpriority=no {_CONSTANT_POWER} yearly={name}"
        )
        self._curve(f"{name}_var", volt_var / [1, reach])
        mode = "mode=voltvar"
        if volt_watt is not None:
            self._curve(f"{name}_watt", volt_watt / [1, watts])
            mode = f"combimode=vv_vw voltwatt_curve={name}_watt voltwattyaxis=pmpppu"
        self.lines += [
            f"New InvControl.{name} derlist=[PVSystem.{name}] {mode} vvc_curve1={name}_var",
            f"~ refreactivepower=varmax {self._monitored(legs)}",
            "~ deltaq_factor=0.05 deltap_factor=0.05 voltagechangetolerance=1e-6 "
            "varchangetolerance=1e-5 activepchangetolerance=1e-5",
        ]

    def _name(self, wanted: str) -> str:
        """A name that OpenDSS can read, which ignores case, and that is not taken."""
        name = "dopf_" + re.sub(r"[^a-z0-9]+", "_", wanted.lower())
        while name in self._names:
            name += "_"
        self._names.add(name)
        return name

    def _shape(self, name: str, **series: Array) -> None:
        count = len(series["mult"])
        self.lines.append(f"New LoadShape.{name} npts={count} sinterval={self.seconds:g}")
        self.lines += [f"~ {key}={_array(values)}" for key, values in series.items()]

    def _curve(self, name: str, points: Array) -> None:
        """OpenDSS extends the outer segments, so those are made level."""
        x, first = np.unique(np.r_[0.0, points[:, 0], 3.0], return_index=True)
        y = np.r_[points[0, 1], points[:, 1], points[-1, 1]][first]
        self.lines.append(f"New XYCurve.{name} npts={len(x)} xarray={_array(x)} yarray={_array(y)}")

    def _connection(self, legs: Legs) -> str:
        network, (nodes, others) = self.network, map(list, zip(*legs, strict=True))
        bus, kv = network.bus_names[nodes[0]], float(network.base_kv[nodes[0]])
        if network.balanced:
            return f'phases=3 bus1="{bus}" kv={kv or 1.0:.9g}'
        delta = len(legs) == 3 and others == [*nodes[1:], nodes[0]]
        ends = nodes if delta else [*nodes, others[0]]
        if not (delta or len(set(others)) == 1) or any(
            network.bus_names[end] != bus for end in ends if end != GROUND
        ):
            raise InputError(f"OpenDSS has no element that is connected as the device at {bus} is")
        phases = ".".join("0" if end == GROUND else str(network.phase[end]) for end in ends)
        kv *= math.sqrt(3) if len(legs) > 1 or 0 < _phase(network, others[0]) <= 3 else 1.0
        kind = "delta" if delta else "wye"
        return f'phases={len(legs)} bus1="{bus}.{phases}" conn={kind} kv={kv:.9g}'

    def _monitored(self, legs: Legs) -> str:
        """As in dopf: the mean of its nodes' voltages to ground, in p.u. of their base."""
        network = self.network
        if network.balanced:
            return "monvoltagecalc=avg"
        nodes = [node for node in dict.fromkeys(np.ravel(legs).tolist()) if node != GROUND]
        nodes = [node for node in nodes if network.phase[node] <= 3] or nodes
        names = " ".join(network.node_names[node] for node in nodes)
        bases = _array(1e3 * network.base_kv[nodes])
        return f"monvoltagecalc=avg monbus=[{names}] monbusesvbase={bases}"


def restate_circuit(
    script: Script, path: Path, control_load: float | None, load_p: Array, load_q: Array
) -> None:
    """Put the circuit of ``path`` into the state that dopf simulates, under loads (steps, nodes).

    Its controls are switched off where they have settled, and its loads and units are replaced.
    """
    network = script.network
    engine, original, draws = open_circuit(path, control_load)
    try:
        script.lines += [*_frozen_controls(engine)]
        script.lines += [f"Disable {name}" for name in loads_and_units(engine)]
    finally:
        release(engine)
    script.lines.append("Set loadmult=1 year=0 loadmodel=powerflow")
    rest = np.stack([load_p, load_q])
    if (models := network.load_models) is not None:
        shares = np.stack([models.share_p, models.share_q])
        # The units that have become devices are gone from among the elements.
        known = dict(zip(_elements(original.load_models), draws, strict=True)) if draws else {}
        for element, share in zip(_elements(models), shares.T, strict=True):
            if not share.any():
                continue
            draw = known[element]
            own = share[:, None] * np.stack([load_p, load_q])[:, :, draw.node]
            rest[:, :, draw.node] -= own
            if own.any():
                script.load(draw, *own)
    units = network.generators.take(np.flatnonzero(~network.generators.slack))
    rest -= np.array([np.bincount(units.node, x, network.size) for x in (units.p, units.q)])[
        :, None
    ]
    for node in np.flatnonzero(np.abs(rest).max(axis=(0, 1)) > 1e-12).tolist():
        draw = Draw("Load.rest", node, GROUND, network.base_kv[node], 0j, Law())
        script.load(draw, *rest[:, :, node])


def _elements(models: Any) -> list[tuple[float, ...]]:
    """What tells one load element from another, but for its size: its nodes and its law."""
    fields = {name: x for name, x in vars(models).items() if isinstance(x, np.ndarray)}
    table = np.column_stack([fields[name] for name in sorted(fields) if "share" not in name])
    return list(map(tuple, table.tolist()))


def _frozen_controls(engine: Any) -> Iterator[str]:
    for kind in classes(engine, "TControlClass"):
        yield from [f"Disable {name}" for name in each(engine, kind)]
    for name in each(engine, "Transformer"):
        taps = []
        for winding in range(engine.Transformers.NumWindings()):
            engine.Transformers.Wdg(winding + 1)
            taps.append(engine.Transformers.Tap())
        yield f"Edit {name} taps={_array(taps)}"
    for name in each(engine, "Capacitor"):
        yield f"Edit {name} states={_array(engine.Capacitors.States())}"


def _phase(network: Network, node: int) -> int:
    return 0 if node == GROUND else int(network.phase[node])


def _array(values: Any) -> str:
    return f"[{' '.join(f'{value:.10g}' for value in values)}]"
