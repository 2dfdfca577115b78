"""The per-unit matrices that ``runpp`` solves, made by pandapower itself from a checked copy."""

import contextlib
import copy
import dataclasses
import importlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dopf.errors import InputError, InputWarning, listing
from dopf.grid.validation import check_size
from dopf.io.omissions import Refusals
from dopf.pytree import Array, Index

BRANCH_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
AT_ONE_BUS = (
    *("ext_grid", "gen", "sgen", "storage", "load", "motor", "shunt", "ward", "xward"),
    *("asymmetric_load", "asymmetric_sgen"),
)
#: Tables that ``runpp`` does not act on.
_PASSIVE = ("controller", "protection")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_MODEL_OPTIONS = (
    *("trafo_model", "trafo3w_losses", "calculate_voltage_angles", "voltage_depend_loads"),
    *("switch_rx_ratio", "neglect_open_switch_branches", "consider_line_temperature"),
)
_REFUSED_OPTIONS = ("distributed_slack", "enforce_q_lims", "enforce_p_lims", "tdpf")


@dataclasses.dataclass(frozen=True)
class Case:
    """Buses that closed switches join share one row; star points and open ends have their own."""

    net: Any  #: the copy
    bus: dict[str, Array]  #: columns by PYPOWER's names; the load leaves out sgens and storage
    branch: dict[str, Array]
    row: Index  #: the row of each of the net's buses
    start: tuple[Array, Array] | None  #: magnitudes and angles per row, where ``runpp`` converged

    @property
    def lookups(self) -> dict[str, Any]:
        return self.net["_pd2ppc_lookups"]


def build_case(given: Any, origin: str, notes: list[str]) -> Case:
    """Check a net and convert it. The net itself is left untouched."""
    check_size(len(given.bus), origin)
    try:
        _refuse_unmodelled(given, origin)
        _check_references(given, origin)
        notes.extend(_ignored(given, origin))
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return _convert(_copy(given))
    except InputError:
        raise
    except Exception as error:  # pandapower lets through whatever pandas and NumPy raise
        cause = f"{type(error).__name__}: {' '.join(str(error).split())}"
        raise InputError(f"{origin}: pandapower cannot make a power flow of it: {cause}") from None


def labels(kind: str, table: pd.DataFrame) -> list[str]:
    """How messages name elements: by table and index, and by name where there is one."""
    names = table["name"] if "name" in table else [None] * len(table)
    return [
        f"{kind} {index}" + (f" ({name})" if isinstance(name, str) and name else "")
        for index, name in zip(table.index, names, strict=True)
    ]


def numbers(table: pd.DataFrame, column: str, default: Array) -> Array:
    """A column that may be missing, or have gaps."""
    values = np.full(len(table), np.nan)
    if column in table:
        values = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def running(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["in_service"].to_numpy(bool)]


def _tables(net: Any) -> Iterator[tuple[str, pd.DataFrame]]:
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and not name.startswith(("res_", "_")):
            yield name, table


def _refuse_unmodelled(net: Any, origin: str) -> None:
    refusals = Refusals(origin)
    for kind, table in _tables(net):
        if "in_service" in table and kind not in ("bus", *BRANCH_ENDS, *AT_ONE_BUS, *_PASSIVE):
            refusals.add(f"{kind} elements", labels(kind, running(table)))
    series = running(net.impedance)
    uneven = (series.rft_pu != series.rtf_pu) | (series.xft_pu != series.xtf_pu)
    refusals.add("impedances that depend on the direction", labels("impedance", series[uneven]))
    for kind in "trafo", "trafo3w":
        table = running(net[kind])
        splined = table[numbers(table, "tap_dependent_impedance", 0) != 0]
        refusals.add("impedances from spline characteristics", labels(kind, splined))
    options = net.user_pf_options
    refusals.add("the power flow options", [name for name in _REFUSED_OPTIONS if options.get(name)])
    refusals.raise_any()


