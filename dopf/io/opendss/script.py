"""Hands a script to the engine line by line, without the lines that reach outside the circuit.

The engine interprets the language. This module only follows the includes, finds files as Windows
would, and holds back what reports, draws, writes or launches. The engine's own folder is a scratch
folder, so whatever it still writes (traces, meter files) lands there.
"""

import contextlib
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from dopf.errors import InputError, listing
from dopf.io.script_text import read_script

MAX_LINES = 5_000_000
CONTROLS_UNSETTLED = 485  #: the engine's error number

_EDITING = {"new", "edit", "more", "m", "~", "batchedit"}
#: The other commands that shape the circuit or its state. The rest are never run.
_SHAPING = {
    *("select", "enable", "disable", "open", "close", "reset", "next", "sample", "init", "var"),
    *("clear", "clearall", "calcvoltagebases", "setkvbase", "setloadandgenkv", "buildy", "remove"),
    *("allocateloads", "estimate", "capacity", "makebuslist", "reprocessbuses", "makeposseq"),
    *("reduce", "reconductor", "obfuscate", "updatestorage", "_initsnap", "_solvenocontrol"),
    *("_samplecontrols", "_docontrolactions", "_solvedirect", "_solvepflow"),
}
#: Options that name or write files, or start threads, and the mode, which stays a snapshot.
_HELD_OPTIONS = {
    *("editor", "log", "recorder", "querylog", "tracecontrol", "casename", "demandinterval"),
    *("diverbose", "overloadreport", "voltexceptionreport", "showexport", "showreports"),
    *("registryupdate", "dssvisualizationtool", "parallel", "activeactor", "cpu", "mode"),
}
_LIBRARY_PROPERTIES = {"usermodel", "shaftmodel", "dynadll"}
#: The classes that can load a library, with what a sample element of each needs.
_LIBRARY_CLASSES = {
    "generator": "",
    "pvsystem": "",
    "storage": "",
    "capcontrol": "element=capacitor.sample capacitor=sample",
}

_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_WORD = re.compile(rf"\s*(?:(!|//).*|({_QUOTED}|(?:(?!//)[^\s,=!])*)\s*([=,]?))")
_DATA_FILE = re.compile(
    rf"""(?i)(?<![\w.])((?:file|(?:pq)?csv\w*|sng\w*|dbl\w*)\s*=\s*)({_QUOTED}|[^\s,)\]}}"'!]+)"""
)
_POINTS = re.compile(rf"(?i)\b(?:p|po|poi|poin|points?)\s*=\s*({_QUOTED})")
_MAPPING = re.compile(rf"(?i)\b(mem\w*\s*=\s*)(?:{_QUOTED}|\w+)")


