"""A finished run."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from dopf.cases.case import Case
from dopf.cases.reader import read_case
from dopf.errors import InputError, listing, reopening
from dopf.learn.storage import read_policy
from dopf.report.table import as_frame, as_text
from dopf.runs.edits import OLD_WEIGHTS, code_of, edit_notes
from dopf.runs.folder import RunFolder
from dopf.runs.selection import own_methods, select
from dopf.runs.upgrade import as_begun
from dopf.sim.policy import Policy
from dopf.sim.task import Task


@dataclasses.dataclass(frozen=True, repr=False)
class Run:
    """A finished run. Printing it gives the comparison table and the verdict."""

    folder: Path
    results: dict[str, Any]  #: the content of results.json

    def __repr__(self) -> str:
        return f"{as_text(self.results)}\n\nReport: {RunFolder(self.folder).report}"

    @property
    def table(self) -> pd.DataFrame:
        """A row per policy and a column per metric. ``attrs["skipped"]`` has the other methods."""
        frame = as_frame(self.results["policies"])
        frame.attrs = {"skipped": self.results.get("skipped", {}), "notes": self.results["notes"]}
        return frame

    @reopening()
    def load(
        self, name: str, settings: Mapping[str, Any] | None = None, *, seed: int | None = None
    ) -> tuple[Task, Policy]:
        """The run's task, and one of its policies as it was fitted; by default the first seed's.

        The task is on the network's Kron reduction if the policy was fitted on that.
        With ``jax_enable_x64`` on, its outputs are exactly those of the run.
        """
        return self._load(name, settings, seed)[1:]

    @reopening()
    def export(self, name: str, out: str | os.PathLike[str] | None = None) -> list[Path]:
        """Write a policy's dispatch, and any inverter curves, for OpenDSS, as ``dopf export`` does.

        ``out`` is a new folder, by default ``export/<name>`` in the run's. Returns the files.
        """
        from dopf.runs.export import export_policy

        folder = RunFolder(self.folder)
        with jax.enable_x64(True):
            case, _, policy = self._load(name)
            if changed := {"network", "devices", "data.test"} & {*folder.changed_inputs(case)}:
                raise InputError(
                    f"{self.folder}: {listing(sorted(changed))} is not what the run read; export "
                    "from a new evaluation of it"
                )
            target = self.folder / "export" / name if out is None else Path(out)
            return export_policy(case, name, policy, folder.read_dispatch(name, case), target)

    def _load(
        self, name: str, settings: Mapping[str, Any] | None = None, seed: int | None = None
    ) -> tuple[Case, Task, Policy]:
        """The case on the whole network, the task that a policy was fitted on, and that policy."""
        folder = RunFolder(self.folder)
        if name not in (names := list(self.results["policies"])):
            raise InputError(f"{self.folder}: no policy '{name}'; there are {listing(names)}")
        config = folder.read_config(settings)
        # No code of a user's is imported but this policy's.
        own = {
            key: policy
            for key, policy in config.policies.items()
            if f"{name}-".startswith(f"{key}-")
        }
        config = config.model_copy(update={"policies": own})
        case = as_begun(read_case(config, training=False), config, folder, training=False)
        chosen = select(case, own_methods(config), [name])
        if name in chosen.skipped:
            raise InputError(f"{self.folder}: '{name}' does not apply: {chosen.skipped[name]}")
        method, repeat = chosen.methods[name], 0 if seed is None else seed - config.seed
        if not 0 <= repeat < (config.seeds if method.seeded else 1):
            raise InputError(f"{self.folder}: '{name}' was not fitted with the seed {seed}")
        case = chosen.case_for(name)
        policy = method.build(case, config.seed + repeat)
        if method.stores(case):
            policy = read_policy(folder.policy(name, repeat), policy, case.task)[0]
        if (then := folder.code()) and (own or method.learned):
            edit_notes(then, code_of(case.config), self.folder, OLD_WEIGHTS)
        return chosen.case, case.task, policy


def open_run(folder: str | os.PathLike[str]) -> Run:
    """A finished run, from its folder."""
    return Run(Path(folder), RunFolder(Path(folder)).read_results())
