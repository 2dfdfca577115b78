"""The AC power flow and its derivatives.

Without PV nodes the solver iterates ``v <- no_load + Z current(v)``, and hands the samples that do
not settle to Newton's method. The linear systems behind the derivatives are solved the same way.
The low-voltage solutions repel that iteration, so only Newton's method has to be kept from them.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from dopf.flow import admittance, loops, newton, operable
from dopf.flow.impedance import Impedance
from dopf.flow.implicit import implicit_tangent
from dopf.flow.injection import Injection, Slope
from dopf.flow.loops import Attempt, Stop
from dopf.flow.planar import Planar
from dopf.flow.refinement import Refinement, in_float64, unrounded
from dopf.flow.sweep import Sweep
from dopf.grid import LoadModels, Network
from dopf.pytree import Array, PyTree, static

#: Names the solution for `jax.checkpoint`: it is all that a gradient needs to have stored.
SOLUTION = "dopf.flow.solution"
#: Where float32 hands over to float64, in p.u. On an ungrounded feeder its noise is not far below.
_ROUGH_TOLERANCE = 5e-5


class ACSolver(PyTree):
    """What is worked out once per network. It speeds the solve up, and carries no derivative."""

    impedance: Sweep | Impedance | None  #: None for Newton's method alone
    start: Array  #: (nodes, 1); the file's voltages if ``from_file``, else those at no load
    tolerance: float = static()
    fallback: bool = static(default=True)  #: whether Newton's method backs the iteration up
    from_file: bool = static(default=False)  #: see `dopf.flow.operable`
    refinement: Refinement | None = None  #: for float32, where that is too coarse by itself
    own_point: operable.OwnPoint | None = None  #: where generators have become devices

    def __call__(self, network: Network, injection: Injection) -> tuple[Array, Array]:
        """Complex voltages, and which samples converged. The others hold ``start``."""
        voltage, converged = _solve(jax.lax.stop_gradient(self), network, injection)
        return admittance.with_slack(network, voltage), converged

    def solve_linearised(
        self, network: Network, injection: Injection, voltage: Array, x: Array, transposed: bool
    ) -> Array:
        """Solve with the Jacobian of `newton.residual` at ``voltage``, or with its transpose."""

        def direct() -> Array:
            def solve(network: Network, injection: Injection, voltage: Array, x: Array) -> Array:
                network = network if self.refinement is None else unrounded(network)
                factors = newton.jacobian(network, injection, voltage)
                return factors.solve(jnp.where(admittance.free_nodes(network), x, 0), transposed)

            precise = solve if self.refinement is None else in_float64(solve)
            return precise(network, injection, voltage, x)

        def rescue(attempt: Attempt) -> Attempt:
            # A loop that runs once, because under vmap a branch runs even if no sample needs it.
            return jax.lax.while_loop(
                lambda state: ~state[1].all(),
                lambda state: (state[0].where(state[1], direct()), jnp.ones_like(state[1])),
                attempt,
            )

        if self.impedance is None:
            return direct()
        attempt = self._iterate_linearised(
            injection.slope(network, voltage), Planar.of(x), transposed
        )
        return self._backed_up(attempt, rescue)[0].joined()

    def _refine(
        self, network: Network, injection: Injection, first: Planar | None
    ) -> tuple[Array, Array]:
        """`_search`, within `in_float64`."""
        assert self.refinement is not None
        impedance, start = self.refinement.parts()
        iterating = None if self.impedance is None else impedance
        precise = self.replace(impedance=iterating, start=start)
        voltage, converged = precise._search(unrounded(network), injection, first)
        return voltage, converged & self.refinement.trusted

    def _search(
        self, network: Network, injection: Injection, first: Planar | None = None
    ) -> tuple[Array, Array]:
        """The voltages, and which converged. The iteration may be given its ``first`` ones."""
        start = _spread(self.start, injection)

        def by_newton(attempt: Attempt) -> Attempt:
            solve: Callable[..., tuple[Array, Array]] = operable.from_no_load
            if self.own_point is not None:
                solve = functools.partial(operable.from_set_points, self.own_point)
            elif self.from_file:
                solve = operable.from_file
            earlier, settled = attempt
            voltage, solved = solve(network, injection, start.joined(), ~settled, self.tolerance)
            return Planar.of(voltage).where(solved, earlier), settled | solved

        if self.impedance is None:
            voltage, converged = by_newton((start, jnp.zeros_like(start.real[0], bool)))
        else:
            attempt = self._iterate(network, injection, first)
            voltage, converged = self._backed_up(attempt, by_newton)
        # A sweep runs on a connected tree, and cannot settle at zero volts.
        if not isinstance(self.impedance, Sweep):
            converged &= injection.energised(network.load_models, voltage)
            voltage = voltage.where(converged, start)
        return voltage.joined(), converged

    def _iterate(
        self, network: Network, injection: Injection, first: Planar | None = None
    ) -> Attempt:
        stop, start = Stop(self.tolerance, 50), Planar.of(self.start)
        if isinstance(self.impedance, Sweep):
            referred, settled = self.impedance.voltage(Planar.of(injection.power), stop)
            return referred.where(settled, 1.0) * start, settled
        iterate = loops.widening(functools.partial(_voltage, stop))
        samples = jax.tree.map(Planar.of, injection), first or _spread(start, injection)
        voltage, settled = iterate((self.impedance, start, network.load_models), samples)
        return voltage.where(settled, start), settled

    def _iterate_linearised(self, slope: Slope, current: Planar, transposed: bool) -> Attempt:
        # It contracts as fast as the flow's own iteration, so it settles wherever that one did.
        stop = Stop(self.tolerance, 100, relative=True)
        if isinstance(self.impedance, Sweep):
            own, turns = slope.own, Planar.of(self.start)
            own, turns = (own.conj(), turns.conj()) if transposed else (own, turns)
            back = turns.conj()
            change, settled = self.impedance.change(own * (back * back), current * back, stop)
            return change * turns, settled
        iterate = loops.widening(functools.partial(_change, stop, transposed))
        return iterate(self.impedance, (slope, current))

    def _backed_up(self, attempt: Attempt, rescue: Callable[[Attempt], Attempt]) -> Attempt:
        if not self.fallback:
            return attempt
        return jax.lax.cond(attempt[1].all(), lambda attempt: attempt, rescue, attempt)


def _voltage(
    stop: Stop,
    shared: tuple[Impedance, Planar, LoadModels | None],
    samples: tuple[Injection, Planar],
) -> Attempt:
    (impedance, start, models), (injection, first) = shared, samples
    return loops.settle(
        lambda voltage: start + impedance(injection.planar_current(models, voltage).joined()),
        first,
        stop,
    )


def _change(
    stop: Stop, transposed: bool, impedance: Impedance, samples: tuple[Slope, Planar]
) -> Attempt:
    slope, current = samples
    return loops.settle(
        lambda x: Planar.of(impedance((current + slope(x, transposed)).joined(), transposed)),
        jax.tree.map(jnp.zeros_like, current),
        stop,
    )


def _spread(voltage: Array, injection: Injection) -> Planar:
    """The voltages, with a column for each sample."""
    return Planar.of(jnp.zeros_like(injection.power)) + voltage


@jax.custom_jvp
def _solve(solver: ACSolver, network: Network, injection: Injection) -> tuple[Array, Array]:
    if solver.refinement is None:
        return solver._search(network, injection)
    first = None
    if solver.impedance is not None:
        rough = solver.replace(tolerance=max(solver.tolerance, _ROUGH_TOLERANCE))
        first = rough._iterate(network, injection)[0]
    return in_float64(ACSolver._refine)(solver, network, injection, first)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    solver, network, injection = primals
    voltage, converged = _solve(*primals)
    # In parts, because a checkpoint cannot store complex numbers.
    parts, converged = jax.tree.map(
        lambda x: checkpoint_name(x, SOLUTION), (Planar.of(voltage), converged)
    )
    voltage = parts.joined()

    def residual(voltage: Array, given: tuple[Network, Injection]) -> Array:
        mismatch = newton.residual(given[0], given[1].only(converged), voltage)
        return Planar.of(mismatch).where(converged, 0.0).joined()

    solve = functools.partial(solver.solve_linearised, network, injection.only(converged), voltage)
    change = implicit_tangent(residual, voltage, (network, injection), tangents[1:], solve)
    unchanged = jax.custom_derivatives.zero_from_primal(converged, symbolic_zeros=True)
    return (voltage, converged), (Planar.of(change).where(converged, 0.0).joined(), unchanged)
