"""What an agent does alone: answer a price for the rows, and say how its answer moves them."""

import jax
import jax.numpy as jnp

from dopf.devices import Dispatch
from dopf.layers.consensus import local
from dopf.opf.coupled import CoupledProblem
from dopf.pytree import Array, PyTree


class Choice(PyTree):
    """Every agent's own variables, the paper's x."""

    rows: Array  #: (steps, rows), the operator's
    p: Array  #: (devices, steps) MW
    q: Array  #: (generators, steps) Mvar

    @classmethod
    def zero(cls, problem: CoupledProblem) -> "Choice":
        coupling = problem.coupling
        shapes = coupling.offset.shape, coupling.slopes_p.shape[:2], coupling.slopes_q.shape[:2]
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


class Agents(PyTree):
    """The agents' problems, stacked. Nothing here mixes one agent's data with another's.

    Agent ``i`` minimises its cost plus ``multipliers . c + stiffness . c^2 / 2``, where ``c`` is
    its contribution to the rows. The operator's is ``offset - rows``, and a device's is its slopes
    times its set-points. The contributions sum to zero in a solution.
    """

    problem: CoupledProblem
    stiffness: Array  #: (agents, 1, rows)
    #: (agents, steps, rows): the coupling's ``slopes_p``, with zeros for the operator.
    effect: Array
    low: Array  #: (steps, rows)
    high: Array
    curvature: Choice
    cross: Array  #: (generators, steps), between active and reactive power
    slope: Choice

    @classmethod
    def of(cls, problem: CoupledProblem, stiffness: Array = 0.0) -> "Agents":
        coupling, weights, count = problem.coupling, problem.weights, problem.generators
        stiffness = jnp.broadcast_to(stiffness, (len(problem.agents), 1, len(problem.low)))
        own, others = stiffness[0], stiffness[1:]
        active, reactive = weights.generation * problem.plants.polynomial
        voltage = 2 * weights.voltage * problem.rows.each(1.0, 0, 0, 0)[None]
        tariff = jnp.outer(problem.price * problem.unit_energy, problem.rows.each(0, 0, 1.0, 0))
        square = jnp.concatenate([active[2], weights.degradation * problem.stays.wear])
        curvature = Choice(
            voltage + own,
            2 * square + (others * coupling.slopes_p**2).sum(-1),
            2 * reactive[2] + (others[:count] * coupling.slopes_q**2).sum(-1),
        )
        cross = (others[:count] * coupling.slopes_p[:count] * coupling.slopes_q).sum(-1)
        slope = Choice(
            weights.energy * tariff - voltage * weights.reference - own * coupling.offset,
            jnp.concatenate([active[1], jnp.zeros_like(problem.stays.wear)]),
            reactive[1],
        )
        low, high = _bounds(problem, curvature.rows > 0)
        effect = jnp.pad(coupling.slopes_p, ((1, 0), (0, 0), (0, 0)))
        return cls(problem, stiffness, effect, low, high, curvature, cross, slope)

    @property
    def sizes(self) -> Array:
        """(agents,): the widest range of a device's set-points, and 1 for the operator."""
        limits = self.problem.plants.limits
        plants = jnp.maximum(limits.p_max - limits.p_min, limits.q_max - limits.q_min)
        return jnp.append(1.0, jnp.concatenate([plants, self.problem.stays.most]).max(-1))

    def choose(self, multipliers: Array) -> Choice:
        """Each agent's best answer to its own estimate, (agents, steps, rows)."""
        problem, curvature, count = self.problem, self.curvature, self.problem.generators
        coupling, pull = problem.coupling, multipliers[0] - self.slope.rows
        bent = curvature.rows > 0
        rows = jnp.where(bent, pull / jnp.where(bent, curvature.rows, 1.0), jnp.sign(pull) * 1e30)
        rows = jnp.where(bent | (pull != 0), rows, coupling.offset)
        rows = jnp.where(rows < self.low, self.low, jnp.where(rows > self.high, self.high, rows))
        slope_p = self.slope.p + _priced(multipliers, self.effect)[1:]
        slope_q = self.slope.q + _priced(multipliers[1 : 1 + count], coupling.slopes_q)
        p, q = slope_p[:count], slope_q
        if count:
            both = jnp.stack([curvature.p[:count], curvature.q])
            p, q = local.generate(problem.plants.limits, both, self.cross, jnp.stack([p, q]))
        if count < len(slope_p):
            drawn = local.charge(problem.stays, curvature.p[count:], -slope_p[count:])
            p = jnp.concatenate([p, -drawn])
        return Choice(rows, p, q)

    def ascend(self, multipliers: Array, choice: Choice, step: Array) -> Array:
        """Each estimate plus ``step`` times the agent's contribution."""
        coupling, count = self.problem.coupling, self.problem.generators
        step = jnp.broadcast_to(step, self.stiffness.shape)
        moved = multipliers + step * self.effect * jnp.pad(choice.p, ((1, 0), (0, 0)))[..., None]
        rest = jnp.concatenate(
            [(coupling.offset - choice.rows)[None], coupling.slopes_q * choice.q[..., None]]
        )
        head = moved[: 1 + count] + step[: 1 + count] * rest
        return jax.lax.dynamic_update_slice(moved, head, (0, 0, 0))


def _priced(multipliers: Array, slopes: Array) -> Array:
    return jnp.einsum("atr,atr->at", multipliers, slopes, precision="highest")


def _bounds(problem: CoupledProblem, bent: Array) -> tuple[Array, Array]:
    """The operator's limits. A row with a linear cost needs some, and gets ones out of reach."""
    offset, reach = problem.coupling.offset, jnp.where(bent, jnp.inf, problem.reach)
    low, high = problem.low[None], problem.high[None]
    return (
        jnp.where(jnp.isfinite(low), low, jnp.minimum(offset, high) - reach),
        jnp.where(jnp.isfinite(high), high, jnp.maximum(offset, low) + reach),
    )
