"""The attempts that are made on each sample, and the check of their results on the AC flow.

Every round gathers the samples that are still open into chunks, so that a hard sample holds up
few others. One compiled body serves all the rounds.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Devices, Dispatch
from dopf.flow import FlowModel
from dopf.layers.native import interior
from dopf.layers.native.interior import Iterate
from dopf.layers.native.problem import Problem, Samples
from dopf.layers.native.ratings import Ratings
from dopf.opf.checks import assess, feasibility_tolerance
from dopf.opf.solution import Status
from dopf.pytree import Array, PyTree


class _Round(NamedTuple):
    steps: Any  #: the most that may be taken
    elastic: Any
    caution: Any  #: the least share of the gap that a step aims to leave


_ROUNDS = (
    _Round(0, False, 0.0),  # the target itself, within the devices' limits
    _Round(40, False, 0.0),
    _Round(80, True, 0.0),
    _Round(200, True, 0.3),
)


class Found(PyTree):
    """The best result so far, with the samples on the first axis."""

    dispatch: Dispatch
    objective: Array
    violation: Array
    status: Array
    steps: Array  #: over all the rounds
    iterate: Iterate  #: finite even where it is not ``stationary``
    stationary: Array  #: whether the iterate meets the optimality conditions
    elastic: Array
    direct: Array  #: whether the dispatch is the target, put within the devices' limits


def samples_first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), tree)


def samples_last(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), tree)


def where(chosen: Array, one: Any, other: Any) -> Any:
    """Per sample on the first axis, the leaves of ``one`` or of ``other``."""
    return jax.tree.map(
        lambda a, b: jnp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b), one, other
    )


class Search(PyTree):
    """What all the samples share."""

    model: FlowModel
    devices: Devices
    smoothing: Array
    ratings: Ratings

    def problem(self, samples: Samples, elastic: Array) -> Problem:
        return Problem.of(self.model.network, self.devices, self.ratings, samples, elastic)

    def chunk(self, count: int) -> int:
        """On a CPU, about as many samples as keep the Newton system in the second-level cache."""
        if jax.default_backend() != "cpu":
            return count
        return min(count, 32 if self.model.network.size <= 100 else 16)

    def run(self, samples: Samples, usable: Array) -> Found:
        """Search for every ``usable`` sample. The others are marked as failed."""
        count, size = len(usable), self.chunk(len(usable))
        attempt = jax.jit(Search._attempt)
        piece = jax.tree.map(lambda leaf: leaf[:size], (samples, usable))
        table = _Round(*map(jnp.asarray, zip(*_ROUNDS, strict=True)))
        shapes = jax.eval_shape(attempt, self, *piece, jax.tree.map(lambda x: x[0], table))
        blank = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape[1:]), leaf.dtype), shapes)
        blank = blank.replace(status=blank.status + np.int32(Status.FAILED + 1))

        def one_round(number: Array, state: tuple[Found, Array]) -> tuple[Found, Array]:
            found, unsettled = state
            plan = jax.tree.map(lambda column: column[number], table)
            (queue,) = jnp.nonzero(unsettled, size=count + size, fill_value=count)

            def one_chunk(k: Array, found: Found) -> Found:
                at = jax.lax.dynamic_slice_in_dim(queue, k * size, size)
                read = jnp.where(at < count, at, at[0])
                given, wanted, old = jax.tree.map(lambda x: x[read], (samples, usable, found))
                best = _better(attempt(self, given, wanted & (at < count), plan), old)
                return jax.tree.map(lambda x, new: x.at[at].set(new, mode="drop"), found, best)

            found = jax.lax.fori_loop(0, -(-unsettled.sum() // size), one_chunk, found)
            closest = found.stationary & found.elastic & (found.status == Status.INFEASIBLE)
            return found, usable & (found.status != Status.OPTIMAL) & ~closest

        first = 1 if samples.target is None else 0
        return jax.lax.fori_loop(first, len(_ROUNDS), one_round, (blank, usable | True))[0]

    def _attempt(self, samples: Samples, wanted: Array, plan: _Round) -> Found:
        problem = self.problem(samples, jnp.broadcast_to(plan.elastic, wanted.shape))
        units, searching = problem.units, plan.steps > 0
        voltage = jnp.broadcast_to(self.model.solver.start, problem.load.shape)
        start = interior.begin(problem, voltage, units.inside(jnp.zeros_like(units.low), 0.25), 0.1)
        barrier = self.smoothing / problem.objective.unit
        iterate, stationary, steps = interior.minimise(
            problem, start, wanted & searching, barrier, plan.steps, plan.caution
        )
        p, q = iterate.point.power[:, : self.devices.size].swapaxes(1, 2)
        if samples.target is not None:
            p, q = (
                jnp.where(searching, *x) for x in ((p, samples.target.p), (q, samples.target.q))
            )
        dispatch = Dispatch(*self.devices.limits(samples.conditions, samples.state).project(p, q))
        objective, violation = assess(
            self.model, self.devices, dispatch, samples.conditions, samples.target, samples.state
        )
        flows = wanted & jnp.isfinite(violation) & jnp.isfinite(objective)
        optimal = stationary | (~searching & (self.smoothing == 0))
        status = jnp.where(optimal, Status.OPTIMAL, Status.FEASIBLE)
        status = jnp.where(violation <= feasibility_tolerance(), status, Status.INFEASIBLE)
        stationary &= flows
        return Found(
            dispatch,
            jnp.where(flows, objective, 0.0),
            jnp.where(flows, violation, jnp.inf),
            jnp.where(flows, status, Status.FAILED).astype("int32"),
            steps,
            where(stationary, samples_first(iterate), samples_first(start)),
            stationary,
            problem.elastic,
            flows & ~searching,
        )


def _better(new: Found, old: Found) -> Found:
    def score(found: Found) -> Array:
        excess = found.violation - feasibility_tolerance() * found.stationary
        return jnp.where(found.status == Status.INFEASIBLE, excess, found.objective)

    wins = (new.status < old.status) | ((new.status == old.status) & (score(new) < score(old)))
    return where(wins, new, old).replace(steps=new.steps + old.steps)
