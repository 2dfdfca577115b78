"""A net from pandapower's JSON, as tables and numbers only.

pandapower's own loader imports and calls whatever classes a file names. This one never does:
controllers and other objects stay the plain dictionaries that they are in the file.
"""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from dopf.errors import InputError, require
from dopf.grid.validation import check_size
from dopf.io.files import read_text

_SETTINGS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version", "user_pf_options")


def load_json(path: Path) -> Any:
    """The net that ``pandapower.to_json`` wrote."""
    content = _parsed(read_text(path), str(path))
    if isinstance(content, dict) and content.get("_class") == "pandapowerNet":
        content = _parsed(content.get("_object"), str(path))
    if not isinstance(content, dict) or not _is_table(content.get("bus")):
        raise InputError(f"{path}: not a pandapower net: it has no 'bus' table")
    pandapower = require("pandapower", "pandapower", f"{path}: reading a pandapower net")
    net = pandapower.create_empty_network(add_stdtypes=False)
    for name, value in content.items():
        if name in _SETTINGS:
            net[name] = _plain(value)
        elif _is_table(value) and not name.startswith(("res_", "_")) and "geodata" not in name:
            net[name] = _table(value, f"{path}: table '{name}'")
    check_size(len(net.bus), str(path))
    if "format_version" not in content:
        net["format_version"] = net["version"]
    try:
        pandapower.convert_format(net)
    except Exception as error:  # whatever a damaged table makes pandas raise
        raise InputError(f"{path}: pandapower cannot update the file's format: {error}") from None
    return net


def _parsed(text: Any, place: str) -> Any:
    try:
        return json.loads(text) if isinstance(text, str) else text
    except json.JSONDecodeError as error:
        raise InputError(f"{place}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{place}: the JSON nests too deeply, or a number is too long") from None


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame"


def _plain(value: Any) -> Any:
    """A setting, without the wrapper that NumPy's scalars are saved in."""
    if not isinstance(value, dict):
        return value
    if "_class" in value:
        return (
            value.get("_object") != "false" if "bool" in value["_class"] else value.get("_object")
        )
    return {key: _plain(item) for key, item in value.items()}


def _table(saved: dict[str, Any], place: str) -> pd.DataFrame:
    content = _parsed(saved.get("_object"), place)
    try:
        if saved.get("orient", "split") == "split":
            table = pd.DataFrame(content["data"], content["index"], content["columns"], object)
        else:
            table = pd.DataFrame(content, dtype=object)
        kinds = dict(saved.get("dtype") or {})
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{place}: not rows and columns as pandapower saves them") from None
    if table.columns.has_duplicates:
        raise InputError(f"{place}: a column is listed more than once")
    if all(str(label).isdecimal() for label in table.index):
        table.index = table.index.astype("int64")
    for column in table.columns:
        table[column] = _typed(table[column], str(kinds.get(column, "")), f"{place}, '{column}'")
    return table


def _typed(cells: pd.Series, kind: str, place: str) -> pd.Series:
    if kind.lower().startswith("bool"):
        wrong = ~cells.map(lambda cell: cell in (True, False, None)).astype(bool)
        typed, wanted = cells.map(bool).astype(bool), "true or false"
    elif kind.lower().startswith(("float", "int", "uint")):
        typed, wanted = pd.to_numeric(cells, errors="coerce").astype(float), "a number"
        wrong = typed.isna() & cells.notna()
        if not kind.lower().startswith("float") and (typed % 1 == 0).all():
            typed = typed.astype("int64")
    else:
        return cells if kind else cells.infer_objects()
    if wrong.any():
        row, cell = next(iter(cells[wrong].items()))
        raise InputError(f"{place}, index {row}: {str(cell)[:40]!r} is not {wanted}")
    return typed