class Script:
    """Runs scripts on one engine, and remembers what it held back."""

    def __init__(self, engine: Any, scratch: Path) -> None:
        self.engine, self.scratch, self.folder = engine, scratch, Path()
        about = engine.Executive
        self.commands = [about.Command(i + 1).lower() for i in range(about.NumCommands())]
        self.options = [about.Option(i + 1).lower() for i in range(about.NumOptions())]
        self.skipped: set[str] = set()
        self.modes: set[str] = set()
        #: The base frequency in Hz that the script last gave a circuit that already existed.
        self.late_frequency: float | None = None
        self.points: dict[str, tuple[float, float]] = {}  #: the coordinates of buses
        self._file_notes: list[str] = []
        self._reading: list[Path] = []
        self._data: dict[Path, str] = {}
        self._snapshot, self._count = True, 0
        self._properties = _library_class_properties(engine)

    def run(self, path: Path) -> None:
        """Run a file. Relative names are then looked up beside it, as after ``Compile``."""
        self._reading.append(path.resolve())
        self.folder = path.parent
        for number, line in _statements(read_script(path, self._file_notes)):
            try:
                self._statement(line)
            except (self.engine.DSSException, _LineError) as error:
                raise InputError(f"{path}, line {number}: {engine_message(error)}") from None
        self._reading.pop()

    def run_again(self, path: Path, frequency: float) -> None:
        """Start anew, with a base frequency in Hz that holds from the first line."""
        self.engine.Text.Command("clear")
        self.engine.Text.Command(f"set defaultbasefrequency={frequency!r}")
        self._snapshot, self._count = True, 0
        self.run(path)

    def notes(self) -> Iterator[str]:
        yield from self._file_notes
        if self.skipped:
            yield f"Commands that only report, draw or write were skipped: {_names(self.skipped)}."
        if self.modes:
            yield f"Solves in mode {_names(self.modes)} were skipped; the network is the snapshot."

    def _statement(self, line: str) -> None:
        self._count += 1
        if self._count > MAX_LINES:
            raise _LineError(f"the script and its includes exceed the limit of {MAX_LINES:,} lines")
        words = _words(line)
        name, word, end = next(words, ("", "", 0))
        if name:  # "Line.main.length=2" edits a property
            return self._edit("", line, name)
        if not word:
            return None
        command = _expand(word, self.commands)
        if command in _EDITING:
            target = next(words, ("", "", 0))[1] if command in ("new", "edit", "batchedit") else ""
            self._edit(command, line[end:], target)
        elif command in ("redirect", "compile"):
            self._include(next(words, ("", "", 0))[1], stay=command == "compile")
        elif command in ("set", "solve", "solveall"):
            self._set(words)
            # Unlike Solve, SolveAll is accepted before there is a circuit.
            idle = command == "solveall" and not self.engine.Basic.NumCircuits()
            if command != "set" and self._snapshot and not idle:
                self._solve()
        elif command == "cd":
            self._enter(next(words, ("", "", 0))[1])
        elif command in ("buscoords", "latlongcoords"):
            self._read_points(next(words, ("", "", 0))[1], turned=command == "latlongcoords")
        elif command == "setbusxy":
            given = {name.lower() or k: value for k, (name, value, _) in enumerate(words)}
            self._keep_point([given.get(x, given.get(k, "")) for k, x in enumerate(("bus", *"xy"))])
        elif command in _SHAPING:
            self._snapshot |= command.startswith("clear")
            self.engine.Text.Command(f"{command} {line[end:]}")
        elif command is None:
            raise _LineError(f"{word[:40]!r} is not an OpenDSS command")
        else:
            self.skipped.add(command)
        return None

    def _edit(self, command: str, rest: str, target: str) -> None:
        target = self._value(target)
        if re.search(r"\.\.[/\\]", target):
            raise _LineError(f"the name {target!r} is a path")
        if "." in target and (command or target.count(".") > 1):
            kind = target.partition(".")[0].lower()
        else:
            kind = self.engine.ActiveClass.ActiveClassName().lower()
        if kind in self._properties:
            self._refuse_libraries(
                self._properties[kind], rest, has_target=bool(command and target)
            )
        elif kind == "xycurve":
            rest = _POINTS.sub(_as_arrays, rest)
            first = [name.lower() for name, _, _ in _words(rest)][1:2]
            if command == "new" and first in (["xarray"], ["yarray"]):  # The engine would crash.
                raise _LineError("an XYCurve needs its `npts` before its arrays")
        elif kind == "loadshape":
            # Asked for the values of a memory-mapped shape, the engine answers arbitrary ones.
            rest = _MAPPING.sub(r"\1no", rest)
        self.engine.Text.Command(f"{command} {_DATA_FILE.sub(self._data_file, rest)}")

    def _refuse_libraries(self, known: list[str], rest: str, has_target: bool) -> None:
        position = -1
        for name, value, _ in list(_words(rest))[has_target:]:
            full = _expand(self._value(name).rpartition(".")[2], known) if name else None
            position = known.index(full) if full else position + 1
            wanted = known[position] if position < len(known) else ""
            if wanted in _LIBRARY_PROPERTIES and value.lower() not in ("", "none"):
                raise _LineError(f"dopf does not load the user-written model {value!r}")

    def _data_file(self, match: re.Match[str]) -> str:
        """Give the engine a data file under a plain name in its own folder."""
        path = _locate(self.folder, self._value(_unquoted(match[2])))
        if path is None or not path.is_file():
            return match[0]
        if path not in self._data:
            self._data[path] = f"input-{len(self._data)}.data"
            try:
                (self.scratch / self._data[path]).symlink_to(path.resolve())
            except OSError:
                shutil.copyfile(path, self.scratch / self._data[path])
        return match[1] + self._data[path]

    def _include(self, name: str, stay: bool) -> None:
        name, before = self._value(name), self.folder
        path = _locate(before, name) or _locate(before, f"{name}.dss")
        if path is None or not path.is_file():
            raise _LineError(f"there is no file {name!r} to include")
        if path.resolve() in self._reading or len(self._reading) > 100:
            raise _LineError(f"{name!r} includes itself")
        self.run(path)
        self.folder = path.parent if stay else before

    def _read_points(self, name: str, turned: bool) -> None:
        """Coordinates are only for drawing, so a file or a line that cannot be read is no error."""
        path, text = _locate(self.folder, self._value(name)), ""
        if path is not None and path.is_file():
            with contextlib.suppress(InputError):
                text = read_script(path, [])
        lines = ([value for _, value, _ in _words(line)] for _, line in _statements(text))
        kept = [self._keep_point([*x[:1], *x[2:0:-1]] if turned else x) for x in lines]
        if not any(kept):
            self._file_notes.append(f"No coordinates could be read from {name!r}.")

    def _keep_point(self, words: list[str]) -> bool:
        """From a bus, its x and its y."""
        try:
            bus, x, y = words[:3]
            self.points[bus.lower()] = float(x), float(y)
        except ValueError:
            return False
        return True

    def _enter(self, name: str) -> None:
        # Scripts often name a folder of their author's machine, and only for output.
        folder = _locate(self.folder, self._value(name))
        self.folder = folder if folder is not None and folder.is_dir() else self.folder

    def _set(self, words: Iterator[tuple[str, str, int]]) -> None:
        position = -1
        for name, value, _ in words:
            option = _expand(name, self.options) if name else None
            position = self.options.index(option) if option else position + 1
            if (name and not option) or position >= len(self.options):
                raise _LineError(f"{name or value!r} is not an OpenDSS option")
            option, value = self.options[position], self._value(value)
            if option == "mode":
                self._snapshot = value.lower().startswith("s")
                self.modes |= set() if self._snapshot else {value.lower()}
            elif option == "datapath":
                self._enter(value)
            if option not in _HELD_OPTIONS and option != "datapath":
                self.engine.Text.Command(f"set {option}={_quoted(option, value)}")
            if option.endswith("basefrequency") and self.engine.Basic.NumCircuits():
                self.late_frequency = self.engine.Solution.Frequency()

    def _solve(self) -> None:
        try:
            self.engine.Text.Command("solve")
        except self.engine.DSSException as error:
            # Controls that are still moving get more rounds when the circuit is settled.
            if error.args[0] != CONTROLS_UNSETTLED:
                raise

    def _value(self, word: str) -> str:
        """A word, with a leading script variable replaced."""
        if not word.startswith("@"):
            return word
        variable = re.split(r"[.^]", word)[0]
        self.engine.Text.Command(f"var {variable}")
        return _unquoted(self.engine.Text.Result()) + word[len(variable) :].removeprefix("^")


