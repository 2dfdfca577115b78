"""What an agent does alone: answer a price for the rows, and say how its answer moves them."""

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Dispatch
from dopf.grid import Limits
from dopf.layers.consensus import local
from dopf.layers.consensus.splitting import COPIES, Splitting, linked_devices
from dopf.opf.coupled import CoupledProblem, sizes
from dopf.pytree import Array, PyTree


def reactive_devices(problem: CoupledProblem) -> int:
    """How many of the first devices choose a reactive power: all but the paper's chargers."""
    return int(problem.generates.sum()) if problem.paper else len(problem.generates)


def slopes(problem: CoupledProblem) -> tuple[Array, Array]:
    """The coupling's, per MW and per Mvar: (devices, steps, rows), (`reactive_devices`, ...)."""
    active, reactive = jnp.transpose(problem.coupling.slopes, (2, 3, 0, 1))
    return active, reactive[: reactive_devices(problem)]


def row_scales(problem: CoupledProblem) -> Array:
    """(rows,): equal shares of a penalty, from the slopes. The operator announces them."""
    problem, rows = jax.lax.stop_gradient(problem), problem.rows
    size = jnp.mean(jnp.concatenate(slopes(problem)) ** 2, axis=(0, 1))
    if len(rows.directions):
        pairs = rows.rows("rating").reshape(-1, 2)
        size = size.at[pairs].set(size[pairs].mean(1, keepdims=True))
    # A row that the devices barely move is not blown up beyond a share of the others of its kind.
    kind = np.where(rows.kinds == "source_q", "source_p", rows.kinds)
    usual = jnp.where(kind[:, None] == kind, size, 0.0).max(-1)
    unit = 1.0 if problem.paper else problem.typical_curvature / 100
    return unit / (len(size) * jnp.maximum(size, 0.03 * usual + 1e-12))


class Choice(PyTree):
    """Every agent's own variables, the paper's x."""

    rows: Array  #: (steps, rows), the operator's
    p: Array  #: (devices, steps) MW
    q: Array  #: (`reactive_devices`, steps) Mvar

    @classmethod
    def zero(cls, problem: CoupledProblem) -> "Choice":
        steps, rows, _, devices = problem.coupling.slopes.shape
        shapes = (steps, rows), (devices, steps), (reactive_devices(problem), steps)
        return cls(*map(jnp.zeros, shapes))

    @property
    def dispatch(self) -> Dispatch:
        return Dispatch(self.p.T, jnp.zeros_like(self.p).at[: len(self.q)].set(self.q).T)

    def towards(self, other: "Choice", share: Array) -> "Choice":
        """Moved by one share of the way for each agent."""
        shares = Choice(share[0], share[1:, None], share[1 : 1 + len(self.q), None])
        return jax.tree.map(lambda a, b, share: a + share * (b - a), self, other, shares)

    def distance(self, other: "Choice") -> Array:
        """Per agent, the largest difference in one of its variables."""
        rows, p, q = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.abs(a - b), self, other))
        return jnp.append(rows.max(), p.max(-1).at[: len(q)].max(q.max(-1)))


def no_copies(problem: CoupledProblem) -> Array:
    """The anchors of a `Splitting` at the start."""
    return jnp.zeros((COPIES, len(problem.price), len(linked_devices(problem))))


