"""Newton's method, held to the operable solution of the AC equations.

The equations have many solutions. A feeder's operable one is the high-voltage solution, on the
upper branch of the nose curve: it is reached from no load without the Jacobian becoming singular.
A transmission grid depends on its generators' voltage control, and may have no sensible state at no
load. Its operable solution is the one on the same side of voltage collapse as the file's own point.

Passing a nose changes the sign of a pivot in the Jacobian's LU factors, so the test costs nothing.
Voltages are (nodes, samples). Each search returns them, and which ``wanted`` samples converged.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dopf.flow import admittance, loops, newton
from dopf.flow.injection import Injection, squared
from dopf.flow.newton import VoltageSetPoints
from dopf.grid import Network, PiBranches
from dopf.pytree import Array, PyTree

#: Newton steps per sample: over a whole continuation, and from the file's voltages.
_CONTINUATION_STEPS, _DIRECT_STEPS = 120, 30
#: A continuation gives up when it cannot advance by this share of its way: a nose is in the way.
_LEAST_RISE = 1 / 256
#: A point on the way only has to give the next one a start, so a step of this many p.u. will do.
_ROUGHLY = 1e-3
#: No voltage control would hold a generator further than this from its set-point, in p.u.
_OFF_SET_POINT = 0.3


class OwnPoint(PyTree):
    """The file's power flow, of a network whose PV generators have become devices."""

    voltage: Array  #: (nodes, 1)
    #: Whether it is the high-voltage solution for the generators' P and Q too, as on a feeder.
    #: A heavily loaded grid is beyond that nose, and stable only through voltage control. It is
    #: one or zero, since `jax.grad` takes no model that has a flag among its leaves.
    upper: Array

    @classmethod
    def of(cls, network: Network, start: Array, tolerance: float) -> "OwnPoint":
        """``start`` holds the file's voltages."""
        machines = network._released
        assert machines is not None
        output = jnp.zeros(network.size, complex).at[machines.node].add(machines.p)
        load = network.load_p + 1j * network.load_q
        injection, wanted = Injection.of(network, output[:, None], load[:, None]), jnp.ones(1, bool)
        voltage, solved = from_file(network, injection, start, wanted, tolerance)
        free = VoltageSetPoints.of(network.generators)
        pivots = newton.jacobian(network, injection, voltage, free).pivot_determinants(network.size)
        return cls(voltage, (solved.all() & (pivots > 0).all()).astype(float))


def from_no_load(
    network: Network, injection: Injection, start: Array, wanted: Array, tolerance: float
) -> tuple[Array, Array]:
    """Continuation in the load factor, for networks without PV nodes."""

    def at(factor: Array) -> Injection:
        return jax.tree.map(lambda power: power * factor, injection)

    return _continue(network, at, start, wanted & _finite(injection), tolerance, polar=False)


def from_file(
    network: Network, injection: Injection, start: Array, wanted: Array, tolerance: float
) -> tuple[Array, Array]:
    """Plain Newton from ``start``, which is taken to be operable.

    Every PV node, and every former one, is held at its set-point.
    """
    held = VoltageSetPoints.of(network.generators, network._released)
    small = _last_step(tolerance) ** 2

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        voltage, size, before, usual, count = state
        moved, step, pivots = _step(network, injection, voltage, held)
        negative, going = jnp.sum(pivots <= 0, axis=0, dtype="int32"), size > small
        return (
            jnp.where(going, moved, voltage),
            jnp.where(going, step, size),
            jnp.where(going, negative, before),
            jnp.where(count == 0, negative, usual),
            count + 1,
        )

    def unfinished(state: tuple[Array, ...]) -> Array:
        return jnp.any(state[1] > small) & (state[4] < _DIRECT_STEPS)

    size, none = jnp.where(wanted & _finite(injection), jnp.inf, jnp.nan), wanted.astype("int32")
    first = start, size.astype(start.real.dtype), none, none, jnp.zeros((), "int32")
    voltage, size, negative, usual, _ = jax.lax.while_loop(unfinished, advance, first)
    # A flat start can have negative pivots that the solution lacks.
    return voltage, (size <= small) & ((negative < usual) | _same_side(network, negative, usual))


def from_set_points(
    own: OwnPoint,
    network: Network,
    injection: Injection,
    start: Array,
    wanted: Array,
    tolerance: float,
) -> tuple[Array, Array]:
    """For generators that have become devices, and so give their buses' P and Q.

    If the file's own point is the high-voltage solution, a continuation leads from there. If not,
    there are several solutions that voltage control could hold. The flow is then solved with the
    generators at their set-points first, and the continuation leads from there to the given Q.
    """
    assert network._released is not None
    upper, wanted = own.upper > 0, wanted & _finite(injection)
    held, found = from_file(network, injection, start, wanted & ~upper, _ROUGHLY)
    base = jnp.where(upper, own.voltage, jnp.where(found, held, start))
    lacking = base * (admittance.outflow(network, base) - injection.current(network, base)).conj()
    lacking = jnp.where(admittance.free_nodes(network), lacking, 0)

    def at(share: Array) -> Injection:
        return injection.replace(power=injection.power + (1 - share) * lacking)

    voltage, converged = _continue(network, at, base, wanted, tolerance, polar=True)
    machines = VoltageSetPoints.of(network._released)
    off = jnp.abs(jnp.abs(voltage[machines.node]) - machines.vm[:, None]) > _OFF_SET_POINT
    return voltage, converged & (upper | ~off.any(0))


