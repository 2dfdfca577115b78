"""Training's state on disk, from which it goes on to the same result."""

import contextlib
import json
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from dopf import parallel
from dopf.errors import FileError, InputError, NoSolutionError
from dopf.learn.archives import fill, read_archive, save_tree, with_policy_named, write_atomically
from dopf.learn.storage import check_feeder, feeder_of
from dopf.sim.task import Task

Record = dict[str, float]
#: The seconds between two writes of the state.
_INTERVAL = 2.0


def stored_settings(path: str | os.PathLike[str] | None) -> list[Any]:
    """Those of the checkpoint at ``path``, if there is one that can be read."""
    with contextlib.suppress(InputError):
        return read_archive(Path(path))[1].get("settings", []) if path else []
    return []


class Checkpoint:
    """An ``.npz`` file, with the history beside it as ``.jsonl``. Without a path it keeps nothing.

    It belongs to ``settings``, which are JSON values, and to the first task within ``fixed``.
    """

    def __init__(
        self, path: str | os.PathLike[str] | None, settings: Sequence[Any], fixed: Any
    ) -> None:
        self.path, self._written = None if path is None else Path(path), -_INTERVAL
        self._about = {"settings": json.loads(json.dumps(settings))}
        parts = jax.tree.leaves(fixed, lambda part: isinstance(part, Task))
        if self.path and (tasks := [part for part in parts if isinstance(part, Task)]):
            self._about["feeder"] = feeder_of(tasks[0])

    def restore(self, start: Any) -> tuple[Any, list[Record]]:
        """The stored state and history, or else ``start`` and none."""
        if self.path is None or not self.path.exists():
            return start, []
        try:
            arrays, about = read_archive(self.path)
        except InputError as error:
            raise FileError(f"{error}; move it away to train this policy anew") from None
        if "feeder" in about and "feeder" in self._about:
            check_feeder(self.path, about["feeder"], self._about["feeder"])
        if about.get("settings") != self._about["settings"]:
            raise InputError(
                f"{self.path}: this checkpoint is from training with other settings or data"
            )
        return fill(start, with_policy_named(arrays, start), self.path), about["history"]

    def keep(self, state: Any, history: list[Record], last: bool) -> None:
        """Write the history, and the state if it is the ``last`` or the stored one is old."""
        if (path := self.path) is None or not history:
            return

        def write() -> None:
            lines = "".join(json.dumps(record) + "\n" for record in history)
            write_atomically(path.with_suffix(".jsonl"), lines)
            if last or time.monotonic() > self._written + _INTERVAL:
                save_tree(path, state, self._about | {"history": history})
                self._written = time.monotonic()

        parallel.once(write)

    def divergence(self, label: str, step: int, cause: str) -> NoSolutionError:
        message = f"{label} diverged before step {step}: {cause}."
        message += " A new run at a lower learning rate may help."
        if self.path and self.path.exists():
            message += f" The last good checkpoint is {self.path}, which load_policy reads."
        return NoSolutionError(message)