def _check_references(net: Any, origin: str) -> None:
    problems = [
        f"{name} must be a positive number, not {net[name]!r}"
        for name in ("sn_mva", "f_hz")
        if not (isinstance(net[name], int | float | np.number) and 0 < net[name] < np.inf)
    ]
    ends = BRANCH_ENDS | dict.fromkeys((*AT_ONE_BUS, "switch"), ("bus",))
    for kind in "bus", *ends:
        if (repeated := net[kind].index.duplicated()).any():
            problems.append(f"{listing(labels(kind, net[kind][repeated]))}: listed more than once")
    wanted = [(kind, net[kind], column, "bus") for kind in ends for column in ends[kind]]
    for code, target in _SWITCHED.items():
        wanted.append(("switch", net.switch[net.switch.et == code], "element", target))
    for kind, table, column, target in wanted:
        if len(table) and len(lost := table[~table[column].isin(net[target].index)]):
            absent = listing([str(index) for index in lost[column].unique()])
            problems.append(f"{listing(labels(kind, lost))}: there is no {target} {absent}")
    if len(unrated := net.bus[~(numbers(net.bus, "vn_kv", 0) > 0)]):
        problems.append(f"{listing(labels('bus', unrated))}: vn_kv is not positive")
    for kind in "load", "sgen", "storage":
        table = running(net[kind])
        values = [numbers(table, column, np.nan) for column in ("p_mw", "q_mvar", "scaling")]
        if len(unknown := table[~np.isfinite(values).all(axis=0)]):
            problems.append(f"{listing(labels(kind, unknown))}: the power is not a number")
    if not len(running(net.ext_grid)) and not running(net.gen)["slack"].any():
        problems.append("no ext_grid or slack gen is in service, so nothing sets the voltage")
    if problems:
        raise InputError(f"{origin}: " + "; ".join(problems))


def _ignored(net: Any, origin: str) -> Iterator[str]:
    for kind in _PASSIVE:
        if kind in net and len(net[kind]) and (active := labels(kind, running(net[kind]))):
            note = f"As in a plain runpp, {listing(active)} does not act; set-points stay as saved."
            warnings.warn(f"{origin}: {note}", InputWarning, stacklevel=2)
            yield note


def _copy(given: Any) -> Any:
    net = copy.copy(given)
    for name, value in given.items():
        if isinstance(value, pd.DataFrame):
            net[name] = value.copy()
    options = given.user_pf_options
    net["user_pf_options"] = {name: options[name] for name in _MODEL_OPTIONS if name in options}
    for kind in "line", "trafo", "trafo3w":
        net[kind]["max_loading_percent"] = numbers(net[kind], "max_loading_percent", 100.0)
    return net


def _convert(net: Any) -> Case:
    pandapower, start = importlib.import_module("pandapower"), None
    # Running it is the public way to have every option set as runpp sets it.
    with contextlib.suppress(pandapower.LoadflowNotConverged, FloatingPointError):
        pandapower.runpp(net, numba=False, lightsim2grid=False)
        solved = _columns(net["_ppc"]["bus"], "idx_bus", "VM VA")
        start = solved["VM"], solved["VA"]
    kept = {kind: net[kind] for kind in ("sgen", "storage")}
    net.update({kind: table.assign(p_mw=0.0, q_mvar=0.0) for kind, table in kept.items()})
    ppc, _ = importlib.import_module("pandapower.pd2ppc")._pd2ppc(net)
    net.update(kept)
    bus = _columns(ppc["bus"], "idx_bus", "BUS_TYPE PD QD GS BS VM VA BASE_KV")
    bus |= _columns(ppc["bus"], "idx_bus", "CZD_P CID_P CZD_Q CID_Q")
    branch = _columns(ppc["branch"], "idx_brch", "F_BUS T_BUS BR_STATUS TAP SHIFT RATE_A")
    branch |= _columns(ppc["branch"], "idx_brch", "BR_R BR_X BR_G BR_B BR_G_ASYM BR_B_ASYM")
    return Case(net, bus, branch, net["_pd2ppc_lookups"]["bus"][net.bus.index.to_numpy()], start)


def _columns(matrix: Array, module: str, names: str) -> dict[str, Array]:
    index = importlib.import_module(f"pandapower.pypower.{module}")
    return {name: matrix[:, getattr(index, name)].real.copy() for name in names.split()}
