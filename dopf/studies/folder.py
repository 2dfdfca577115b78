"""The run folder. docs/runs.md describes its format."""

import contextlib
import dataclasses
import datetime
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from dopf.devices import Dispatch
from dopf.errors import InputError, listing, warn_of
from dopf.io.export import write_csv
from dopf.io.files import read_text
from dopf.learn.archives import FORMAT, write_atomically
from dopf.studies.case import Case
from dopf.studies.config import load_config
from dopf.studies.schema import Config

RUNS = Path("runs")
#: In inputs.json, the edition of the rules by which files are read and resampled. Release 9b0875a
#: wrote none.
_READING = {"reading": 2}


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

    def begin(self, case: Case) -> None:
        self.check_unused()
        write_atomically(self.config, tomli_w.dumps(case.config.plain()))
        self._record_inputs(case)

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

    def resume(self, case: Case) -> None:
        """Make sure that the run was begun with this config and these files."""
        if not self.config.exists():
            self.begin(case)
        then, now = (dict(_flat(c.plain())) for c in (self.read_config(), case.config))
        if changed := sorted(key for key in then | now if then.get(key) != now.get(key)):
            changes = [f"{key} was {then.get(key)!r} and is {now.get(key)!r}" for key in changed]
            raise InputError(
                f"{self.config}: cannot resume with a changed config: {listing(changes, 4)}"
            )
        if not self.inputs.exists():
            self._record_inputs(case)
        if not (changed := self.changed_inputs(case)):
            return
        cause = f"the content of {listing(changed)} has changed"
        if self.of_first_release:
            cause += ", or this release corrects how the one that began the run read it"
            if self.finished:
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

        if not self.finished and (fresh := {k: x for k, x in code.items() if not used(k)}):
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

    def write_dispatch(self, name: str, case: Case, dispatch: Dispatch) -> None:
        devices, episode = case.task.devices, case.test.episode
        step = np.arange(len(episode)) - np.searchsorted(episode, episode)
        buses = [case.task.network.node_names[node] for node in devices.node]
        columns = {
            "episode": np.repeat(episode, devices.size),
            "step": np.repeat(step if case.test.timed else case.test.index, devices.size),
            "device": np.tile(devices.names, len(episode)),
            "bus": np.tile(buses, len(episode)),
            "p_mw": dispatch.p.ravel(),
            "q_mvar": dispatch.q.ravel(),
        }
        path = self.path / "dispatch" / f"{name}.csv"
        write_atomically(path, lambda partial: write_csv(pd.DataFrame(columns), partial))


def _file(name: str, repeat: int) -> str:
    return f"{name}.{repeat}.npz" if repeat else f"{name}.npz"


def _json(text: str, path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}: the file is damaged ({error})") from None


def _flat(tree: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if not isinstance(tree, dict):
        yield prefix[:-1], tree
        return
    for key, value in tree.items():
        yield from _flat(value, f"{prefix}{key}.")