def _step(
    network: Network, injection: Injection, voltage: Array, held: VoltageSetPoints | None
) -> tuple[Array, Array, Array]:
    """The next voltages, the squared size of the step, and the determinants of the pivots.

    With ``held``, which may be empty, the step is polar and on the power mismatch, which converges
    from further away on transmission grids. Without, it is rectangular and on the current mismatch,
    which holds for floating delta windings and for neutrals near zero volts.
    """
    factors = newton.jacobian(network, injection, voltage, held)
    step = -factors.solve(newton.residual(network, injection, voltage, held))
    if held is None:
        moved = voltage + step
    else:
        relative = step / voltage
        moved = voltage * (1 + relative.real) * jnp.exp(1j * relative.imag)
    return moved, loops.sample_max(squared(step)), factors.pivot_determinants(network.size)


class _Path(NamedTuple):
    """The state of `_continue`, with the samples on the last axis."""

    voltage: Array
    share: Array  #: of the way, at the point that is being solved for
    solved_voltage: Array  #: at the last point that was accepted
    solved_share: Array
    size: Array  #: the last step, squared
    steps: Array  #: at this point
    grounded: Array  #: the pivots whose sign has a meaning
    usual: Array  #: how many of those are negative at the start
    running: Array
    converged: Array


def _continue(
    network: Network,
    at: Callable[[Array], Injection],
    start: Array,
    wanted: Array,
    tolerance: float,
    polar: bool,
) -> tuple[Array, Array]:
    """Follow the solution of ``at(share)`` from a share of 0 to 1, without passing a nose.

    One step from ``start`` must solve it at 0. The whole way is tried next, and wherever a step
    goes beyond a nose or does not shrink, half the rise from the last solved point.
    """
    held = VoltageSetPoints.of(network.generators) if polar else None
    total = sum(jnp.sqrt(squared(power)).sum(0) for power in jax.tree.leaves(at(1.0)))
    # A floating star point or winding takes its voltage from its loads, whatever their size. Its
    # pivot is tiny at no load and may have either sign, and its first steps need not shrink.
    least_pivot, patience = (-jnp.inf, 1) if polar else ((1e-3 * total) ** 2, 8)

    def advance(state: tuple[_Path, Array]) -> tuple[_Path, Array]:
        path, first = state[0], state[1] == 0
        moved, size, pivots = _step(network, at(path.share), path.voltage, held)
        grounded = jnp.where(first, pivots > least_pivot, path.grounded)
        negative = jnp.sum(grounded & (pivots <= 0), axis=0, dtype="int32")
        usual, whole = jnp.where(first, negative, path.usual), path.share == 1
        close = size <= jnp.where(whole, _last_step(tolerance), _ROUGHLY) ** 2
        shrinking = close | (path.steps < patience) | (size < path.size)
        accepted = first | (_same_side(network, negative, usual) & shrinking & (size < 1.0))
        arrived = first | (accepted & close)

        rise = jnp.where(first, 1.0, path.share - path.solved_share)
        share = jnp.where(arrived, jnp.minimum(path.share + 2 * rise, 1.0), path.share)
        voltage = jnp.where(accepted, moved, path.solved_voltage)
        ahead = _Path(
            voltage=voltage,
            share=jnp.where(accepted, share, path.solved_share + rise / 2),
            solved_voltage=jnp.where(arrived, voltage, path.solved_voltage),
            solved_share=jnp.where(arrived, path.share, path.solved_share),
            size=size,
            steps=jnp.where(accepted & ~arrived, path.steps + 1, 0),
            grounded=grounded,
            usual=usual,
            running=jnp.where(accepted, ~(arrived & whole), rise > _LEAST_RISE),
            converged=arrived & whole,
        )
        return jax.tree.map(lambda *x: jnp.where(path.running, *x), ahead, path), state[1] + 1

    def unfinished(state: tuple[_Path, Array]) -> Array:
        return state[0].running.any() & (state[1] < _CONTINUATION_STEPS)

    no = jnp.zeros_like(wanted)
    zero, none, nowhere = no.astype(float), no.astype("int32"), jnp.zeros_like(start, bool)
    path = _Path(start, zero, start, zero, zero, none, nowhere, none, wanted, no)
    end = jax.lax.while_loop(unfinished, advance, (path, 0))[0]
    return end.voltage, end.converged


def _same_side(network: Network, negative: Array, usual: Array) -> Array:
    """Whether no nose lies between two states, given how many negative pivots each has.

    Behind a negative reactance, such as a series capacitor, and beyond a nose, pivots also change
    sign in pairs with no nose passed. There only the sign of the whole determinant tells.
    """
    branches = network.branches
    compensated = jnp.any(branches.x < 0) if isinstance(branches, PiBranches) else False
    return (negative == usual) | ((compensated | (usual > 0)) & ((negative - usual) % 2 == 0))


def _last_step(tolerance: float) -> float:
    """Convergence is quadratic, so the last step may be far larger than the error it leaves."""
    return max(tolerance, 1e-2 * math.sqrt(tolerance))


def _finite(injection: Injection) -> Array:
    """A power whose square overflows would give a step of zero, and pass for converged."""
    return jnp.isfinite(squared(jnp.concatenate(jax.tree.leaves(injection)))).all(0)
