"""Works out the values that a case file assigns. Nothing in the file is ever run as code."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dopf.io.matpower.columns import CONSTANTS, INDEX_FUNCTIONS
from dopf.io.matpower.syntax import Node, ScriptError
from dopf.pytree import Array

MAX_CELLS = 50_000_000

_NAMED = {"pi": np.pi, "true": True, "false": False, "eps": np.finfo(float).eps}
_NAMED |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_UNARY: dict[str, Callable[[Array], Array]] = {
    "+": lambda value: value,
    "-": lambda value: -1.0 * value,
    "~": np.logical_not,
    "!": np.logical_not,
    "'": np.transpose,
}
_BINARY: dict[str, Callable[[Array, Array], Array]] = {
    symbol: function
    for symbols, function in {
        "+": np.add,
        "-": np.subtract,
        "* .*": np.multiply,
        "/ ./": np.divide,
        "^ .^": np.power,
        "==": np.equal,
        "~= !=": np.not_equal,
        "<": np.less,
        "<=": np.less_equal,
        ">": np.greater,
        ">=": np.greater_equal,
        "& &&": np.logical_and,
        "| ||": np.logical_or,
    }.items()
    for symbol in symbols.split()
}
_ELEMENTWISE = "sqrt abs sign exp log log10 sin cos tan asin acos atan floor ceil isinf isnan"


def _bounded(*shape: float) -> tuple[int, ...]:
    if not math.prod(shape) <= MAX_CELLS:
        raise ValueError(f"a matrix may have at most {MAX_CELLS:,} cells")
    return tuple(int(length) for length in shape)


def _filled(value: float, *sizes: Array) -> Array:
    shape = np.hstack(sizes).ravel()
    return np.full(_bounded(shape[0], shape[-1]), value)


def _size(value: Array, axis: Array = None) -> Array:
    return value.shape if axis is None else value.shape[_positions(axis, 2).item()]


def _find(value: Array) -> Array:
    found = np.flatnonzero(value.T)[:, None] + 1.0
    return found.T if len(value) == 1 else found


_FUNCTIONS: dict[str, Callable[..., Array]] = {
    **{name: lambda value, name=name: getattr(np, name)(value) for name in _ELEMENTWISE.split()},
    "find": _find,
    "size": _size,
    "zeros": lambda *sizes: _filled(0.0, *sizes),
    "ones": lambda *sizes: _filled(1.0, *sizes),
}


def _positions(index: Array, length: float) -> Array:
    """Zero-based positions from a one-based or logical index."""
    flat = index.ravel(order="F")
    wanted = np.flatnonzero(flat) + 1 if flat.dtype == bool else flat
    wrong = ~((wanted >= 1) & (wanted <= length) & (wanted == np.floor(wanted)))
    if wrong.any():
        raise ValueError(f"the index {wanted[wrong][0]:g} is outside the matrix")
    return wanted.astype(int) - 1


def _binary(symbol: str, left: Array, right: Array) -> Array:
    scalar = {"*": 1 in (left.size, right.size), "/": right.size == 1}
    if not scalar.get(symbol, symbol != "^" or left.size == right.size == 1):
        raise ValueError(f"'{symbol}' on matrices is not supported, only '.{symbol}'")
    _bounded(*np.broadcast_shapes(left.shape, right.shape))
    return _BINARY[symbol](left.astype(float), right.astype(float))


@contextmanager
def _blame(node: Node) -> Iterator[None]:
    """Put the node's line on whatever goes wrong inside."""
    try:
        with np.errstate(divide="ignore", over="ignore", under="ignore", invalid="raise"):
            yield
    except FloatingPointError:
        raise ScriptError(node.line, "the result is not a real number") from None
    except RecursionError:
        raise ScriptError(node.line, "it is nested too deeply") from None
    except (ValueError, MemoryError) as error:
        cause = "the sizes do not agree" if "broadcast" in str(error) else str(error)
        raise ScriptError(node.line, cause) from None


