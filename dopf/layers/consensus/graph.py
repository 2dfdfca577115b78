"""Who can talk to whom, iteration by iteration."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from dopf.errors import InputError, listing
from dopf.pytree import Array, Index, PyTree, static

#: Up to this many links per agent, gathering from a padded table is faster than scattering.
_FEW = 6


class AgentGraph(PyTree):
    """Sets of two-way links that take turns. Each link also fails at random, in both directions.

    Make one for `negotiate` with `of` or `alternating`, from a `CoupledProblem`'s ``agents``.
    """

    agents: tuple[str, ...] = static()
    ends: Index = static()  #: (links, 2)
    schedule: Index = static()  #: (period, links): which links each turn has
    loss: Array  #: the chance that a link fails in an iteration
    seed: Array

    @classmethod
    def of(
        cls,
        agents: Sequence[str],
        turns: Sequence[Sequence[Sequence[str]]],
        *,
        loss: float = 0.0,
        seed: int = 0,
    ) -> "AgentGraph":
        """From one list of links per turn, each link a pair of agents' names.

        The turns together must connect all the agents, though no single one has to. ``loss`` is
        the chance that a link fails in an iteration, and ``seed`` draws the failures.
        """
        if not 0 <= loss < 1:
            raise InputError(f"the loss of links must be at least 0 and below 1, not {loss}")
        place = {name: index for index, name in enumerate(agents)}
        if len(place) < len(agents):
            twice = sorted({name for name in agents if list(agents).count(name) > 1})
            raise InputError(f"more than one agent is named {listing(twice)}")
        sets = [
            {_link(pair, place, f"turn {turn}, link {k}") for k, pair in enumerate(links, 1)}
            for turn, links in enumerate(turns, 1)
        ]
        links = sorted(set().union(*sets))
        ends = np.array(links, int).reshape(-1, 2)
        _refuse_isolated(agents, ends)
        schedule = np.array([[link in turn for link in links] for turn in sets])
        return cls(tuple(agents), ends, schedule, np.float64(loss), np.uint32(seed))

    @classmethod
    def alternating(
        cls, agents: Sequence[str], *, loss: float = 0.0, seed: int = 0
    ) -> "AgentGraph":
        """The paper's two sets of links, which take turns.

        Each has every other link of a ring, and pairs the agents off at random besides. So an
        agent has at most two neighbours at a time, and the ways across the graph are short.
        ``loss`` is as in `of`, and ``seed`` draws the pairs too.
        """
        rng, count = np.random.default_rng(seed), len(agents)
        turns = []
        for first in range(2):
            ring = [(k, (k + 1) % count) for k in range(first, count - count % 2, 2)]
            pairs = rng.permutation(count)[: count - count % 2].reshape(-1, 2)
            turns.append([(agents[one], agents[other]) for one, other in [*ring, *pairs]])
        return cls.of(agents, turns, loss=loss, seed=seed)

    @property
    def period(self) -> int:
        return len(self.schedule)

    @property
    def window(self) -> Array:
        """The iterations in which a link works at least once: surely, or 999 times in 1,000."""
        tries = jnp.log(1e-3) / jnp.log(jnp.maximum(self.loss, 1e-4))
        return self.period * jnp.ceil(tries).astype(int)

    @functools.cached_property
    def traffic(self) -> Array:
        """What each link carries if every agent sends one unit to the first, as current does."""
        links, count = np.arange(len(self.ends)).repeat(2), len(self.agents)
        signs = np.tile([1.0, -1.0], len(self.ends))
        incidence = sparse.csc_array((signs, (links, self.ends.ravel())))[:, 1:]
        potential = linalg.spsolve(sparse.csc_array(incidence.T @ incidence), np.ones(count - 1))
        return np.abs(incidence @ np.atleast_1d(potential))

    def working(self, iteration: Array) -> Array:
        """Which links carry messages in an iteration."""
        key = jax.random.fold_in(jax.random.key(self.seed), iteration)
        spared = jax.random.uniform(key, (len(self.ends),), jnp.float32) >= self.loss
        return jnp.asarray(self.schedule)[iteration % self.period] & spared

    def mixing(self, iteration: Array) -> Array:
        """The weight that both ends of each link give to the other's message, the paper's a.

        They are Metropolis weights of the turn, and an agent keeps what its working links leave.
        That makes the matrix doubly stochastic, whichever links fail.
        """
        degrees = np.array([self.total(turn) for turn in self.schedule])
        weights = 1 / (1 + degrees[:, self.ends].max(axis=-1))
        return self.working(iteration) * jnp.asarray(weights)[iteration % self.period]

    def total(self, values: Array) -> Array:
        """Per agent, the sum of one number for each of its links."""
        return np.bincount(self.ends.ravel(), np.repeat(values, 2), len(self.agents))

    def mix(self, weights: Array, messages: Array) -> Array:
        """Each agent's own message (agents, ...), moved towards its neighbours' by `mixing`."""
        link, side = self._ports()
        weights = jnp.append(weights, 0.0)
        if link.shape[1] > _FEW:
            one, other = self.ends.T
            pull = _along(weights[:-1], messages) * (messages[other] - messages[one])
            return messages.at[one].add(pull).at[other].add(-pull)
        neighbour = np.append(self.ends, [[0, 0]], axis=0)[link, 1 - side]
        return messages + sum(
            _along(weights[link[:, k]], messages) * (messages[neighbour[:, k]] - messages)
            for k in range(link.shape[1])
        )

    def collect(self, weights: Array, values: Array) -> Array:
        """Per agent, the weighted sum of ``values`` (links, 2, ...) at its own end of each link."""
        link, side = self._ports()
        flat = values.reshape(-1, *values.shape[2:])
        if link.shape[1] > _FEW:
            weighted = _along(jnp.repeat(weights, 2), flat) * flat
            return jax.ops.segment_sum(weighted, self.ends.ravel(), len(self.agents))
        weights, place = jnp.append(weights, 0.0), (2 * link + side) % len(flat)
        return sum(
            _along(weights[link[:, k]], flat) * flat[place[:, k]] for k in range(link.shape[1])
        )

    def _ports(self) -> tuple[Index, Index]:
        """Each agent's links and its end of them, (agents, most). Padding is one link too far."""
        owner = self.ends.ravel()
        order = np.argsort(owner, kind="stable")
        rank = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
        table = np.full((len(self.agents), rank.max() + 1), len(owner))
        table[owner[order], rank] = order
        return np.divmod(table, 2)


def _along(weights: Array, like: Array) -> Array:
    return weights.reshape(-1, *[1] * (like.ndim - 1))


def _link(pair: Sequence[str], place: dict[str, int], where: str) -> tuple[int, int]:
    if isinstance(pair, str) or len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"{where}: {pair!r} is not a pair of two agents")
    for name in pair:
        if name not in place:
            raise InputError(f"{where}: no agent is named {name!r}; there are {listing([*place])}")
    return min(map(place.__getitem__, pair)), max(map(place.__getitem__, pair))


def _refuse_isolated(agents: Sequence[str], ends: Index) -> None:
    if len(agents) < 2:
        raise InputError("a graph needs at least two agents")
    matrix = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (len(agents), len(agents)))
    parts, part = csgraph.connected_components(matrix, directed=False)
    if parts > 1:
        largest = part == np.bincount(part).argmax()
        isolated = [agents[k] for k in np.flatnonzero(~largest).tolist()]
        joined = [name for name in agents if name not in isolated]
        raise InputError(
            "the graph is never jointly connected: no path leads from "
            f"{listing(isolated, 30)} to {listing(joined, 3)}"
        )