class Agents(PyTree):
    """The agents' problems, stacked. Nothing here mixes one agent's data with another's.

    Agent ``i`` minimises its cost plus ``multipliers . c + stiffness . c^2 / 2``, where ``c`` is
    its contribution to the rows. The operator's is ``offset - rows``, and a device's is its slopes
    times its set-points. The contributions sum to zero in a solution.
    """

    problem: CoupledProblem
    stiffness: Array  #: (agents, 1, rows)
    scales: Array  #: of the subgradient's step in each row
    effect: Array  #: (agents, steps, rows): the slopes per MW, with zeros for the operator
    effect_q: Array  #: (`reactive_devices`, steps, rows)
    low: Array  #: (steps, rows)
    high: Array
    limits: Limits  #: (`reactive_devices`, steps)
    stays: local.Stays | None  #: of the other devices
    splitting: Splitting | None
    curvature: Choice
    cross: Array  #: between active and reactive power
    slope: Choice

    @classmethod
    def of(cls, problem: CoupledProblem, stiffness: Array = 0.0) -> "Agents":
        (by_p, by_q), count = slopes(problem), reactive_devices(problem)
        stiffness = jnp.broadcast_to(stiffness, (len(problem.agents), 1, by_p.shape[-1]))
        own, others = stiffness[0], stiffness[1:]
        operator, devices = problem.parabolas()
        linear, square = devices.swapaxes(-1, -2)
        held, split = (others * by_p**2).sum(-1), None
        if len(linked := linked_devices(problem)):
            usual = problem.typical_curvature * sizes(problem.dynamics).mean()
            firm = jnp.where(held.any(), held.mean(1), usual / sizes(problem.dynamics))
            split = Splitting.of(problem, firm + 1e-3 * problem.typical_curvature)
            held = held.at[linked].add(split.firmness[0].T)
        curvature = Choice(
            2 * operator[1] + own,
            2 * square[0] + held,
            2 * square[1, :count] + (others[:count] * by_q**2).sum(-1),
        )
        cross = (others[:count] * by_p[:count] * by_q).sum(-1)
        slope = Choice(operator[0] - own * problem.coupling.offset, linear[0], linear[1, :count])
        limits = jax.tree.map(lambda x: x.swapaxes(0, 1)[:count], problem.dynamics.limits)
        stays = local.Stays.of(problem.dynamics, count) if count < len(by_p) else None
        effect = jnp.pad(by_p, ((1, 0), (0, 0), (0, 0)))
        bounds = _bounds(problem, curvature.rows > 0)
        parts = *bounds, limits, stays, split, curvature, cross, slope
        scales = 1.0 if problem.paper else row_scales(problem)
        return cls(problem, stiffness, scales, effect, by_q, *parts)

    @property
    def sizes(self) -> Array:
        """(agents,): the scale of a device's set-points, and 1 for the operator."""
        if not self.problem.paper:
            return jnp.append(1.0, sizes(self.problem.dynamics))
        limits = self.problem.dynamics.limits
        span = jnp.maximum(limits.p_max - limits.p_min, limits.q_max - limits.q_min)
        return jnp.append(1.0, span.max(0))

    def choose(self, multipliers: Array, copies: Array) -> tuple[Choice, Array]:
        """Each agent's answer to its own estimate, (agents, steps, rows), and its next copies."""
        curvature, count, split = self.curvature, len(self.effect_q), self.splitting
        slope_p = self.slope.p + _priced(multipliers, self.effect)[1:]
        slope_q = self.slope.q + _priced(multipliers[1 : 1 + count], self.effect_q)
        if split is not None:
            slope_p = slope_p.at[split.devices].add(-(split.firmness[0] * copies[0]).T)
        p, q = slope_p[:count], slope_q
        if count:
            both = jnp.stack([curvature.p[:count], curvature.q])
            given = self.limits, both, self.cross, jnp.stack([p, q])
            cost, weights = self.problem.dynamics.cost_q, self.problem.device_weights[:, None]
            cost = jax.tree.map(lambda x: (weights * x)[:count], cost)
            kinked = cost.slopes.shape[1] > 1
            p, q = local.generate_on_segments(cost, *given) if kinked else local.generate(*given)
        if self.stays is not None:
            drawn = local.charge(self.stays, curvature.p[count:], -slope_p[count:])
            p = jnp.concatenate([p, -drawn])
        if split is not None:
            copies = split.advance(copies, p[split.devices].T)
        return Choice(self._rows(multipliers[0] - self.slope.rows), p, q), copies

    def _rows(self, pull: Array) -> Array:
        """The operator's answer."""
        problem, curvature, quantities = self.problem, self.curvature.rows, self.problem.rows
        bent, source = curvature > 0, slice(-2 * quantities.sources, None)

        def least(pull: Array) -> Array:
            rows = jnp.where(bent, pull / jnp.where(bent, curvature, 1.0), jnp.sign(pull) * 1e30)
            return jnp.where(bent | (pull != 0), rows, problem.coupling.offset)

        rows = least(pull)
        if problem.source_cost.slopes.shape[1] > 1:
            cost = jax.tree.map(lambda x: problem.weights.energy * x, problem.source_cost)
            supply = local.on_segments(cost, lambda x: least(pull.at[:, source].add(-x))[:, source])
            rows = rows.at[:, source].set(supply)
        rows = local.clip(rows, self.low, self.high)
        if not len(quantities.directions) or not len(ratings := quantities.rows("rating")):
            return rows
        # The two components of a branch's flow have one curvature, and lie in a disc.
        rated = slice(ratings[0], ratings[-1] + 1)
        length = jnp.sqrt(jnp.sum(pull[:, rated].reshape(len(pull), -1, 2) ** 2, -1) + 1e-30)
        least_bend = jnp.repeat(length, 2, axis=1) / self.high[:, rated]
        return rows.at[:, rated].set(pull[:, rated] / jnp.maximum(curvature[:, rated], least_bend))

    def ascend(self, multipliers: Array, choice: Choice, step: Array) -> Array:
        """Each estimate plus ``step`` times the agent's contribution."""
        offset, count = self.problem.coupling.offset, len(self.effect_q)
        step = jnp.broadcast_to(step, self.stiffness.shape)
        moved = multipliers + step * self.effect * jnp.pad(choice.p, ((1, 0), (0, 0)))[..., None]
        rest = jnp.concatenate([(offset - choice.rows)[None], self.effect_q * choice.q[..., None]])
        head = moved[: 1 + count] + step[: 1 + count] * rest
        return jax.lax.dynamic_update_slice(moved, head, (0, 0, 0))


def _priced(multipliers: Array, slopes: Array) -> Array:
    return jnp.einsum("atr,atr->at", multipliers, slopes, precision="highest")


def _bounds(problem: CoupledProblem, bent: Array) -> tuple[Array, Array]:
    """The operator's limits. A row with a linear cost needs some, and gets ones out of reach."""
    offset, reach = problem.coupling.offset, jnp.where(bent, jnp.inf, problem.reach)
    low, high = problem.rows.lower[None], problem.rows.upper[None]
    return (
        jnp.where(jnp.isfinite(low), low, jnp.minimum(offset, high) - reach),
        jnp.where(jnp.isfinite(high), high, jnp.maximum(offset, low) + reach),
    )
