"""Runs batches of power flows on an OpenDSS engine. This is the process of `OpenDSSSimulator`."""

import contextlib
import os
import pickle
import signal
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dopf.errors import InputError
from dopf.grid import GROUND
from dopf.io.opendss.conversion import Draw
from dopf.io.opendss.engine import loads_and_units
from dopf.io.opendss.laws import Law
from dopf.io.opendss.reader import open_circuit
from dopf.pytree import Array, Index

#: Arguments of the engine's batch setter: assign, and rebuild or keep the admittance matrix.
_ASSIGN, _REBUILD_MATRIX, _KEEP_MATRIX = 0, 0, 2
_PREFIX = "dopf_"


class Batches:
    """A circuit with frozen controls, whose powers are set for each sample."""

    def __init__(self, path: Path, control_load: float | None) -> None:
        self._engine, self.network, draws = open_circuit(path, control_load)
        network, engine = self.network, self._engine
        # Each phase of each element becomes a load of its own, so that nodes vary independently.
        for _ in loads_and_units(engine):
            engine.CktElement.Enabled(False)
        engine.Text.Command(
            "set controlmode=off loadmult=1 year=0 loadmodel=powerflow algorithm=normal "
            "maxiterations=300 tolerance=1e-8"
        )
        self._count = 0
        for draw in draws:
            self._add(draw)
        models, units = network.load_models, network.generators
        self._node = np.array([draw.node for draw in draws], int)
        self._shares = np.array([models.share_p, models.share_q] if models else [[], []])
        self._unclaimed = ~np.isin(np.arange(network.size), self._node)
        self._generation = np.array(
            [np.bincount(units.node, output, network.size) for output in (units.p, units.q)]
        )
        self._injecting = np.zeros(0, int)
        self._bind(np.flatnonzero(self._generation.any(axis=0)))

    def __call__(self, powers: Array) -> Array:
        """Magnitudes for finite ``load_p``, ``load_q``, ``p`` and ``q``, (samples, 4, nodes)."""
        load, added = np.split(powers, 2, axis=1)
        steady = load * self._unclaimed - added - self._generation
        if len(new := np.setdiff1d(np.flatnonzero(steady.any(axis=(0, 1))), self._injecting)):
            self._bind(new)
        parts = load[..., self._node] * self._shares, steady[..., self._injecting]
        kilo = np.ascontiguousarray(1e3 * np.concatenate(parts, axis=-1))
        solved = self._solve(kilo, _KEEP_MATRIX)
        # OpenDSS iterates around the loads in its matrix, and may need a sample's own ones there.
        if (failed := np.isnan(solved[:, 0])).any():
            solved[failed] = self._solve(kilo[failed], _REBUILD_MATRIX)
            self._solve(self._base, _REBUILD_MATRIX)
        return np.abs(solved[:, self._order]) / (1e3 * self.network.base_kv)

    def _add(self, draw: Draw) -> None:
        self._engine.Text.Command(
            f"new load.{_PREFIX}{self._count} {draw.connection(self.network.node_names)} "
            f"kw={1e3 * draw.power.real} kvar={1e3 * draw.power.imag} {draw.law.text}"
        )
        self._count += 1

    def _bind(self, nodes: Index) -> None:
        """Add a constant-power load at each of some nodes, and find the engine's arrays anew."""
        engine, network = self._engine, self.network
        for node in nodes:
            self._add(Draw("", node, GROUND, network.base_kv[node], 0j, Law()))
        self._injecting = np.concatenate([self._injecting, nodes])
        self._bind_loads()
        own = np.array([network.load_p, network.load_q])[:, self._node] * self._shares
        base = np.concatenate([own, -self._generation[:, self._injecting]], axis=1)
        self._base = np.ascontiguousarray(1e3 * base[None])
        self._assign(engine.dss_ffi.from_buffer("double[]", self._base), _REBUILD_MATRIX)
        engine.YMatrix.SolutionInitialized(False)
        engine.Solution.Solve()
        order = {name.upper(): i + 1 for i, name in enumerate(engine.Circuit.YNodeOrder())}
        self._order = np.array([order[name.upper()] for name in network.node_names])
        self._width = len(order) + 1
        self._start = self._voltages().copy()

    def _bind_loads(self) -> None:
        engine, ffi = self._engine, self._engine.dss_ffi
        self._lib = engine.dss_lib
        names = [f"{_PREFIX}{i}".encode() for i in range(self._count)]
        handles = []
        for name in names:
            engine.Loads.Name(name)
            handles.append(self._lib.Loads_Get_Pointer())
        self._loads = ffi.new("void*[]", handles)
        self._properties = []
        if handles:
            engine.Loads.Name(names[0])
            known = [name.lower() for name in engine.Element.AllPropertyNames()]
            self._properties = [known.index("kw") + 1, known.index("kvar") + 1]

    def _assign(self, powers: Any, matrix: int) -> None:
        """Set every load from a pointer to all the kW, followed by all the kvar."""
        for row, index in enumerate(self._properties):
            values = powers + row * self._count
            self._lib.Batch_Float64Array(self._loads, self._count, index, _ASSIGN, values, matrix)

    def _voltages(self) -> Array:
        """A view of the engine's own vector of complex volts."""
        memory = self._engine.dss_ffi.buffer(self._engine.YMatrix.VVector(), 16 * self._width)
        return np.frombuffer(memory, complex)

    def _solve(self, powers: Array, matrix: int) -> Array:
        """Complex volts, or NaN, for kW and kvar of shape (samples, 2, loads)."""
        lib, voltages = self._lib, self._voltages()
        first = self._engine.dss_ffi.from_buffer("double[]", powers)
        solved = np.full((len(powers), self._width), np.nan, complex)
        for sample in range(len(powers)):
            self._assign(first + 2 * self._count * sample, matrix)
            # One start for all, so that no sample depends on the one before it.
            voltages[:] = self._start
            lib.Solution_SolveNoControl()
            if lib.Error_Get_Number():
                self._engine.Text.Command("")  # any command lifts the engine's abort flag
            elif lib.Solution_Get_Converged():
                solved[sample] = voltages
        solved[~np.isfinite(solved).all(axis=1)] = np.nan
        return solved


def serve() -> None:
    """Answer pickled requests on the standard streams, until the other side closes them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def send(answer: Any) -> None:
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()

    try:
        with warnings.catch_warnings(record=True) as caught:
            batches = Batches(*pickle.load(requests))
    except InputError as error:
        return send(error)
    send((batches.network, [warning.message for warning in caught]))
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            send(batches(pickle.load(requests)))
