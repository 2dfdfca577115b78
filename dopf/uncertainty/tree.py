"""A few weighted scenarios in place of many sampled trajectories."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.cluster import hierarchy

from dopf.pytree import Array, Index


@dataclasses.dataclass(frozen=True)
class ScenarioTree:
    """Futures with their probabilities. Scenarios share a branch for as long as they are equal."""

    outcomes: Any  #: a pytree of arrays (scenarios, steps, ...)
    probability: Array

    @classmethod
    def by_ward(cls, samples: Any, features: Array, scenarios: int) -> "ScenarioTree":
        """The centroids of Ward's clusters of ``samples``, a pytree of (samples, steps, ...).

        Distances are those between the ``features`` (samples, ...). Samples that are all alike
        give fewer scenarios than asked for.
        """
        count = len(features)
        label = np.zeros(count, int)
        if min(scenarios, count) > 1:
            merges = hierarchy.linkage(np.reshape(features, (count, -1)), "ward")
            label = hierarchy.fcluster(merges, scenarios, "maxclust")
        member = np.unique(label)[:, None] == label
        share = member / member.sum(axis=1, keepdims=True)
        centroids = jax.tree.map(lambda leaf: np.tensordot(share, leaf, 1), samples)
        return cls(centroids, member.mean(axis=1))

    def decisions(self) -> Index:
        """(scenarios, steps): the number of the decision that is taken ahead of each outcome.

        Scenarios share a decision if they were equal at every earlier step, so all share the first.
        """
        leaves = jax.tree.leaves(self.outcomes)
        flat = np.concatenate([np.reshape(x, (*x.shape[:2], -1)) for x in leaves], axis=-1)
        scenarios, steps = flat.shape[:2]
        alike = np.logical_and.accumulate((flat[:, None] == flat).all(axis=-1), axis=-1)
        leader = np.pad(alike.argmax(axis=1)[:, :-1], ((0, 0), (1, 0)))
        label = np.arange(steps) * scenarios + leader
        return np.unique(label, return_inverse=True)[1].reshape(scenarios, steps)
