"""The tables of a MATPOWER case, from a ``.m`` or a ``.mat`` file."""

import dataclasses
import io
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from dopf.errors import InputError, listing
from dopf.io.files import read_bytes
from dopf.io.matpower.columns import CONSTANTS
from dopf.io.matpower.interpreter import Interpreter
from dopf.io.matpower.syntax import ScriptError, parse
from dopf.io.script_text import read_script
from dopf.pytree import Array, Index


@dataclasses.dataclass(frozen=True)
class Table:
    """Some rows of a matrix, with columns by MATPOWER's names. Missing columns are zero."""

    origin: str
    name: str
    values: Array
    rows: Index  #: the position of each row in the file's matrix
    lines: list[int]  #: the line of each row of the file's matrix, where known

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, column: str) -> Array:
        position = CONSTANTS[column] - 1
        present = position < self.values.shape[1]
        return self.values[:, position].copy() if present else np.zeros(len(self))

    def take(self, keep: Index) -> "Table":
        return dataclasses.replace(self, values=self.values[keep], rows=self.rows[keep])

    def refuse(self, wrong: Index, cause: str, column: str | None = None) -> None:
        """Raise if any row is wrong. ``{}`` in the cause stands for its entry in ``column``."""
        if not wrong.any():
            return
        first, others = self.rows[wrong][0], [str(row + 1) for row in self.rows[wrong][1:]]
        line = f", line {self.lines[first]}" if self.lines else ""
        cause = cause.format(f"{self[column][wrong][0]:.12g}") if column else cause
        also = f" (likewise row {listing(others)})" if others else ""
        raise InputError(f"{self.origin}{line}: {self.name} row {first + 1}: {cause}{also}")


@dataclasses.dataclass(frozen=True)
class Case:
    """The fields of an ``mpc`` struct."""

    origin: str
    fields: dict[str, Any]
    row_lines: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()  #: on the file's text

    def has(self, name: str) -> bool:
        value = self.fields.get(name, ())
        return 0 not in value.shape if hasattr(value, "shape") else value not in ((), {})

    def tables(self) -> list[str]:
        """The names of the fields that hold more than one number or one string."""
        return [
            name
            for name, value in self.fields.items()
            if not name.startswith("_")
            and self.has(name)
            and (isinstance(value, dict | tuple | list) or getattr(value, "size", 1) > 1)
        ]

    def matrix(self, name: str) -> Array:
        if name not in self.fields:
            raise InputError(f"{self.origin}: not a MATPOWER case: it has no '{name}'")
        value = np.atleast_2d(self.fields[name])
        if value.dtype.kind not in "fiub" or value.ndim != 2:
            raise InputError(f"{self.origin}: '{name}' must hold real numbers")
        return value.astype(float)

    def table(self, name: str, columns: int) -> Table:
        """A matrix that must have at least so many columns."""
        values, lines = self.matrix(name), self.row_lines.get(name, [])
        values = values if values.size else np.zeros((0, columns))
        lines = lines if len(lines) == len(values) else []
        if values.shape[1] < columns:
            place = f"{self.origin}, line {lines[0]}" if lines else self.origin
            raise InputError(f"{place}: '{name}' needs {columns} columns, not {values.shape[1]}")
        return Table(self.origin, name, values, np.arange(len(values)), lines)


def load_script(path: Path) -> Case:
    """The case that a ``.m`` file defines."""
    notes: list[str] = []
    text, interpreter = read_script(path, notes), Interpreter()
    if not text:
        raise InputError(f"{path}: the file is empty")
    try:
        outputs, body = parse(text)
        interpreter.run(body)
    except ScriptError as error:
        source = " ".join(text.split("\n")[min(error.line - 1, text.count("\n"))].split())
        shown = source if len(source) <= 60 else source[:57] + "..."
        raise InputError(f"{path}, line {error.line}: cannot read {shown!r}: {error}") from None
    fields = _case_in(interpreter.variables, outputs[0] if outputs else "mpc", path)
    return Case(str(path), fields, interpreter.row_lines, tuple(notes))


def load_binary(path: Path) -> Case:
    """The case that a ``.mat`` file holds."""
    content = read_bytes(path)
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path}: version 7.3 MAT-files are not read; save it with '-v7'")
    try:
        variables = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    except Exception as error:  # SciPy raises many kinds on a damaged file
        raise InputError(f"{path}: not a readable MAT-file: {error}") from None
    return Case(str(path), _case_in(variables, "mpc", path))


def _case_in(variables: dict[str, Any], usual: str, path: Path) -> dict[str, Any]:
    """The struct with the case, or the loose variables of the version 1 format."""
    structs = {key: value for key, value in variables.items() if isinstance(value, dict)}
    cases = [usual] if usual in structs else [key for key in structs if "bus" in structs[key]]
    if len(cases) > 1:
        raise InputError(f"{path}: holds several cases ({listing(cases)}); name one of them 'mpc'")
    return structs[cases[0]] if cases else {"version": "1"} | variables
