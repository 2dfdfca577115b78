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
from dopf.layers.native import interior, start
from dopf.layers.native.interior import Iterate
from dopf.layers.native.packing import pack, unpack
from dopf.layers.native.problem import VOLTAGE_UNIT, Mode, Problem, Samples
from dopf.layers.native.ratings import Ratings
from dopf.layers.native.start import Hint
from dopf.opf.checks import assess, feasibility_tolerance
from dopf.opf.solution import Status
from dopf.pytree import Array, PyTree


class _Round(NamedTuple):
    steps: Any  #: the most that may be taken
    elastic: Any
    tether: Any
    caution: Any  #: the least share of the gap that a step aims to leave


_ROUNDS = (
    _Round(0, False, np.inf, 0.0),  # the target itself, within the devices' limits
    _Round(30, False, np.inf, 0.0),
    _Round(50, True, np.inf, 0.0),
    _Round(100, True, np.inf, 0.1),
    # Huge powers can lead past the nose of the power flow, to voltages that the check never finds.
    _Round(50, True, 0.5, 0.1),
    _Round(50, True, 0.1, 0.1),
)


class Verdict(PyTree):
    """How an attempt ended, per sample."""

    status: Array
    objective: Array
    violation: Array
    stationary: Array  #: whether the iterate meets the optimality conditions
    direct: Array  #: whether the dispatch is the target, put within the devices' limits
    final: Array  #: optimal, or as close to feasible as the search can come
    mode: Mode

    def beats(self, other: "Verdict") -> Array:
        def score(verdict: Verdict) -> Array:
            # The least-violating point gives up a little excess, and must win all the same.
            excess = verdict.violation
            excess = jnp.where(verdict.stationary, 0.9 * excess - feasibility_tolerance(), excess)
            return jnp.where(verdict.status == Status.INFEASIBLE, excess, verdict.objective)

        tied = self.status == other.status
        return (self.status < other.status) | (tied & (score(self) < score(other)))


class Found(PyTree):
    """The best result so far, with the samples on the last axis."""

    steps: Array  #: over all the rounds
    verdict: Verdict
    power: Array  #: (2, devices, samples): what was checked
    iterate: Iterate  #: where it is not stationary, arbitrary numbers that are safe to evaluate


