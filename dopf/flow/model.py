"""`power_flow`: every model behind one signature."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np

from dopf.errors import InputError
from dopf.flow import admittance, linear
from dopf.flow.ac import ACSolver
from dopf.flow.impedance import DenseImpedance, Impedance, SparseImpedance, Sweep
from dopf.flow.injection import Injection, squared
from dopf.grid import Network, radial_tree
from dopf.pytree import Array, PyTree, static

Method = Literal["auto", "sweep", "zbus", "newton", "lindistflow", "linear", "dc"]
AC_METHODS = ("sweep", "zbus", "newton")


class Flow(PyTree):
    """The state of a network. Leading axes are those of the injections.

    A sample that did not converge has zero in every field, and zero derivatives.
    """

    vm: Array  #: (..., nodes) p.u.
    va: Array  #: (..., nodes) degrees
    losses: Array  #: MW, in the branches
    source_p: Array  #: (..., sources) MW that the source delivers at each of its nodes
    source_q: Array  #: Mvar
    converged: Array


class FlowModel(PyTree):
    """A network prepared for many flows. Call it as `power_flow`, without the network.

    Make one with `FlowModel.of` ahead of a loop, so that the network is factorised only once.
    """

    network: Network
    solver: ACSolver
    method: str = static()

    @classmethod
    def of(
        cls, network: Network, method: Method = "auto", tolerance: float | None = None
    ) -> "FlowModel":
        if tolerance is None:
            tolerance = 1e-8 if jnp.result_type(float) == jnp.float64 else 1e-5
        chosen = _choose(network, method)
        return cls(network, _prepare(network, chosen, tolerance), chosen)

    def __call__(
        self,
        p: Array | None = None,
        q: Array | None = None,
        *,
        load_p: Array | None = None,
        load_q: Array | None = None,
    ) -> Flow:
        return _run(self, *_powers(self.network, p, q, load_p, load_q))

    def read(self, injection: Injection, voltage: Array, converged: Array) -> Flow:
        """The `Flow` of complex AC voltages, with the samples still on the last axis."""
        network, nodes = self.network, self.network.source.node
        supplied = admittance.source_outflow(network, voltage)
        injection = jax.tree.map(lambda power: jnp.where(converged, power, 0), injection)
        supplied -= injection.current(network, voltage, self.method == "lindistflow")[nodes]
        power = network.base_mva * voltage[nodes] * supplied.conj()
        return Flow(
            vm=jnp.sqrt(squared(voltage) + 1e-30),
            va=jnp.rad2deg(jnp.arctan2(voltage.imag, voltage.real)),
            losses=network.base_mva * network.branches.losses(voltage),
            source_p=power.real,
            source_q=power.imag,
            converged=converged,
        )

    def _solve(self, p: Array, q: Array, load_p: Array, load_q: Array) -> Flow:
        """One chunk. Samples come first here, and last inside, where that vectorises best."""
        injection = Injection.of(
            self.network, jax.lax.complex(p, q).T, jax.lax.complex(load_p, load_q).T
        )
        if self.method in AC_METHODS:
            flow = self.read(injection, *self.solver(self.network, injection))
        else:
            flow = self._solve_linear(injection)
        masked = jax.tree.map(lambda leaf: jnp.where(flow.converged, leaf, 0).T, flow)
        return masked.replace(converged=flow.converged)

    def _solve_linear(self, injection: Injection) -> Flow:
        network, impedance = self.network, self.solver.impedance
        assert impedance is not None
        finite = jnp.isfinite(injection.power.sum(0))
        injection = jax.tree.map(lambda power: jnp.where(finite, power, 0), injection)
        nothing = jnp.zeros(finite.shape)
        if self.method == "dc":
            angle, power = linear.dc(network, impedance, injection)
            power *= network.base_mva
            return Flow(jnp.ones_like(angle), jnp.rad2deg(angle), nothing, power, 0 * power, finite)
        if self.method == "lindistflow":
            vm_sq, angle, voltage = linear.lindistflow(network, impedance, injection)
            vm, solved = jnp.sqrt(jnp.where(vm_sq > 0, vm_sq, 1.0)), (vm_sq > 0).all(0)
            flow = self.read(injection, voltage, finite & solved)
            return flow.replace(vm=vm, va=jnp.rad2deg(angle), losses=nothing)
        own = Injection.of(network, 0.0, (network.load_p + 1j * network.load_q)[:, None])
        around, solved = self.solver(network, own)
        vm, voltage = linear.multiphase(network, impedance, injection, around)
        return self.read(injection, voltage, finite & solved).replace(vm=vm)


def power_flow(
    network: Network,
    p: Array | None = None,
    q: Array | None = None,
    *,
    load_p: Array | None = None,
    load_q: Array | None = None,
    method: Method = "auto",
    tolerance: float | None = None,
) -> Flow:
    """Solve the power flow. Works under ``jit``, ``vmap``, ``grad`` and ``jvp``.

    Args:
        network: The grid. Derivatives with respect to its arrays are available too.
        p, q: MW and Mvar per node, (..., nodes), injected on top of the network's own loads and
            generation. Leading axes are a batch.
        load_p, load_q: Consumption per node, (..., nodes), in place of the network's own.
        method: ``"sweep"``, ``"zbus"`` and ``"newton"`` solve the AC equations, and ``"auto"``
            picks among them. ``"lindistflow"``, ``"linear"`` and ``"dc"`` are linear models.
        tolerance: The largest voltage step, in p.u., at which the iteration stops: by default
            1e-8 in float64 and 1e-5 in float32.
    """
    return _prepare_and_run(network, method, tolerance, *_powers(network, p, q, load_p, load_q))


def _choose(network: Network, method: str) -> str:
    if method not in get_args(Method):
        raise InputError(f"unknown power-flow method '{method}'; use one of {get_args(Method)}")
    regulated, radial = len(network.regulated_nodes) > 0, radial_tree(network) is not None
    if method == "auto":
        serial = radial and jax.default_backend() == "cpu"
        return "newton" if regulated else "sweep" if serial else "zbus"
    if regulated and method not in ("newton", "dc"):
        raise InputError(f"{network.name} has PV buses, which '{method}' cannot hold; use 'newton'")
    if method == "sweep" and not radial:
        raise InputError(f"{network.name} is meshed or multiphase, so 'sweep' cannot solve it")
    return method


@functools.partial(jax.jit, static_argnums=(1, 2))
def _prepare(network: Network, method: str, tolerance: float) -> ACSolver:
    network = jax.lax.stop_gradient(network)
    if method == "newton" and network.start_vm is not None:
        start = admittance.phasor(network.start_vm, network.start_va)[:, None]
        return ACSolver(None, admittance.with_slack(network, start), tolerance)
    if method == "dc":
        network = linear.lossless(network)
    tree = radial_tree(network) if method not in ("zbus", "linear") else None
    impedance: Impedance
    if tree is not None and len(tree.order):
        impedance = Sweep.of(network, tree)
    elif network.size <= (64 if jax.default_backend() == "cpu" else 2048):
        impedance = DenseImpedance.of(network)
    else:
        impedance = SparseImpedance.of(network)
    start = linear.no_load_voltage(network, impedance)
    return ACSolver(None if method == "newton" else impedance, start, tolerance)


def _powers(network: Network, *given: Array | None) -> list[Array]:
    """``p``, ``q``, ``load_p`` and ``load_q``, with their defaults and their shapes checked."""
    nothing = np.zeros(network.size)
    defaults = {"p": nothing, "q": nothing, "load_p": network.load_p, "load_q": network.load_q}
    powers = []
    for (name, default), value in zip(defaults.items(), given, strict=True):
        power = default if value is None else value
        power = power if isinstance(power, jax.Array | np.ndarray) else jnp.asarray(power)
        if power.shape[-1:] != (network.size,):
            raise InputError(
                f"{name} has shape {power.shape}, but its last axis must be the "
                f"{network.size} nodes of {network.name}"
            )
        powers.append(power)
    return powers


@functools.partial(jax.jit, static_argnums=(1, 2))
def _prepare_and_run(network: Network, method: Method, tolerance: float, *powers: Array) -> Flow:
    return _run(FlowModel.of(network, method, tolerance), *powers)


@jax.jit
def _run(model: FlowModel, *powers: Array) -> Flow:
    nodes = model.network.size
    batch = jnp.broadcast_shapes(*(power.shape[:-1] for power in powers))
    count = math.prod(batch)
    rows = [
        jnp.broadcast_to(x.astype(float), (*batch, nodes)).reshape(count, nodes) for x in powers
    ]
    flow = _in_chunks(model._solve, rows, _chunk_size(nodes, count))
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), flow)


def _chunk_size(nodes: int, count: int) -> int:
    """On a CPU, about as many samples as keep the voltages in the second-level cache."""
    if jax.default_backend() != "cpu":
        return count
    return 256 if nodes <= 100 else 128 if nodes <= 400 else 64 if nodes <= 2000 else 8


def _in_chunks(solve: Callable[..., Any], rows: list[Array], most: int) -> Any:
    count = len(rows[0])
    if count <= most:
        return solve(*rows)
    chunks = -(-count // most)
    size = -(-count // chunks)
    padding = ((0, chunks * size - count), (0, 0))
    stacked = [jnp.pad(x, padding, mode="edge").reshape(chunks, size, -1) for x in rows]
    results = jax.lax.map(lambda chunk: solve(*chunk), stacked)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)