class _LineError(Exception):
    """A line cannot be run. `Script.run` adds the place."""


def _as_arrays(points: re.Match[str]) -> str:
    """An XYCurve's ``points``, on which the engine crashes, as its ``xarray`` and ``yarray``."""
    values = _unquoted(points[1]).replace(",", " ").split()
    if not values or len(values) % 2 or "=" in points[1]:
        raise _LineError("`points` must list pairs of numbers; give a file as `csvfile`")
    xs, ys = " ".join(values[::2]), " ".join(values[1::2])
    return f"npts={len(values) // 2} xarray=[{xs}] yarray=[{ys}]"


def engine_message(error: Exception) -> str:
    """An engine error on one line."""
    return " ".join(str(error.args[-1]).split())


def _library_class_properties(engine: Any) -> dict[str, list[str]]:
    """Property names in order. The engine only tells them for an element that exists."""
    engine.Text.Command("new circuit.sample")
    engine.Text.Command("new capacitor.sample")
    properties = {}
    for kind, settings in _LIBRARY_CLASSES.items():
        engine.Text.Command(f"new {kind}.sample {settings}")
        properties[kind] = [name.lower() for name in engine.Element.AllPropertyNames()]
    engine.Text.Command("clear")
    return properties


def _names(names: set[str]) -> str:
    return listing(sorted(names), most=20)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines outside block comments, which cover whole lines."""
    commented = False
    for number, raw in enumerate(text.split("\n"), start=1):
        line = raw.replace("\xa0", " ").strip()
        commented |= line.startswith("/*")
        if line and not commented:
            yield number, line
        commented &= "*/" not in line


def _quoted(option: str, value: str) -> str:
    """A value as one word. The engine can read a quoted number once, and some options need more."""
    if re.fullmatch(r"[\w.+-]+", value):
        return value
    for opening, closing in '""', "''", "[]":
        if closing not in value:
            return opening + value + closing
    raise _LineError(f"cannot read the value of {option}")


def _words(line: str) -> Iterator[tuple[str, str, int]]:
    """The name (or ""), the value and the end of each ``name=value`` or bare value."""
    name = ""
    for match in _WORD.finditer(line):
        if match[1] or not match[0].strip():
            break
        if match[3] == "=" and not name:
            name = _unquoted(match[2]) or "="
        else:
            yield name, _unquoted(match[2]), match.end()
            name = ""
    if name:
        yield name, "", len(line)


def _unquoted(word: str) -> str:
    closing = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}.get(word[:1])
    return word[1:].removesuffix(closing) if closing else word


def _expand(word: str, known: Sequence[str]) -> str | None:
    """The name that a word abbreviates: as in the engine, the first that it begins."""
    word = word.lower()
    return word if word in known else next((name for name in known if name.startswith(word)), None)


def _locate(folder: Path, name: str) -> Path | None:
    """The file that Windows would find: either slash, and any letter case."""
    path = folder
    try:
        for part in Path(name.strip().replace("\\", "/")).parts:
            if not (path / part).exists():
                part = next(n for n in sorted(os.listdir(path)) if n.lower() == part.lower())  # noqa: PTH208
            path /= part
    except (OSError, StopIteration):
        return None
    return path
