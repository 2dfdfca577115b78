"""Newton's method, held to the operable solution of the AC equations.

The equations have many solutions. A feeder's operable one is the high-voltage solution, on the
upper branch of the nose curve: it is reached from no load without the Jacobian becoming singular.
A transmission grid depends on its generators' voltage control, and may have no sensible state at no
load. Its operable solution is the one on the same side of voltage collapse as the file's own point.

Passing a nose changes the sign of a pivot in the Jacobian's LU factors, so the test costs nothing.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dopf.flow import loops, newton
from dopf.flow.injection import Injection, squared
from dopf.flow.newton import VoltageSetPoints
from dopf.grid import Network, PiBranches
from dopf.pytree import Array

#: Newton steps per sample: over the whole continuation, and per stage from the file's voltages.
_CONTINUATION_STEPS, _STAGE_STEPS = 120, 30
#: The continuation gives up when the load factor cannot rise by this much: the nose is in the way.
_LEAST_RISE = 1 / 256
#: A point on the way only has to give the next one a start, so a step of this many p.u. will do.
_ROUGHLY = 1e-3
#: A generator further than this from its set-point, in p.u., is not at an operating point.
_OFF_SET_POINT = 0.5


class _Path(NamedTuple):
    """The state of `from_no_load`, with the samples on the last axis."""

    voltage: Array
    factor: Array  #: the share of the injections that is being solved for
    solved_voltage: Array  #: at the last point that was accepted
    solved_factor: Array
    size: Array  #: the last step, squared
    steps: Array  #: at this factor
    grounded: Array  #: the pivots whose sign has a meaning
    running: Array
    converged: Array


def from_no_load(
    network: Network, injection: Injection, start: Array, wanted: Array, tolerance: float
) -> tuple[Array, Array]:
    """Continuation in the load factor, for networks without PV nodes.

    The first step solves the linear circuit at no load. The whole injection is tried next, and
    wherever a step goes beyond the nose, half the rise from the last solved point. Rectangular
    steps on the current mismatch hold for floating delta windings and for neutrals near zero volts.

    Returns the voltages (nodes, samples), and which of the ``wanted`` samples converged.
    """
    total = sum(jnp.sqrt(squared(power)).sum(0) for power in jax.tree.leaves(injection))

    def advance(state: tuple[_Path, Array]) -> tuple[_Path, Array]:
        path, count = state
        partial = jax.tree.map(lambda power: power * path.factor, injection)
        factors = newton.jacobian(network, partial, path.voltage)
        step = -factors.solve(newton.residual(network, partial, path.voltage))
        size, pivots = loops.sample_max(squared(step)), factors.pivot_determinants(network.size)
        # A floating star point or winding takes its voltage from its loads, whatever their size.
        grounded = jnp.where(count == 0, pivots > (1e-3 * total) ** 2, path.grounded)
        upper = _same_side(network, jnp.sum(grounded & (pivots <= 0), axis=0), 0)
        circling = (path.steps >= 8) & (size >= path.size)
        accepted = (count == 0) | (upper & ~circling & (size < 1.0))
        whole = path.factor == 1
        close = size <= jnp.where(whole, _last_step(tolerance), _ROUGHLY) ** 2
        arrived = (count == 0) | (accepted & close)

        rise = jnp.where(count == 0, 1.0, path.factor - path.solved_factor)
        factor = jnp.where(arrived, jnp.minimum(path.factor + 2 * rise, 1.0), path.factor)
        voltage = jnp.where(accepted, path.voltage + step, path.solved_voltage)
        ahead = _Path(
            voltage=voltage,
            factor=jnp.where(accepted, factor, path.solved_factor + rise / 2),
            solved_voltage=jnp.where(arrived, voltage, path.solved_voltage),
            solved_factor=jnp.where(arrived, path.factor, path.solved_factor),
            size=size,
            steps=jnp.where(accepted & ~arrived, path.steps + 1, 0),
            grounded=grounded,
            running=jnp.where(accepted, ~(arrived & whole), rise > _LEAST_RISE),
            converged=arrived & whole,
        )
        return jax.tree.map(lambda *x: jnp.where(path.running, *x), ahead, path), count + 1

    def unfinished(state: tuple[_Path, Array]) -> Array:
        return state[0].running.any() & (state[1] < _CONTINUATION_STEPS)

    zero, no = jnp.zeros(wanted.shape), jnp.zeros_like(wanted)
    running, anywhere = wanted & _finite(injection), jnp.zeros(start.shape, bool)
    first = _Path(start, zero, start, zero, zero, no.astype("int32"), anywhere, running, no)
    end = jax.lax.while_loop(unfinished, advance, (first, 0))[0]
    return end.voltage, end.converged


#: The stages of `from_file`.
_HOLDING, _SOLVING, _CHECKING, _CONVERGED, _FAILED = np.arange(5, dtype=np.int32)


class _Search(NamedTuple):
    """The state of `from_file`, with the samples on the last axis."""

    voltage: Array
    stage: Array
    steps: Array  #: in this stage
    usual: Array  #: how many pivots are negative at the start


def from_file(
    network: Network, injection: Injection, start: Array, wanted: Array, tolerance: float
) -> tuple[Array, Array]:
    """Polar steps on the power mismatch from ``start``, which is taken to be operable.

    Generators that have become devices give their buses' P and Q, and that leaves several solutions
    which voltage control could hold. So the flow is first solved with those buses at their voltage
    set-points, and from there with their reactive power as given. The side of voltage collapse is
    that of the Jacobian with the voltages held.

    Returns the voltages (nodes, samples), and which of the ``wanted`` samples converged.
    """
    own, released = VoltageSetPoints.of(network.generators), network._released
    held, always = own, np.ones((len(own.node), 1), bool)
    if released is not None:
        former = VoltageSetPoints.of(released)
        extra = np.flatnonzero(~np.isin(former.node, own.node))
        held = VoltageSetPoints(
            np.concatenate([own.node, former.node[extra]]),
            jnp.concatenate([own.vm, former.vm[extra]]),
        )
        always = np.pad(always, ((0, len(extra)), (0, 0)))

    def advance(state: tuple[_Search, Array]) -> tuple[_Search, Array]:
        (voltage, stage, steps, usual), count = state
        holding = always | (stage != _SOLVING)
        factors = newton.jacobian(network, injection, voltage, held, holding)
        step = -factors.solve(newton.residual(network, injection, voltage, held, holding))
        size, relative = loops.sample_max(squared(step)), step / voltage
        moved = voltage * (1 + relative.real) * jnp.exp(1j * relative.imag)
        negative = jnp.sum(factors.pivot_determinants(network.size) <= 0, axis=0, dtype="int32")
        usual = jnp.where(count == 0, negative, usual)
        off = jnp.abs(jnp.abs(voltage[held.node]) - held.vm[:, None]) > _OFF_SET_POINT
        operable = _same_side(network, negative, usual) & ~off.any(0)
        verdict = jnp.where(operable, _CONVERGED, _FAILED)

        close = size <= jnp.where(stage == _HOLDING, _ROUGHLY, _last_step(tolerance)) ** 2
        lost = ~close & (~(size < jnp.inf) | (steps + 1 >= _STAGE_STEPS))
        solved = verdict if released is None else _CHECKING
        after = jnp.select(
            [(stage == _HOLDING) & (close | lost), (stage == _SOLVING) & (close | lost)],
            [_SOLVING, jnp.where(close, solved, _FAILED)],
            jnp.where(stage == _CHECKING, verdict, stage),
        )
        # Where the set-points cannot be held, the given reactive power may still have a flow.
        moved = jnp.where((stage == _HOLDING) & (lost | (close & ~operable)), start, moved)
        voltage = jnp.where(stage <= _SOLVING, moved, voltage)
        return _Search(voltage, after, jnp.where(after == stage, steps + 1, 0), usual), count + 1

    first = _SOLVING if released is None else _HOLDING
    stage = jnp.where(wanted & _finite(injection), first, _FAILED)
    search = _Search(start, stage, jnp.zeros_like(stage), jnp.zeros_like(stage))
    end = jax.lax.while_loop(lambda x: jnp.any(x[0].stage < _CONVERGED), advance, (search, 0))[0]
    return end.voltage, end.stage == _CONVERGED


def _same_side(network: Network, negative: Array, usual: Array) -> Array:
    """Whether no nose lies between two states, given how many negative pivots each has.

    Behind a negative reactance, such as a series capacitor, pivots also change sign in pairs with
    no nose passed. There only the sign of the whole determinant tells.
    """
    branches = network.branches
    compensated = jnp.any(branches.x < 0) if isinstance(branches, PiBranches) else False
    return (negative <= usual) | (compensated & ((negative - usual) % 2 == 0))


def _last_step(tolerance: float) -> float:
    """Convergence is quadratic, so the last step may be far larger than the error it leaves."""
    return max(tolerance, 1e-2 * math.sqrt(tolerance))


def _finite(injection: Injection) -> Array:
    """A power whose square overflows would give a step of zero, and pass for converged."""
    return jnp.isfinite(squared(jnp.concatenate(jax.tree.leaves(injection)))).all(0)