class Search(PyTree):
    """What all the samples share."""

    model: FlowModel
    devices: Devices
    smoothing: Array
    ratings: Ratings

    def problem(self, samples: Samples, mode: Mode) -> Problem:
        network = self.model.network
        return Problem.of(network, self.devices, self.ratings, self.smoothing, samples, mode)

    def chunk(self, count: int) -> int:
        """On a CPU, about as many samples as keep the Newton system in the second-level cache."""
        if jax.default_backend() != "cpu":
            return count
        return min(count, 32 if self.model.network.size <= 100 else 16)

    def layout(self, samples: Samples) -> Found:
        """The shapes and types of a `Found`."""

        def example(search: Search, samples: Samples) -> Found:
            flag = jnp.zeros(samples.conditions.shape, bool)
            number, whole = flag.astype(float), flag.astype("int32")
            mode = Mode(flag, number)
            iterate = start.blank(search.problem(samples, mode))
            power = iterate.point.power[:, : self.devices.size]
            verdict = Verdict(whole, number, number, flag, flag, flag, mode)
            return Found(whole, verdict, power, iterate)

        return jax.eval_shape(example, self, samples)

    def _run(self, samples: Samples, usable: Array, hint: Hint | None) -> Array:
        count, size, layout = len(usable), self.chunk(len(usable)), self.layout(samples)
        table = _Round(*map(jnp.asarray, zip(*_ROUNDS, strict=True)))
        first = 1 if samples.target is None else 0

        def one_round(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            plan = jax.tree.map(lambda column: column[number], table)
            queue, waiting = jnp.argsort(state[1]), jnp.sum(~state[1])

            def one_chunk(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                place = k * size + jnp.arange(size)
                # Spare lanes repeat the last sample, and so its result.
                at = queue[jnp.minimum(place, waiting - 1)]
                own, wanted, advice = jax.tree.map(lambda leaf: leaf[at], (samples, usable, hint))
                new, before = self._attempt(own, wanted, advice, plan), state[0][at].T
                old = unpack(before, layout)
                wins = new.verdict.beats(old.verdict) | (number == first)
                best = jnp.where(wins, pack(new), before)
                # The first number is the steps, which add up whichever wins.
                best = jnp.where(np.arange(len(best))[:, None] == 0, new.steps + old.steps, best)
                closed = new.verdict.final | ~wanted
                return state[0].at[at].set(best.T), state[1].at[at].set(closed)

            return jax.lax.fori_loop(0, -(-waiting // size), one_chunk, state)

        state = jnp.zeros((count, len(jax.eval_shape(pack, layout)))), jnp.zeros(count, bool)
        return jax.lax.fori_loop(first, len(_ROUNDS), one_round, state)[0]

    def _attempt(self, samples: Samples, usable: Array, hint: Hint | None, plan: _Round) -> Found:
        mode = Mode(*(jnp.broadcast_to(x, usable.shape) for x in (plan.elastic, plan.tether)))
        problem = self.problem(samples, mode)
        units, searching, count = problem.units, plan.steps > 0, self.devices.size
        iterate, stationary, steps = interior.minimise(
            problem,
            start.begin(problem, self.model.solver.start, hint),
            usable & searching,
            plan.steps,
            plan.caution,
        )
        power = iterate.point.power[:, :count]
        if problem.objective.target is not None:
            power = jnp.where(searching, power, problem.objective.target)
        limits = self.devices.limits(samples.conditions, samples.state)
        dispatch = Dispatch(*limits.project(power[0].T, power[1].T))
        objective, violation = assess(
            self.model, self.devices, dispatch, samples.conditions, samples.target, samples.state
        )
        power = jnp.stack([dispatch.p.T, dispatch.q.T])
        sound = usable & jnp.isfinite(violation + objective) & units.hold(power)
        solved, tolerance = stationary & (plan.tether == np.inf), feasibility_tolerance()
        optimal = solved | (~searching & (self.smoothing == 0))
        status = jnp.where(optimal, Status.OPTIMAL, Status.FEASIBLE)
        status = jnp.where(violation <= tolerance, status, Status.INFEASIBLE)
        foreseen = violation <= 1.1 * VOLTAGE_UNIT * iterate.point.excess + tolerance
        verdict = Verdict(
            status=jnp.where(sound, status, Status.FAILED).astype("int32"),
            objective=jnp.where(sound, objective, 0.0),
            violation=jnp.where(sound, violation, jnp.inf),
            stationary=sound & stationary,
            direct=sound & ~searching,
            final=sound & ((status == Status.OPTIMAL) | (solved & foreseen)),
            mode=mode,
        )
        numbers = pack(iterate)
        harmless = 1 + np.linspace(0, 1, len(numbers))[:, None]
        iterate = unpack(jnp.where(verdict.stationary, numbers, harmless), iterate)
        return Found(steps, verdict, power, iterate)


@jax.custom_batching.custom_vmap
def search_all(search: Search, samples: Samples, usable: Array, hint: Hint | None) -> Array:
    """A packed `Found` per sample, (samples, numbers). Those not ``usable`` have failed."""
    return search._run(samples, usable, hint)


@search_all.def_vmap
def _(size: int, batched: list, search: Search, *given: Any) -> tuple[Array, bool]:
    """Under `jax.vmap` the new axis joins the samples, so that the search keeps its speed."""

    def spread(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    given = jax.tree.map(spread, given, tuple(batched[1:]))
    if any(jax.tree.leaves(batched[0])):
        searches = jax.tree.map(spread, search, batched[0])
        return jax.lax.map(lambda each: search_all(*each), (searches, *given)), True
    count = given[1].shape[1]
    merged = jax.tree.map(lambda leaf: leaf.reshape(size * count, *leaf.shape[2:]), given)
    return search_all(search, *merged).reshape(size, count, -1), True