class Interpreter:
    """Holds the variables: matrices as 2-D arrays, structs as dicts, text and cell arrays."""

    def __init__(self) -> None:
        self.variables: dict[str, Any] = {}
        #: The line of each row of the matrices that were written out, by variable or field.
        self.row_lines: dict[str, list[int]] = {}

    def run(self, node: Node) -> bool:
        """Carry out a statement, and say whether to go on to the next."""
        with _blame(node):
            match node.kind:
                case "block":
                    return all(self.run(statement) for statement in node.parts)
                case "if":
                    condition = self.number(node.parts[0])
                    return self.run(node.parts[1 if condition.size and condition.all() else 2])
                case "define_constants":
                    self.variables |= {key: np.array([[n]], float) for key, n in CONSTANTS.items()}
                case "assign":
                    self.assign(*node.parts)
        return node.kind != "return"

    def assign(self, target: Node, source: Node) -> None:
        if target.kind == "matrix":
            self.name_columns(target, source)
        elif target.kind != "call":
            self.store(target, self.value(source))
            self.row_lines[target.value] = [row.line for row in source.parts]
        elif source.kind == "matrix" and not source.parts:
            self.delete(target.parts[0], target.parts[1:])
        else:
            self.overwrite(target.parts[0], target.parts[1:], self.number(source))

    def name_columns(self, target: Node, source: Node) -> None:
        """``[PQ, PV, ...] = idx_bus`` and its like."""
        function = source.parts[0] if source.kind == "call" and len(source.parts) == 1 else source
        numbers = INDEX_FUNCTIONS.get(function.value, []) if function.kind == "name" else []
        names = [cell for row in target.parts for cell in row.parts]
        if not 0 < len(names) <= len(numbers):
            raise ValueError(f"a list of names can only take {', '.join(INDEX_FUNCTIONS)}")
        for name, number in zip(names, numbers, strict=False):
            self.store(name, np.array([[number]], float))

    def store(self, target: Node, value: Any) -> None:
        """Bind a variable or a field. Values are replaced, never changed, so copies stay apart."""
        if target.kind == "name":
            self.variables[target.value] = value
        elif target.kind == "field":
            self.store(target.parts[0], self.struct(target.parts[0]) | {target.value: value})
        else:
            raise ValueError("the left side cannot be assigned to")

    def struct(self, node: Node) -> dict[str, Any]:
        """The struct that a name or a field holds; an empty one if it is not set."""
        if node.kind not in ("name", "field"):
            raise ValueError("arrays of structs are not supported")
        owner = self.variables if node.kind == "name" else self.struct(node.parts[0])
        found = owner.get(node.value, {})
        if not isinstance(found, dict):
            raise ValueError(f"'{node.value}' is not a struct")
        return found

    def overwrite(self, target: Node, indices: tuple[Node, ...], value: Array) -> None:
        old = self.number(target)
        rows, columns = self.cells(old, indices, grow=True)
        shape = np.maximum(old.shape, [rows.max(initial=-1) + 1, columns.max(initial=-1) + 1])
        new = np.zeros(_bounded(*shape))
        new[: old.shape[0], : old.shape[1]] = old
        slot = np.broadcast_shapes(rows.shape, columns.shape)
        if value.size != 1 and [n for n in slot if n != 1] != [n for n in value.shape if n != 1]:
            raise ValueError("the sizes do not agree")
        new[rows, columns] = value if value.size == 1 else value.reshape(slot)
        self.store(target, new)

    def delete(self, target: Node, indices: tuple[Node, ...]) -> None:
        kinds = [index.kind for index in indices]
        if len(kinds) != 2 or "all" not in kinds:
            raise ValueError("only whole rows or columns can be deleted")
        old, axis = self.number(target), 0 if kinds[1] == "all" else 1
        self.store(target, np.delete(old, self.cells(old, indices)[axis].ravel(), axis))
        self.row_lines.pop(target.value, None)

    def cells(self, matrix: Array, indices: tuple[Node, ...], grow: bool = False) -> Array:
        """The rows and the columns that a subscript picks, ready for NumPy's indexing."""
        if len(indices) not in (1, 2):
            raise ValueError("a matrix takes one or two indices")
        lengths = matrix.shape if len(indices) == 2 else (matrix.size,)
        picked, outer = [], self.variables
        for index, length in zip(indices, lengths, strict=True):
            self.variables = outer | {"end": np.array([[length]], float)}
            most = MAX_CELLS if grow and len(indices) == 2 else length
            whole = index.kind == "all"
            picked.append(np.arange(length) if whole else _positions(self.number(index), most))
        self.variables = outer
        _bounded(*map(len, picked))
        if len(picked) == 2:
            return np.ix_(*picked)
        as_row = len(matrix) == 1 and indices[0].kind != "all"
        return np.unravel_index(
            picked[0][None] if as_row else picked[0][:, None], matrix.shape, "F"
        )

    def number(self, node: Node) -> Array:
        value = self.value(node)
        if not isinstance(value, np.ndarray):
            raise ScriptError(node.line, "a number or a matrix is needed here")
        return value

    def value(self, node: Node) -> Any:
        if node.kind == "literal":
            return node.value
        with _blame(node):
            match node.kind:
                case "name" if node.value in self.variables:
                    return self.variables[node.value]
                case "name" if node.value in _NAMED:
                    return np.array([[_NAMED[node.value]]])
                case "field" if node.value in self.struct(node.parts[0]):
                    return self.struct(node.parts[0])[node.value]
                case "unary":
                    return _UNARY[node.value](self.number(node.parts[0]))
                case "binary":
                    return _binary(node.value, *map(self.number, node.parts))
                case "range":
                    return self.range(*(self.number(part).item() for part in node.parts))
                case "call":
                    return self.call(node.parts[0], node.parts[1:])
                case "row" | "matrix":
                    return self.join(node.parts, axis=int(node.kind == "row"))
            raise ValueError(f"'{node.value or ':'}' is not a known variable or function")

    def range(self, first: float, *rest: float) -> Array:
        step = rest[0] if len(rest) == 2 else 1.0
        count = max(np.floor((rest[-1] - first) / step + 1e-10) + 1, 0) if step else 0
        return first + step * np.arange(*_bounded(count), dtype=float)[None]

    def call(self, callee: Node, arguments: tuple[Node, ...]) -> Array:
        if callee.kind == "name" and callee.value in _FUNCTIONS.keys() - self.variables.keys():
            try:
                return np.atleast_2d(_FUNCTIONS[callee.value](*map(self.number, arguments)))
            except TypeError:
                raise ValueError(f"'{callee.value}' does not take these arguments") from None
        matrix = self.number(callee)
        return matrix[self.cells(matrix, arguments)]

    def join(self, parts: tuple[Node, ...], axis: int) -> Array:
        blocks = [(part, block) for part in parts if (block := self.number(part)).size]
        if not blocks:
            return np.zeros((0, 0))
        _bounded(sum(block.size for _, block in blocks))
        usual = Counter(block.shape[1 - axis] for _, block in blocks).most_common(1)[0][0]
        for part, block in blocks:
            if (found := block.shape[1 - axis]) != usual:
                unit = "rows" if axis else "columns"
                raise ScriptError(part.line, f"it has {found} {unit} where others have {usual}")
        return np.concatenate([block for _, block in blocks], axis)
