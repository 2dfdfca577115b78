"""The run folder. docs/runs.md describes its format."""

import contextlib
import dataclasses
import datetime
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import tomli_w

from dopf.cases.case import Case
from dopf.devices import Dispatch
from dopf.errors import InputError, listing, warn_of
from dopf.io.export import write_csv
from dopf.io.files import read_text
from dopf.learn.archives import FORMAT, fill, read_archive, save_tree, write_atomically
from dopf.methods.settings import Config
from dopf.report.steps import dispatch_table, step_table
from dopf.runs.config import load_config
from dopf.sim.evaluation import Evaluation

RUNS = Path("runs")
#: In inputs.json, the edition of the rules by which files are read and resampled. Release 9b0875a
#: wrote none.
_READING = {"reading": 2}
#: Of an `Evaluation`: what is stored as JSON beside its arrays, and what is not stored.
_DESCRIBED, _TRANSIENT = ("episodes", "hours", "limits"), ("records", "memory")


@dataclasses.dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def fresh(cls, name: str) -> "RunFolder":
        """Make a new folder under ``runs``. Runs that start together get one each."""
        stem, count = f"{name}-{datetime.datetime.now():%Y%m%d-%H%M%S}", 1
        while True:
            path = RUNS / (stem if count == 1 else f"{stem}-{count}")
            try:
                RUNS.mkdir(exist_ok=True)
                with contextlib.suppress(FileExistsError):
                    path.mkdir()
                    return cls(path)
            except OSError as error:
                raise InputError(
                    f"{path}: cannot be made: {error.strerror}; choose --out"
                ) from None
            count += 1

    @classmethod
    def latest(cls, name: str) -> "RunFolder":
        """The newest unfinished run of a config under ``runs``."""
        found = [cls(path.parent) for path in sorted(RUNS.glob(f"{name}-[0-9]*/config.toml"))]
        if not (unfinished := [folder for folder in found if not folder.finished]):
            raise InputError(
                f"{RUNS}: no unfinished run of '{name}' to resume; name one with --out"
            )
        return unfinished[-1]

    @property
    def config(self) -> Path:
        return self.path / "config.toml"

    @property
    def inputs(self) -> Path:
        return self.path / "inputs.json"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def results(self) -> Path:
        return self.path / "results.json"

    @property
    def finished(self) -> bool:
        """The results are written last."""
        return self.results.is_file()

    def read_config(self, settings: Mapping[str, Any] | None = None) -> Config:
        """As it was stored, whatever has become of the built-in configs since."""
        return load_config(self.config, settings, whole=True)

    def policy(self, name: str, repeat: int = 0) -> Path:
        return self.path / "policies" / _file(name, repeat)

    def checkpoint(self, name: str, repeat: int = 0) -> Path:
        return self.path / "training" / _file(name, repeat)

    def evaluation(self, name: str, repeat: int = 0) -> Path:
        return self.path / "evaluations" / _file(name, repeat)

    def history(self, name: str) -> list[dict[str, float]]:
        path = self.checkpoint(name).with_suffix(".jsonl")
        return [_json(line, path) for line in read_text(path).splitlines()] if path.exists() else []

    def check_unused(self) -> None:
        """Refuse anything but a new or empty folder."""
        try:
            held = list(self.path.iterdir()) if self.path.exists() else []
        except OSError as error:
            raise InputError(f"{self.path}: cannot be a run folder: {error.strerror}") from None
        # A partial file is all that a run leaves if it is killed before its config is written.
        if any(not path.match(".*.partial") for path in held):
            resumable = self.config.exists() and not self.finished
            hint = "continue it with --resume, or choose" if resumable else "choose"
            raise InputError(
                f"{self.path}: already exists, and is never overwritten; {hint} another --out"
            )

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs out, where the system has locks. A lock ends with its process."""
        with contextlib.ExitStack() as stack:
            try:
                import fcntl

                self.path.mkdir(parents=True, exist_ok=True)
                descriptor = os.open(self.path, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{self.path}: another process is running in it") from None
            except (ImportError, OSError):
                pass
            yield

    def begin(self, case: Case, config: dict[str, Any]) -> None:
        self.check_unused()
        self.write_config(config)
        self._record_inputs(case)

    def write_config(self, config: dict[str, Any]) -> None:
        write_atomically(self.config, tomli_w.dumps(config))

    def _record_inputs(self, case: Case) -> None:
        write_atomically(self.inputs, json.dumps(case.digests() | _READING, indent=2))

    def changed_inputs(self, case: Case) -> list[str]:
        """The parts of a case that are not what the run was begun with."""
        before = _json(read_text(self.inputs), self.inputs)
        return [key for key, digest in case.digests().items() if before.get(key) != digest]

    @property
    def of_first_release(self) -> bool:
        """Whether the run was begun by release 9b0875a, which misread some files."""
        return self.inputs.exists() and "reading" not in _json(read_text(self.inputs), self.inputs)

    def check_inputs(self, case: Case, unfinished: bool) -> None:
        """Make sure that the run was begun with these files."""
        if not self.inputs.exists():
            self._record_inputs(case)
        if not (changed := self.changed_inputs(case)):
            return
        cause = f"the content of {listing(changed)} has changed"
        if self.of_first_release:
            cause += ", or this release corrects how the one that began the run read it"
            if not unfinished:
                warn_of([f"{self.path}: {cause}. These are the results of the earlier data."])
                return
            cause += "; finish it with that release, or choose another --out"
        raise InputError(f"{self.path}: cannot resume: {cause}")

    def code(self) -> dict[str, str]:
        """The fingerprints of the user's code that the run used, by config key, if it has any."""
        path = self.path / "code.json"
        return _json(read_text(path), path) if path.exists() else {}

    def record_code(self, code: dict[str, str]) -> None:
        """Store fingerprints, but for those of code that has already left weights in the folder."""

        def used(key: str) -> bool:
            if not key.startswith("policies."):
                return any(self.path.glob("training/*.npz"))
            name = key.removeprefix("policies.").removesuffix(".class")
            return self.policy(name).exists() or self.checkpoint(name).exists()

        if fresh := {k: x for k, x in code.items() if not used(k)}:
            write_atomically(self.path / "code.json", json.dumps(self.code() | fresh, indent=2))

    def read_results(self) -> dict[str, Any]:
        if not self.config.is_file():
            cause = "has no config.toml, so it is not a run folder"
            raise InputError(f"{self.path}: {cause if self.path.exists() else 'no such folder'}")
        if not self.finished:
            raise InputError(
                f"{self.path}: is not finished; continue a run with --resume, or evaluate again"
            )
        results = _json(read_text(self.results), self.results)
        if results.get("format") != FORMAT:
            raise InputError(
                f"{self.results}: has format {results.get('format')}; this dopf reads {FORMAT}"
            )
        return results

    def write_evaluation(self, name: str, repeat: int, case: Case, own: Evaluation) -> None:
        """Its arrays, from which a later method's gap and the figures follow, and its tables."""
        arrays = {key: x for key, x in vars(own).items() if key not in _DESCRIBED + _TRANSIENT}
        about = {key: getattr(own, key) for key in _DESCRIBED}
        save_tree(self.evaluation(name, repeat), arrays, about)
        if repeat == 0:
            self.write_table(f"dispatch/{name}.csv", dispatch_table(case, own))
            self.write_table(f"steps/{name}.csv", step_table(case, own))

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        write_atomically(self.path / name, lambda partial: write_csv(table, partial))

    def read_dispatch(self, name: str, case: Case) -> Dispatch:
        """A policy's set-points on the test data, (rows, devices)."""
        path, shape = self.path / "dispatch" / f"{name}.csv", (len(case.test), -1)
        try:
            table = pd.read_csv(path, usecols=["p_mw", "q_mvar"], float_precision="round_trip")
            return Dispatch(*(table[key].to_numpy(float).reshape(shape) for key in table))
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: cannot be read ({error})") from None

    def read_evaluation(self, name: str, repeat: int, case: Case) -> Evaluation | None:
        """None unless the folder holds all of it."""
        if not (path := self.evaluation(name, repeat)).exists():
            return None
        arrays, about = read_archive(path)
        if not about.keys() >= set(_DESCRIBED):
            return None
        like = jax.tree.map(
            lambda leaf: np.zeros((len(case.test), *np.shape(leaf))),
            {
                "dispatch": Dispatch(*np.zeros((2, case.task.devices.size))),
                "devices": case.task.devices.initial_state(),
            },
        )
        own = {field.name for field in dataclasses.fields(Evaluation)} - like.keys()
        measures = {key: arrays.pop(key) for key in own & arrays.keys()}
        described = {key: about[key] for key in _DESCRIBED}
        return Evaluation(**measures, **fill(like, arrays, path), **described)


def _file(name: str, repeat: int) -> str:
    return f"{name}.{repeat}.npz" if repeat else f"{name}.npz"


def _json(text: str, path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}: the file is damaged ({error})") from None
