"""A few weighted scenarios in place of many sampled trajectories."""

import dataclasses
from typing import Any

import jax
import numpy as np
from scipy.cluster import hierarchy

from dopf.devices import Conditions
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

    @classmethod
    def of_conditions(cls, samples: Conditions, scenarios: int) -> "ScenarioTree":
        """Sampled conditions (samples, steps) as they are, or clustered if they are too many.

        Loads, availabilities and prices count alike in the distance. Vehicles cannot be averaged,
        so each scenario has those of one sample.
        """
        if (count := samples.shape[0]) <= scenarios:
            return cls(samples, np.full(count, 1 / count))
        parts: Any = (
            samples.load_p,
            samples.availability,
            samples.signals.get("price", samples.load_p),
        )
        scaled = [x / (np.sqrt(np.var(x, axis=0).sum()) + 1e-9) for x in parts]
        tree = cls.by_ward(samples, np.concatenate(scaled, axis=-1), scenarios)
        drawn = samples[: len(tree.probability)].signals
        signals = drawn | {k: x for k, x in tree.outcomes.signals.items() if k == "price"}
        return cls(tree.outcomes.replace(signals=signals), tree.probability)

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
