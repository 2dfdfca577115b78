"""Random trajectories from a data set, with the stressed rows drawn more often."""

import dataclasses
import functools

import numpy as np

from dopf.devices import Conditions
from dopf.policies.uncontrolled import own_choice
from dopf.pytree import Array, Index
from dopf.sim.batches import in_batches, score
from dopf.sim.columns import PRICE
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task

#: At least this share of the trajectories starts where the uncontrolled grid breaks a limit.
_STRESSED = 0.6
_STRETCHES = 4096
#: Steps between independent samples: the chance of each kind, and its spread as a share of all.
_CHANCES, _REACHES = (0.2, 0.798, 0.002), (0.0, 0.002, 0.1)


@dataclasses.dataclass(frozen=True, eq=False)
class Sampler:
    """A series gives consecutive rows, and holds the last one where an episode ends.

    Data in whole episodes gives those, whatever length is asked for.

    Independent samples are ranked along their main direction of variation. A trajectory then
    holds its sample, steps to one of nearly the same rank or, rarely, jumps to a distant one.
    """

    data: Dataset
    order: Index  #: the rows by time, or by rank
    chance: Array  #: of a start at each place in that order
    stressed: float  #: the share of the rows on which the uncontrolled grid breaks a limit
    by_rows: bool = False  #: whether the jitter knows nothing of prices and episodes

    @classmethod
    def of(cls, task: Task, data: Dataset) -> "Sampler":
        order = np.arange(len(data)) if data.timed else _ranking(data.values)
        probes = data.spread(_STRETCHES)

        def broken(rows: Index) -> Index:
            conditions = data[order[probes[rows]]]
            return (
                np.asarray(score(task, own_choice(task, conditions), conditions).max_violation) > 0
            )

        stressed = np.interp(np.arange(len(data)), probes, in_batches(broken, len(probes))) > 0
        share, chance = stressed.mean(), np.ones(len(data))
        if 0 < share < _STRESSED:
            chance = np.where(stressed, _STRESSED / share, (1 - _STRESSED) / (1 - share))
        return cls(data, order, chance / chance.sum(), float(share))

    @functools.cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.chance)

    @functools.cached_property
    def scatter(self) -> Array:
        """Each load column's spread about the data's main direction of variation.

        One shift holds for a whole episode, so of episodes it is the spread of their means.
        """
        data, values = self.data, self.data.values
        if not self.by_rows:
            values = _without_price(data)
            values = values[data.episodes].mean(axis=1) if data.episodic else values
        centred = values - values.mean(axis=0)
        direction = _main_direction(centred)
        spread = (centred - np.outer(centred @ direction, direction)).std(axis=0)
        return np.where(np.isin(np.arange(len(spread)), data.gathers[2].column), 0.0, spread)

    def conditions(self, rng: np.random.Generator, rows: Index, jitter: float) -> Conditions:
        """The rows, with each trajectory's loads shifted by ``jitter`` times their `scatter`.

        With any jitter, a day also gets the EV sessions of a random other one. A policy would
        otherwise learn from a day's loads and prices which vehicles are yet to come.
        """
        data = self.data
        shift = jitter * self.scatter * rng.normal(size=(len(rows), 1, len(self.scatter)))
        found, sessions = data.shifted(rows, shift), [x for x in data.signals if x[:3] == "ev_"]
        if self.by_rows or not (jitter and sessions and data.episodic):
            return found
        other = rng.choice(data.episodes, len(rows))
        return found.replace(signals=found.signals | {x: data.signals[x][other] for x in sessions})

    def fixed(self, count: int, length: int) -> tuple[Index, Array]:
        """Every episode, or else trajectories that are the same at each call."""
        if self.data.episodic:
            return self.data.episodes, np.ones((len(self.data.episodes), 1))
        return self(np.random.default_rng(0), count, length)

    def __call__(self, rng: np.random.Generator, count: int, length: int) -> tuple[Index, Array]:
        """Rows (count, length), and weights (count, 1) that make their mean the data's."""
        size, episode = len(self.order), self.data.episode
        if self.data.episodic:
            return rng.choice(self.data.episodes, count), np.ones((count, 1))
        # One start per stratum, which steadies a batch's mean.
        strata = (np.arange(count) + rng.random(count)) / count
        first = np.minimum(np.searchsorted(self._cumulative, strata), size - 1)[:, None]
        weights = 1 / (size * self.chance[first])
        if self.data.timed:
            last = np.searchsorted(episode, episode[first], side="right") - 1
            return np.minimum(first + np.arange(length), last), weights
        reach = rng.choice(np.ceil(size * np.array(_REACHES)), (count, length), p=_CHANCES)
        moves = np.round(reach * rng.normal(size=reach.shape)) * (np.arange(length) > 0)
        rank = (first + np.cumsum(moves, axis=1).astype(int)) % (2 * size)
        return self.order[np.minimum(rank, 2 * size - 1 - rank)], weights


def in_stretches(task: Task, data: Dataset, longer_than: int = 0) -> Dataset:
    """Whole episodes of more than so many steps as a plain series, unless a device has a memory.

    Trajectories are then short stretches of them, most of which start where a limit is at risk.
    """
    free = task.devices.initial_state() is None and not task.acts_ahead
    long = data.episodic and data.episodes.shape[1] > longer_than
    return dataclasses.replace(data, episodic=False) if free and long else data


def _without_price(data: Dataset) -> Array:
    """The values with zeros for a price, whose large numbers would be the main direction."""
    values = data.values.copy()
    values[:, [k for k, name in enumerate(data.columns) if name == PRICE]] = 0
    return values


def _main_direction(centred: Array) -> Array:
    if not centred.any():
        return np.zeros(centred.shape[1])
    direction = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    return direction * np.sign(direction.sum() or 1)


def _ranking(values: Array) -> Index:
    centred = values - values.mean(axis=0)
    return np.argsort(centred @ _main_direction(centred), kind="stable")
