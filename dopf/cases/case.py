"""A task with its training, validation and test data."""

import dataclasses
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from dopf.cases.reserve import with_reserve
from dopf.errors import InputError, listing, warn_of
from dopf.io.series import builtin_series
from dopf.pytree import digest
from dopf.sim.columns import PROFILE
from dopf.sim.dataset import Dataset, check_task
from dopf.sim.overlap import shared_rows
from dopf.sim.task import Task

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Case:
    """What is to be controlled: a task with its data. Get one from `load_case` or `Case.of`.

    Where nothing is to be trained, all three periods are the test data.
    """

    config: Any  #: resolved: its paths are absolute, and placed devices are listed
    task: Task
    train: Dataset
    validation: Dataset
    test: Dataset
    notes: tuple[str, ...]
    _shared: dict[Hashable, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(
        cls, task: Task, train: Dataset, test: Dataset, validation: Dataset | None = None
    ) -> "Case":
        """A case of your own making. Without ``validation``, training gives up a fifth.

        Batteries with a ``target_price`` get their reserve from the training days.
        """
        check_task(task)
        periods = {"train": train, "test": test, "validation": validation}
        periods = {name: data for name, data in periods.items() if data is not None}
        if wrong := [name for name, data in periods.items() if not isinstance(data, Dataset)]:
            raise InputError(f"{listing(wrong)} must be a Dataset, such as Dataset.of(task, frame)")
        case = cls.of_periods(None, task, periods)  # type: ignore[arg-type]
        return dataclasses.replace(case, task=with_reserve(task, [case.train, case.validation]))

    @classmethod
    def of_periods(
        cls, config: Any, task: Task, periods: dict[str, Dataset], notes: Sequence[str] = ()
    ) -> "Case":
        """From the periods that were read, by name, with warnings where they overlap."""
        data, notes = dict(periods), [*notes, *task.network.notes]
        for note in dict.fromkeys(note for period in data.values() for note in period.notes):
            names = [name for name, period in data.items() if note in period.notes]
            notes.append(f"{' and '.join(names).capitalize()} data: {note}")
        if "train" not in data:
            return cls(config, task, data["test"], data["test"], data["test"], tuple(notes))
        for known, new in ("train", "test"), ("validation", "test"), ("train", "validation"):
            if known in data and new in data:
                notes += compare_periods(data[known], data[new], known, new)
        if "validation" not in data:
            data["train"], data["validation"] = data["train"].split()
        return cls(config, task, data["train"], data["validation"], data["test"], tuple(notes))

    def digests(self) -> dict[str, str]:
        """Fingerprints of what was read, to notice when a file has changed."""
        periods = {"train": self.train, "validation": self.validation, "test": self.test}
        found = {"network": digest(self.task.network), "devices": digest(self.task.devices)}
        return found | {f"data.{name}": data.digest() for name, data in periods.items()}

    def noting(self, notes: Sequence[str]) -> "Case":
        return self._alike(notes=(*self.notes, *notes))

    def with_config(self, config: Any) -> "Case":
        """The same case with other settings of the methods."""
        return self._alike(config=config)

    def _alike(self, **changes: Any) -> "Case":
        """A copy with the same task and data, which goes on sharing the methods' work."""
        other = dataclasses.replace(self, **changes)
        vars(other)["_shared"] = self._shared
        return other

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """What several methods need, such as labels, made once by whichever thread asks first."""
        lock, made = self._shared.setdefault(key, (threading.Lock(), []))
        with lock:
            if not made:
                made.append(make())
        return made[0]


def compare_periods(known: Dataset, new: Dataset, first: str, second: str) -> list[str]:
    """Warn of the columns that only one of two periods has, and the rows that both have."""
    doubts = []
    for one, other, has, lacks in (known, new, first, second), (new, known, second, first):
        theirs = {name.casefold() for name in other.columns}
        # Multipliers under quite other names stand in for each other.
        ours = {name.casefold() for name in one.columns if PROFILE.fullmatch(name)}
        if not ours & theirs and any(map(PROFILE.fullmatch, theirs)):
            theirs |= ours
        if only := [name for name in one.columns if name.casefold() not in theirs]:
            doubts.append(
                f"data.{has} has the column {listing(only)} and data.{lacks} does not, so the two "
                "periods state different problems."
            )
    warn_of(doubts)
    if not (shared := shared_rows(known, new)):
        return doubts
    overlap = (
        f"{new.origin}: {second.capitalize()} rows also occur in the "
        f"{'training' if first == 'train' else first} data, so the "
        f"{'results are' if second == 'test' else 'validation is'} optimistic: {shared:,} "
        f"{second} rows are in data.{first} too."
    )
    # SimBench's wind repeats some of its days. That is worth a note, but is no user's mistake.
    builtin = known.origin == new.origin and new.origin in builtin_series()
    if builtin and known.step == new.step and not new.index.isin(known.index).any():
        return [*doubts, f"{overlap} The series repeats them at other times."]
    return doubts + warn_of([overlap])
