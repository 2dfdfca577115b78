"""Fitting or loading each method's policy, and running it on the test data."""

import collections
import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from dopf import parallel
from dopf.errors import FileError, InputError, NoSolutionError
from dopf.learn.storage import read_policy, save_policy, write_policy
from dopf.methods.base import Job
from dopf.methods.references import references
from dopf.progress import side_by_side
from dopf.runs.folder import RunFolder
from dopf.runs.selection import Selection
from dopf.runs.upgrade import stops_at_failure
from dopf.sim.evaluation import Evaluation, assess
from dopf.sim.policy import Policy
from dopf.sim.timing import decision_timer


@dataclasses.dataclass(frozen=True)
class Trial:
    """One policy of one seed, on the test data."""

    policy: Policy
    evaluation: Evaluation
    timer: Callable[[], dict[str, float]]  #: gives ``decision_ms`` and ``batch_ms``


class Trials:
    """Fits each policy once per seed, whichever thread asks for it first.

    It takes those that ``folder`` holds already, or else all from ``source``.
    """

    def __init__(self, chosen: Selection, folder: RunFolder, source: RunFolder | None) -> None:
        self.chosen, self.folder, self.source = chosen, folder, source
        self.config = chosen.case.config
        self.failed: dict[str, str] = {}  #: the methods that gave no result, with the cause
        self._training: list[tuple[float, float]] = []  #: from when to when
        self._policies: dict[tuple[str, int], Policy] = {}
        self._locks: dict[tuple[str, int], Any] = collections.defaultdict(threading.Lock)

    def run(self, names: Sequence[str]) -> dict[str, list[Trial]]:
        """The trials of each method that does not fail, one per seed."""
        methods, best = self.chosen.methods, references(self.chosen.case)
        # Training and the reference take longest, so they start first.
        order = sorted(names, key=lambda name: (not methods[name].learned, name not in best))
        jobs = [(name, k) for name in order for k in range(self._seeds(name))]

        def alone(name: str) -> bool:
            # Devices must meet each other's collective operations in one order.
            return methods[name].runs_alone(self.chosen.case_for(name)) or parallel.shards() > 1

        shared = [job for job in jobs if not alone(job[0])]
        results = side_by_side([functools.partial(self._attempt, *job) for job in shared])
        done = dict(zip(shared, results, strict=True))
        done |= {job: self._attempt(*job) for job in jobs if job not in shared}
        trials = {
            name: [x for job in jobs if job[0] == name and (x := done[job])] for name in names
        }
        return {name: each for name, each in trials.items() if name not in self.failed}

    @property
    def train_seconds(self) -> float:
        """The time during which anything was being fitted."""
        total, reached = 0.0, -float("inf")
        for start, end in sorted(self._training):
            total, reached = total + max(end - max(start, reached), 0.0), max(reached, end)
        return total

    def _attempt(self, name: str, repeat: int) -> Trial | None:
        try:
            return None if name in self.failed else self._trial(name, repeat)
        except FileError:
            raise
        except (InputError, NoSolutionError) as error:
            if stops_at_failure(self.config):
                raise
            self.failed[name] = str(error)
            return None

    def _trial(self, name: str, repeat: int) -> Trial:
        case, policy = self.chosen.case_for(name), self._fitted(name, repeat)
        label = f"evaluating {self._label(name, repeat)}"
        own = self.chosen.find(name).evaluate(case, policy, label)
        if (whole := self.chosen.case).task is not case.task:
            # What was decided on the Kron reduction is checked at every node of the network.
            scored = assess(whole.task, whole.test, own.dispatch, own.devices)
            own = dataclasses.replace(scored, cost=own.cost, records=own.records, memory=own.memory)
        parallel.once(lambda: self.folder.write_evaluation(name, repeat, whole, own))
        return Trial(policy, own, decision_timer(case.task, policy, case.test, own))

    def _seeds(self, name: str) -> int:
        return self.config.seeds if self.chosen.find(name).seeded else 1

    def _label(self, name: str, repeat: int) -> str:
        several = self._seeds(name) > 1
        return f"{name}, seed {self.config.seed + repeat}" if several else name

    def _fitted(self, name: str, repeat: int) -> Policy:
        key = name, repeat if self._seeds(name) > 1 else 0
        with self._locks[key]:
            if key not in self._policies:
                self._policies[key] = self._fit(*key)
            return self._policies[key]

    def _fit(self, name: str, repeat: int) -> Policy:
        method, case = self.chosen.find(name), self.chosen.case_for(name)
        began, seed = time.monotonic(), self.config.seed + repeat
        policy, stored = method.build(case, seed), self.folder.policy(name, repeat)
        if not method.stores(case):
            return policy
        if parallel.once(lambda: "stored" if stored.exists() else None):
            return read_policy(stored, policy, case.task)[0]
        if self.source is not None:
            policy, code = read_policy(self.source.policy(name, repeat), policy, case.task)
            parallel.once(lambda: write_policy(stored, policy, case.task, code))
            return policy
        others = functools.partial(self._fitted, repeat=repeat)
        job = Job(self._label(name, repeat), seed, self.folder.checkpoint(name, repeat), others)
        policy = method.fit(case, policy, job)
        self._training += [(began, time.monotonic())] if method.seeded else []
        parallel.once(lambda: save_policy(stored, policy, case.task))
        return policy
