"""`power_flow`: every model behind one signature."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from dopf.flow import admittance, linear, loops
from dopf.flow.ac import SOLUTION, ACSolver
from dopf.flow.angle import angle
from dopf.flow.impedance import Impedance
from dopf.flow.injection import Injection, squared
from dopf.flow.planar import Planar
from dopf.flow.preparation import Method, Settings, prepare
from dopf.flow.refinement import single_precision
from dopf.grid import Network
from dopf.grid.validation import check_powers, warn_of_islands
from dopf.pytree import Array, PyTree, static

AC_METHODS = ("sweep", "zbus", "newton")


class Flow(PyTree):
    """The state of a network. Leading axes are those of the injections.

    A sample that did not converge has zero in every field, and zero derivatives.
    """

    vm: Array  #: (..., nodes) p.u.
    va: Array  #: (..., nodes) degrees
    losses: Array  #: MW per sample, in the branches
    source_p: Array  #: (..., sources) MW that the source delivers at each of its nodes
    source_q: Array  #: Mvar, likewise
    converged: Array  #: bool per sample
    #: (..., terminals) p.u., where the voltages are too coarse to give them; see `branch_flows`.
    _currents: Planar | None = None


class FlowModel(PyTree):
    """A network prepared for many flows. Call it as `power_flow`, without the network.

    Make one with `FlowModel.of` ahead of a loop, so that the network is factorised only once.
    """

    network: Network
    solver: ACSolver
    method: str = static()
    expansion: linear.Expansion | None = None
    single: bool = static(default=False)  #: whether it was prepared for float32

    @classmethod
    def of(
        cls,
        network: Network,
        method: Method = "auto",
        tolerance: float | None = None,
        *,
        fallback: bool = True,
    ) -> "FlowModel":
        """Prepare a network; the arguments are those of `power_flow`.

        For derivatives with respect to the network, call this inside the differentiated function.
        """
        return cls._prepared(network, Settings.of(network, method, tolerance, fallback))

    @classmethod
    def _prepared(cls, network: Network, settings: Settings) -> "FlowModel":
        warn_of_islands(network)
        solver, expansion = prepare(network, settings)
        return cls(network, solver, settings.method, expansion, single_precision())

    def without_fallback(self) -> "FlowModel":
        """The same model with ``fallback=False``, for training, where compile time counts."""
        return self.replace(solver=self.solver.replace(fallback=False))

    def __call__(
        self,
        p: Array | None = None,
        q: Array | None = None,
        *,
        load_p: Array | None = None,
        load_q: Array | None = None,
    ) -> Flow:
        """Solve for MW and Mvar per node, (..., nodes), as `power_flow` does."""
        return _run(self, *_powers(self.network, p, q, load_p, load_q))

    def _flow_at(self, injection: Injection, voltage: Array, converged: Array) -> Flow:
        """The `Flow` of complex AC voltages, with the samples still on the last axis."""
        network, nodes = self.network, self.network.source.node
        frozen = self.method == "lindistflow"
        at = voltage if self.expansion is None else self.expansion.around
        own = injection.only(converged).planar_current(network.load_models, Planar.of(at), frozen)
        refinement, currents = self.solver.refinement, None
        if refinement is None or len(network.regulated_nodes):
            supplied = admittance.source_outflow(network, voltage)
            losses = network.branches.losses(voltage)
        else:
            entering = refinement.branch_currents(network, own.joined())
            supplied = admittance.source_outflow(network, voltage, entering)
            losses = (voltage[network.branches.terminal_node] * entering.conj()).real.sum(0)
            currents = Planar.of(entering)
        supplied -= own[nodes].joined()
        power = network.base_mva * Planar.of(at)[nodes].joined() * supplied.conj()
        return Flow(
            vm=jnp.sqrt(squared(voltage) + 1e-30),
            va=jnp.rad2deg(angle(voltage)),
            losses=network.base_mva * losses,
            source_p=power.real,
            source_q=power.imag,
            converged=converged,
            _currents=currents,
        )

    def _solve(self, p: Array, q: Array, load_p: Array, load_q: Array) -> Flow:
        """One chunk. Samples come first here, and last inside, where that vectorises best."""
        injection = Injection.of(self.network, Planar(p.T, q.T), Planar(load_p.T, load_q.T))
        if self.method in AC_METHODS:
            flow = self._flow_at(injection, *self.solver(self.network, injection))
        else:
            flow = self._solve_linear(injection)
        masked = jax.tree.map(lambda leaf: jnp.where(flow.converged, leaf, 0).T, flow)
        return masked.replace(converged=flow.converged)

    def _solve_linear(self, injection: Injection) -> Flow:
        network, impedance = self.network, self.solver.impedance
        assert isinstance(impedance, Impedance)
        finite = jnp.isfinite(squared(injection.power).sum(0))
        finite &= injection.energised(network.load_models, self.solver.start)
        finite &= jnp.isfinite(self.solver.start).all()
        injection, nothing = injection.only(finite), jnp.zeros(finite.shape)
        if (point := self.expansion) is None:
            theta, power = linear.dc(network, impedance, injection)
            power *= network.base_mva
            return Flow(jnp.ones_like(theta), jnp.rad2deg(theta), nothing, power, 0 * power, finite)
        if self.method == "lindistflow":
            vm_sq, theta, voltage = linear.lindistflow(network, impedance, point, injection)
            vm, solved = jnp.sqrt(jnp.where(vm_sq > 0, vm_sq, 1.0)), (vm_sq > 0).all(0)
            flow = self._flow_at(injection, voltage, finite & solved & point.solved)
            return flow.replace(vm=vm, va=jnp.rad2deg(theta), losses=nothing)
        vm, voltage = linear.multiphase(network, impedance, point, injection)
        flow = self._flow_at(injection, voltage, finite & (vm > 0).all(0) & point.solved)
        return flow.replace(vm=vm)


def power_flow(
    network: Network,
    p: Array | None = None,
    q: Array | None = None,
    *,
    load_p: Array | None = None,
    load_q: Array | None = None,
    method: Method = "auto",
    tolerance: float | None = None,
    fallback: bool = True,
) -> Flow:
    """Solve the power flow. Works under ``jit``, ``vmap``, ``grad`` and ``jvp``.

    Args:
        network: The grid. Derivatives with respect to its arrays are available too.
        p: MW per node, (..., nodes), injected on top of the network's own loads and generation.
            Leading axes are a batch, and broadcast.
        q: Mvar, likewise.
        load_p: MW consumed per node, (..., nodes), in place of the network's own load.
        load_q: Mvar, likewise.
        method: ``"sweep"``, ``"zbus"`` and ``"newton"`` solve the AC equations, and ``"auto"``
            picks among them. ``"lindistflow"``, ``"linear"`` and ``"dc"`` are linear models.
        tolerance: The largest error of a voltage, in p.u., at which the iteration stops: by
            default 1e-8 in float64 and 1e-5 in float32.
        fallback: Whether Newton's method takes over the samples that ``"sweep"`` or ``"zbus"``
            cannot settle, such as those close to voltage collapse. Without it they count as not
            converged, and the flow compiles in about half the time.
    """
    settings = Settings.of(network, method, tolerance, fallback)
    return _prepare_and_run(network, settings, *_powers(network, p, q, load_p, load_q))


def _powers(network: Network, *given: Array | None) -> list[Array]:
    """``p``, ``q``, ``load_p`` and ``load_q``, with their defaults and their shapes checked."""
    nothing = np.zeros(network.size)
    defaults = {"p": nothing, "q": nothing, "load_p": network.load_p, "load_q": network.load_q}
    powers = {}
    for (name, default), value in zip(defaults.items(), given, strict=True):
        power = default if value is None else value
        powers[name] = power if isinstance(power, jax.Array | np.ndarray) else jnp.asarray(power)
    check_powers(network, powers)
    return list(powers.values())


@functools.partial(jax.jit, static_argnums=1)
def _prepare_and_run(network: Network, settings: Settings, *powers: Array) -> Flow:
    return _run(FlowModel._prepared(network, settings), *powers)


@jax.jit
def _run(model: FlowModel, *powers: Array) -> Flow:
    if model.single != single_precision():
        model = FlowModel.of(model.network, model.method, fallback=model.solver.fallback)  # type: ignore[arg-type]
    nodes = model.network.size
    batch = jnp.broadcast_shapes(*(power.shape[:-1] for power in powers))
    count = math.prod(batch)

    def rows(power: Array) -> Array:
        """One row per sample, or one for them all."""
        if power.size == (width := power.shape[-1]):
            return power.reshape(1, width).astype(float)
        return jnp.broadcast_to(power, (*batch, width)).reshape(count, width).astype(float)

    # A gradient works everything else out again, which is faster than storing it.
    policy = jax.checkpoint_policies.save_only_these_names(SOLUTION)
    solve = jax.checkpoint(FlowModel._solve, policy=policy, prevent_cse=False)
    flow = _in_chunks(functools.partial(solve, model), list(map(rows, powers)), count, nodes)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), flow)


def _in_chunks(solve: Callable[..., Flow], rows: list[Array], count: int, nodes: int) -> Flow:
    """On a CPU, solve about as many samples at a time as stay in the second-level cache."""
    most = 256 if nodes <= 100 else 128 if nodes <= 400 else 64 if nodes <= 2000 else 8
    if count <= most or not loops.on_cpu():
        return solve(*rows)
    chunks = -(-count // most)
    size = -(-count // chunks)
    spare = chunks * size - count

    def stack(x: Array) -> Array:
        return jnp.concatenate([x, x[:spare]]).reshape(chunks, size, -1)

    stacked = {at: stack(x) for at, x in enumerate(rows) if len(x) == count}
    flow = jax.lax.map(lambda chunk: solve(*(chunk.get(*x) for x in enumerate(rows))), stacked)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], flow)
