"""A net from pandapower's JSON, as tables and numbers only.

pandapower's own loader imports and calls whatever classes a file names. This one never does:
controllers and other objects are left out, and only the tables of elements are converted.
"""

import contextlib
import json
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from dopf.errors import InputError, require
from dopf.grid.validation import check_size
from dopf.io.files import read_text
from dopf.io.pandapower.case import AT_ONE_BUS, BRANCH_ENDS, UNMODELLED
from dopf.io.pandapower.characteristics import characteristic
from dopf.io.pandapower.old_costs import OLD_COSTS, convert_old_costs

_SETTINGS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version", "user_pf_options")
#: The tables that bear on the power flow or the OPF. No other can keep a file from being read.
_ELECTRICAL = (
    *("bus", "switch", *BRANCH_ENDS, *AT_ONE_BUS, *UNMODELLED, "poly_cost", "pwl_cost", *OLD_COSTS),
    *("trafo_characteristic_table", "shunt_characteristic_table", "q_capability_curve_table"),
)


def load_json(path: Path, notes: list[str]) -> Any:
    """The net that ``to_json`` of pandapower 1, 2 or 3 wrote, in today's format."""
    content = _parsed(_parsed(read_text(path), str(path)), str(path))  # some are saved as a string
    if isinstance(content, dict) and content.get("_class") == "pandapowerNet":
        content = _parsed(content.get("_object"), str(path))
    bus = content.get("bus") if isinstance(content, dict) else None
    if not isinstance(bus, dict) or not _is_table(bus) or not bus.keys() & {"_class", "vn_kv"}:
        cause = "it has no 'bus' table"
        if bus is not None and content.keys() >= {"gen", "branch"}:
            cause = "it looks like a PYPOWER or PowerModels case; save it as a MATPOWER file"
        raise InputError(f"{path}: not a pandapower net: {cause}")
    pandapower = require("pandapower", "pandapower", f"{path}: reading a pandapower net")
    net, passive = pandapower.create_empty_network(add_stdtypes=False), {}
    points = geodata = (
        None  # They are put back after pandapower's conversion, which they may upset.
    )
    if _is_table(old := content.get("parameters")):  # where versions before 1.6 keep the settings
        content = old.get("parameter", {}) | content
    for name, value in content.items():
        if name in _SETTINGS:
            net[name] = _plain(value)
        elif name in _ELECTRICAL and _is_table(value):
            table = _table(value, f"{path}: table '{name}'")
            net[name] = table.assign(geo=None) if "geo" in table else table
            if name == "bus" and "geo" in table:
                points = table["geo"]
        elif name == "profiles" and isinstance(value, dict):
            tables = {key: table for key, table in value.items() if _is_table(table)}
            with contextlib.suppress(InputError):
                net[name] = {key: _table(table, key) for key, table in tables.items()}
        elif name == "bus_geodata" and _is_table(value):
            with contextlib.suppress(InputError):
                geodata = _table(value, name)
        elif _is_table(value) and (name == "characteristic" or "in_service" in str(value)):
            with contextlib.suppress(InputError):
                passive[name] = _table(value, name)
    check_size(len(net.bus), str(path))
    if "version" not in content:
        in_kw = any("p_kw" in net[kind] for kind in ("load", "sgen", "gen"))
        net["version"] = "1.0" if in_kw else content.get("format_version", "2.0")
    if "format_version" not in content:
        net["format_version"] = net["version"]
    if not isinstance(net["user_pf_options"], dict):
        net["user_pf_options"] = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            costs = {name: net.pop(name) for name in OLD_COSTS if name in net}
            version = str(net["version"])
            pandapower.convert_format(net)
        convert_old_costs(net, costs, version, str(path), notes)
    except Exception as error:  # whatever a damaged table makes pandas raise
        raise InputError(f"{path}: pandapower cannot update the file's format: {error}") from None
    net.bus["geo"], net["bus_geodata"] = None if points is None else points.to_numpy(), geodata
    net.update({name: table for name, table in passive.items() if "in_service" in table})
    if "object" in (curves := passive.get("characteristic", pd.DataFrame())):
        net["characteristic"] = curves[["object"]].assign(
            object=curves["object"].map(characteristic)
        )
    return net


def _parsed(text: Any, place: str) -> Any:
    try:
        return json.loads(text) if isinstance(text, str) else text
    except json.JSONDecodeError as error:
        raise InputError(f"{place}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{place}: the JSON nests too deeply, or a number is too long") from None


def _is_table(value: Any) -> bool:
    """A saved DataFrame or, as before version 1.6, plain columns of cells by their index."""
    if isinstance(value, dict) and "_class" not in value:
        return bool(value) and all(isinstance(column, dict) for column in value.values())
    return isinstance(value, dict) and value["_class"] == "DataFrame"


def _plain(value: Any) -> Any:
    """A setting or a cell, without the wrapper that NumPy's scalars are saved in."""
    if not isinstance(value, dict):
        return value
    if "_class" in value:
        return (
            value.get("_object") != "false"
            if "bool" in str(value["_class"])
            else value.get("_object")
        )
    return {key: _plain(item) for key, item in value.items()}


def _table(saved: dict[str, Any], place: str) -> pd.DataFrame:
    if plain := "_class" not in saved:
        saved = {"_object": saved, "orient": "columns"}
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
        table = table.sort_index() if plain else table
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
