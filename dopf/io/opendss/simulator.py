"""OpenDSS itself as a black box: powers in, voltage magnitudes out."""

import os
import threading
import weakref
from typing import Any

import numpy as np

from dopf.errors import InputError
from dopf.grid import GROUND
from dopf.io.opendss.conversion import UNIT_CLASSES, Draw
from dopf.io.opendss.engine import each, release
from dopf.io.opendss.laws import Law
from dopf.io.opendss.reader import open_circuit
from dopf.pytree import Array, Index

#: Arguments of the engine's batch setter: assign, and keep the factorised admittance matrix.
_ASSIGN, _KEEP_MATRIX = 0, 2
_PREFIX = "dopf_"


class OpenDSSSimulator:
    """Solves power flows with OpenDSS, with taps and switches as `read_network` found them.

    ``simulator(load_p, load_q, p, q)`` gives what ``power_flow(simulator.network, p, q,
    load_p=load_p, load_q=load_q).vm`` gives, and a row of NaN where OpenDSS does not converge. The
    arguments are MW and Mvar, shaped (..., nodes). Any thread may call it; calls take turns.
    """

    def __init__(self, source: str | os.PathLike[str], *, tolerance: float = 1e-8) -> None:
        from dopf.io.networks import network_path  # which imports this package

        path = network_path(source)
        if path.suffix.lower() != ".dss":
            raise InputError(f"{source}: OpenDSS can only simulate a .dss script")
        self._engine, self.network, draws = open_circuit(path)
        weakref.finalize(self, release, self._engine).atexit = False
        self._lock = threading.Lock()
        network, engine = self.network, self._engine
        # Each phase of each element becomes a load of its own, so that nodes vary independently.
        for kind in "Load", *UNIT_CLASSES:
            for _ in each(engine, kind):
                engine.CktElement.Enabled(False)
        engine.Text.Command(
            "set controlmode=off loadmult=1 year=0 loadmodel=powerflow algorithm=normal "
            f"maxiterations=300 tolerance={tolerance!r}"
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

    def __call__(self, load_p: Array, load_q: Array, p: Array, q: Array) -> Array:
        size, given = self.network.size, [np.asarray(x, float) for x in (load_p, load_q, p, q)]
        for name, value in zip(("load_p", "load_q", "p", "q"), given, strict=True):
            if value.shape[-1:] != (size,):
                raise InputError(
                    f"{name} has shape {value.shape}, but its last axis must be the "
                    f"{size} nodes of {self.network.name}"
                )
        powers = np.stack(np.broadcast_arrays(*given), axis=-2)
        load, added = np.split(powers.reshape(-1, 4, size), 2, axis=1)
        sound = np.isfinite(powers.reshape(-1, 4 * size)).all(axis=1)
        load, added = load[sound], added[sound]
        steady = load * self._unclaimed - added - self._generation
        vm = np.full((len(sound), size), np.nan)
        with self._lock:
            if len(new := np.setdiff1d(np.flatnonzero(steady.any(axis=(0, 1))), self._injecting)):
                self._bind(new)
            parts = load[..., self._node] * self._shares, steady[..., self._injecting]
            vm[sound] = self._solve(np.ascontiguousarray(1e3 * np.concatenate(parts, axis=-1)))
        return vm.reshape(*powers.shape[:-2], size)

    def _add(self, draw: Draw) -> None:
        names = self.network.node_names
        back = 0 if draw.return_node == GROUND else names[draw.return_node].rpartition(".")[2]
        law = draw.law._asdict() | {"zipv": list(draw.law.zipv)}
        settings = " ".join(f"{name}={value}" for name, value in law.items() if value != [])
        self._engine.Text.Command(
            f'new load.{_PREFIX}{self._count} phases=1 bus1="{names[draw.node]}.{back}" '
            f"kv={draw.kv} kw={1e3 * draw.power.real} kvar={1e3 * draw.power.imag} {settings}"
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
        self._assign(engine.dss_ffi.from_buffer("double[]", np.ascontiguousarray(1e3 * base)))
        engine.YMatrix.SolutionInitialized(False)
        engine.Solution.Solve()
        order = {name.upper(): i + 1 for i, name in enumerate(engine.Circuit.YNodeOrder())}
        self._order = np.array([order[name.upper()] for name in network.node_names])
        self._width = len(order) + 1
        self._start = self._voltages().copy()

    def _bind_loads(self) -> None:
        engine, ffi = self._engine, self._engine.dss_ffi
        self._lib, self._context = engine._api_util.lib_unpatched, engine._api_util.ctx
        kind = engine.Basic.Classes().index("Load") + 1
        names = [f"{_PREFIX}{i}".encode() for i in range(self._count)]
        handles = [self._lib.Obj_GetHandleByName(self._context, kind, name) for name in names]
        self._loads = ffi.new("void*[]", handles)
        self._properties = []
        if handles:
            engine.Loads.Name(names[0])
            known = [name.lower() for name in engine.Element.AllPropertyNames()]
            self._properties = [known.index("kw") + 1, known.index("kvar") + 1]

    def _assign(self, powers: Any) -> None:
        """Set every load from a pointer to all the kW, followed by all the kvar."""
        for row, index in enumerate(self._properties):
            values = powers + row * self._count
            self._lib.Batch_Float64Array(
                self._loads, self._count, index, _ASSIGN, values, _KEEP_MATRIX
            )

    def _voltages(self) -> Array:
        """A view of the engine's own vector of complex volts."""
        memory = self._engine.dss_ffi.buffer(self._engine.YMatrix.VVector(), 16 * self._width)
        return np.frombuffer(memory, complex)

    def _solve(self, powers: Array) -> Array:
        """Magnitudes for kW and kvar of shape (samples, 2, loads)."""
        lib, context, voltages = self._lib, self._context, self._voltages()
        first = self._engine.dss_ffi.from_buffer("double[]", powers)
        solved = np.full((len(powers), self._width), np.nan, complex)
        for sample in range(len(powers)):
            self._assign(first + 2 * self._count * sample)
            # One start for all, so that no sample depends on the one before it.
            voltages[:] = self._start
            lib.ctx_Solution_SolveNoControl(context)
            failed = lib.ctx_Error_Get_Number(context)
            if not failed and lib.ctx_Solution_Get_Converged(context):
                solved[sample] = voltages
            elif failed:
                self._engine.Text.Command("")  # any command lifts the engine's abort flag
        vm = np.abs(solved[:, self._order]) / (1e3 * self.network.base_kv)
        return np.where(np.isfinite(vm).all(axis=1, keepdims=True), vm, np.nan)
