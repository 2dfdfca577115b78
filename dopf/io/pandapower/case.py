"""The per-unit matrices that ``runpp`` solves, made by pandapower itself from a checked copy."""

import copy
import dataclasses
import importlib
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dopf.errors import InputError, listing
from dopf.grid.validation import check_size
from dopf.io.omissions import Refusals, warn_and_note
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
#: The other tables of elements that ``runpp`` solves. It passes over every further table.
UNMODELLED = (
    *("dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("bus_dc", "line_dc", "load_dc", "source_dc"),
)
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_MODEL_OPTIONS = (
    *("trafo_model", "trafo3w_losses", "calculate_voltage_angles", "voltage_depend_loads"),
    *("switch_rx_ratio", "neglect_open_switch_branches", "consider_line_temperature"),
)
_REFUSED_OPTIONS = ("distributed_slack", "tdpf")
#: Options that are refused only if they change the net's power flow.
_LIMITING_OPTIONS = ("enforce_q_lims", "enforce_p_lims")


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
        _warn_of_passive(given, origin, notes)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            case = _convert(_copy(given), notes)
        _check_limiting(given, case, origin, notes)
        return case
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
        if kind in UNMODELLED and len(table):
            refusals.add(f"{kind} elements", labels(kind, running(table)))
    series = running(net.impedance)
    uneven = (series.rft_pu != series.rtf_pu) | (series.xft_pu != series.xtf_pu)
    refusals.add("impedances that depend on the direction", labels("impedance", series[uneven]))
    objects = net["characteristic"].get("object", {}) if "characteristic" in net else {}
    curves = [index for index, curve in objects.items() if callable(curve)]
    for kind in "trafo", "trafo3w":
        table = running(net[kind])
        splined = table[numbers(table, "tap_dependent_impedance", 0) != 0]
        ids = splined.filter(regex="^vk.*_characteristic$")
        unknown = splined[(ids.notna() & ~ids.isin(curves)).any(axis=1).to_numpy(bool)]
        refusals.add("impedances from characteristics of an unknown kind", labels(kind, unknown))
    options = net.user_pf_options
    # Beside other refusals there is no power flow to try the limiting options on.
    refused = _REFUSED_OPTIONS + (_LIMITING_OPTIONS if refusals.names else ())
    refusals.add("the power flow options", [name for name in refused if options.get(name)])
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


def _warn_of_passive(net: Any, origin: str, notes: list[str]) -> None:
    """Controllers, protection devices, and the elements of a user's own tables."""
    for kind, table in _tables(net):
        if "in_service" not in table or kind in ("bus", *BRANCH_ENDS, *AT_ONE_BUS):
            continue
        if active := labels(kind, table[numbers(table, "in_service", 0) != 0]):
            note = f"As in a plain runpp, {listing(active)} does not act; set-points stay as saved."
            warn_and_note(origin, note, notes)


def _check_limiting(given: Any, case: Case, origin: str, notes: list[str]) -> None:
    """Accept options that hold generators to their limits, if the voltages are the same without."""
    if not (options := [name for name in _LIMITING_OPTIONS if given.user_pf_options.get(name)]):
        return
    net, named = _copy(given), listing(options)
    net.user_pf_options.update(dict.fromkeys(options, True))
    limited = _solved(net)
    if limited is None or case.start is None:
        cause = "Whether a limit binds is unknown, since runpp does not converge"
    elif not np.allclose(limited, case.start, rtol=0, atol=1e-7, equal_nan=True):
        moved = np.nanmax(np.abs(limited[0] - case.start[0]))
        cause = f"A generator's limit binds, which moves the voltages by up to {moved:.2g} p.u"
    else:
        note = f"{named} changes nothing at the saved load; at another, dopf's flow ignores it."
        warn_and_note(origin, note, notes)
        return
    raise InputError(f"{origin}: dopf does not model the power flow options: {named}. {cause}.")


def _solved(net: Any) -> tuple[Array, Array] | None:
    """The magnitudes and angles per row, if ``runpp`` converges."""
    pandapower = importlib.import_module("pandapower")
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            pandapower.runpp(net, numba=False, lightsim2grid=False)
    except (pandapower.LoadflowNotConverged, FloatingPointError):
        return None
    solved = _columns(net["_ppc"]["bus"], "idx_bus", "VM VA")
    return solved["VM"], solved["VA"]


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


def _convert(net: Any, notes: list[str]) -> Case:
    # Running it is the public way to have every option set as runpp sets it.
    start = _solved(net)
    kept = {kind: net[kind] for kind in ("sgen", "storage")}
    net.update({kind: table.assign(p_mw=0.0, q_mvar=0.0) for kind, table in kept.items()})
    notes.extend(_idle_taps(net))
    ppc = _matrices(net)
    net.update(kept)
    bus = _columns(ppc["bus"], "idx_bus", "BUS_TYPE PD QD GS BS VM VA BASE_KV")
    bus |= _columns(ppc["bus"], "idx_bus", "CZD_P CID_P CZD_Q CID_Q")
    branch = _columns(ppc["branch"], "idx_brch", "F_BUS T_BUS BR_STATUS TAP SHIFT RATE_A")
    branch |= _columns(ppc["branch"], "idx_brch", "BR_R BR_X BR_G BR_B BR_G_ASYM BR_B_ASYM")
    return Case(net, bus, branch, net["_pd2ppc_lookups"]["bus"][net.bus.index.to_numpy()], start)


def _matrices(net: Any) -> dict[str, Any]:
    # The public to_ppc drops the rows without supply, and has not all the options of runpp.
    return importlib.import_module("pandapower.pd2ppc")._pd2ppc(net)[0]


def _idle_taps(net: Any) -> Iterator[str]:
    """Name the taps that are off neutral, and give the same branches as they would at neutral."""
    for kind, tap in itertools.product(("trafo", "trafo3w"), ("tap", "tap2")):
        table = net[kind]
        neutral = numbers(table, f"{tap}_neutral", 0.0)
        moved = (numbers(table, f"{tap}_pos", neutral) != neutral) & table["in_service"].astype(
            bool
        )
        if not moved.any():
            continue
        branches = []
        for version in table.assign(**{f"{tap}_pos": neutral}), table:
            net[kind] = version
            values = _columns(_matrices(net)["branch"], "idx_brch", "TAP SHIFT BR_R BR_X")
            rows = slice(*net["_pd2ppc_lookups"]["branch"][kind])
            branches.append(np.reshape([x[rows] for x in values.values()], (-1, len(table))))
        idle = table[moved & np.isclose(branches[0], branches[1], rtol=1e-12, atol=0).all(axis=0)]
        causes = np.array([_why_idle(row, tap) for _, row in idle.iterrows()])
        for cause in dict.fromkeys(causes):
            names = listing(labels(kind, idle[causes == cause]))
            yield f"As in runpp, {tap}_pos has no effect {cause}: {names}."


def _why_idle(transformer: pd.Series, tap: str) -> str:
    given = {name: value for name, value in transformer.dropna().items() if value != ""}
    if tap == "tap2" and "mv_bus" in given:
        return "on a three-winding transformer"
    for column in "changer_type", "side", "neutral":
        if f"{tap}_{column}" not in given:
            return f"without a {tap}_{column}"
    if not (given.get(f"{tap}_step_percent") or given.get(f"{tap}_step_degree")):
        return f"without a {tap}_step_percent or {tap}_step_degree"
    if given.get("tap_at_star_point") and "tap_step_degree" not in given:
        return "at the star point without a tap_step_degree"
    columns = (f"{tap}_{x}" for x in ("changer_type", "side", "step_percent", "dependency_table"))
    return "with " + ", ".join(f"{column} {given.get(column)}" for column in columns)


def _columns(matrix: Array, module: str, names: str) -> dict[str, Array]:
    index = importlib.import_module(f"pandapower.pypower.{module}")
    return {name: matrix[:, getattr(index, name)].real.copy() for name in names.split()}
