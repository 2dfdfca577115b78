"""Series of wind, sun and load: the processes fitted to them, and runs that replay them."""

import dataclasses
import functools
import re
import warnings
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from dopf.cases.schema import OWN, CaseConfig, Order, Series
from dopf.cases.series import column_names, read_frames
from dopf.devices import Conditions
from dopf.errors import InputError, InputWarning, listing, warn_of
from dopf.io.series import read_series
from dopf.io.testbed import Bed
from dopf.pytree import Array, Index
from dopf.sim.management import HISTORY
from dopf.sim.outliers import Quantity, screen
from dopf.sim.overlap import repeated
from dopf.sim.spelling import misspelt, near_misses, suggestion
from dopf.uncertainty.fitting import by_day, fit_process
from dopf.uncertainty.injections import History, InjectionModel
from dopf.uncertainty.mixture import QUARTERS, MixtureProcess

#: (history, components). On the built-in data the paper's sun, (1, 10), drifts, and its load,
#: (2, 10), forgets too soon.
ORDERS = {"wind": (1, 1), "sun": (1, 4), "load": (5, 4)}
#: The authors' processes are clipped at this irradiance.
_BRIGHTEST = 750.0
_INTERPOLATED = "is interpolated to 15 minutes, so it is easier to forecast than the real thing."
#: What no measurement can exceed, and what it is.
_PLAUSIBLE = {
    "wind": (100.0, "a wind speed in m/s"),
    "sun": (2000.0, "an irradiance in W/m2"),
    "load": (10.0, "a multiple of a load's size; a bus's load in MW is p_<bus>"),
}


@dataclasses.dataclass(frozen=True)
class Measurements:
    """The columns of a period, by their process. Loads are shares of their size."""

    origin: str
    columns: dict[str, list[pd.Series]]
    max_gap: str = "1h"
    notes: tuple[str, ...] = ()

    @classmethod
    def read(cls, source: Series, bed: Bed, load_scale: float) -> "Measurements":
        origin = source.origin
        if source.step not in (None, "15min"):
            raise InputError(f"{origin}: step is '{source.step}', but a test bed's is '15min'")
        frames, unused, doubts = read_frames(source, load_scale), [], []
        columns: dict[str, list[pd.Series]] = {}
        for name in column_names(frames):
            if (kind := _kind(str(name))) is None:
                unused.append(str(name))
                continue
            if not all(isinstance(f.index, pd.DatetimeIndex) for f in frames if name in f):
                raise InputError(
                    f"{origin}: has no times, which a process with a daily rhythm needs"
                )
            column = pd.concat([frame[name] for frame in frames if name in frame]).sort_index()
            most, what = _PLAUSIBLE[kind]
            size, scale = 1.0, 1.0
            if name.lower().startswith("p_"):
                size, scale = bed.load_at[0, _loads_at(bed, name, origin)].sum(), load_scale
            doubts += screen(column.to_frame(), {name: Quantity(most * abs(size) / scale)}, origin)
            column = column * scale / size
            if len(wrong := column[(column > most) | (column < -0.02 * most)]):
                raise InputError(
                    f"{origin}: column '{name}', {wrong.index[0]}: {wrong.iloc[0]:g} is not {what}"
                )
            columns.setdefault(kind, []).append(column[~column.index.duplicated()])
        used = [str(column.name).lower() for each in columns.values() for column in each]
        misses = near_misses(unused, used, ["wind_speed", "irradiance"], bed.network)
        misses = {name: meant for name, meant in misses.items() if _kind(meant)}
        if not columns:
            raise InputError(
                f"{origin}: none of its columns ({listing(unused)}) is wind_speed, irradiance, "
                f"load, load_<name> or p_<bus>.{suggestion(misses)}"
            )
        notes: tuple[str, ...] = (
            (f"{origin}: columns not used: {listing(unused)}.",) if unused else ()
        )
        notes += tuple(warn_of(doubts + misspelt(misses, origin)))
        every = [column for each in columns.values() for column in each]
        if coarse := [
            str(x.name) for x in every if x.index.diff().median() > pd.Timedelta("15min")
        ]:
            notes += (f"{origin}: {listing(coarse)} {_INTERPOLATED}",)
            warnings.warn(notes[-1], InputWarning, stacklevel=2)
        return cls(origin, columns, source.max_gap, notes)

    def repeats(self, other: "Measurements") -> bool:
        """Whether the two share a stretch of any column, under whatever name and times."""

        def end_to_end(columns: list[pd.Series]) -> pd.DataFrame:
            values = np.concatenate(columns)
            return pd.DataFrame({"value": values[np.isfinite(values)]})

        return any(
            repeated(end_to_end(other.columns[kind]), end_to_end(self.columns[kind])).any()
            for kind in self.columns.keys() & other.columns.keys()
        )

    def days(self, *kinds: str) -> Array:
        """The columns of some processes on the days that they share, (columns, days, 96)."""
        try:
            frames = [column.to_frame() for kind in kinds for column in self.columns[kind]]
            return by_day(frames, self.max_gap)
        except InputError as error:
            raise InputError(f"{self.origin}: {error}") from None


def _kind(name: str) -> str | None:
    if re.fullmatch(r"load(_\w+)?|p_.+", name, re.IGNORECASE):
        return "load"
    return {"wind_speed": "wind", "irradiance": "sun"}.get(name.lower())


def _loads_at(bed: Bed, column: str, origin: str) -> Index:
    at = np.array(bed.network.node_names) == column[2:]
    if not len(found := np.flatnonzero(bed.load_at[0][:, at].any(axis=1))):
        raise InputError(f"{origin}: column '{column}': there is no load at bus {column[2:]}")
    return found


@functools.cache
def builtin_measurements(kind: str) -> Measurements:
    """What drives a bed that brings no processes."""
    if kind == "load":
        column = read_series("simbench")["load_4"].tz_convert("Europe/Berlin")
        return Measurements("simbench", {kind: [column]})
    name = {"wind": "wind-speed", "sun": "irradiance"}[kind]
    notes = (f"The built-in irradiance {_INTERPOLATED}",) if kind == "sun" else ()
    return Measurements(name, {kind: [read_series(name).iloc[:, 0]]}, notes=notes)


class Fitted(NamedTuple):
    processes: dict[str, MixtureProcess]
    sources: dict[str, Measurements]  #: of those that were fitted here
    notes: list[str]


def processes(config: CaseConfig, bed: Bed) -> Fitted:
    """Each process: fitted to ``data.train``, else the bed's own, else fitted to built-in data."""
    data = config.data
    given = (
        None if data.train.series == OWN else Measurements.read(data.train, bed, data.load_scale)
    )
    found, sources, origins = {}, {}, []
    for kind, (history, components) in ORDERS.items():
        order = getattr(config.processes, kind)
        measured = given if given and kind in given.columns else None
        if not measured and kind in bed.processes:
            if order != Order():
                raise InputError(
                    f"processes.{kind}: the test bed brings this process; to fit another, give "
                    "data.train a series for it"
                )
            high = _BRIGHTEST if kind == "sun" else np.inf
            found[kind] = MixtureProcess.of(*bed.processes[kind], low=0.0, high=high)
            origins.append(f"{kind} {found[kind].order} is the bed's own")
            continue
        if kind == "sun" and not (measured or bed.plant_gain[1].any() or order != Order()):
            dark = np.zeros(QUARTERS)
            found[kind] = MixtureProcess.of(dark, dark, [1.0], [[0.0, 0.0]], [np.eye(2)])
            continue
        sources[kind] = measured = measured or builtin_measurements(kind)
        days = measured.days(kind)
        try:
            found[kind] = fit_process(
                days,
                order.history or history,
                order.components or components,
                choose=config.processes.choose or "likelihood",
                low=min(np.nanmin(days), 0.0) if kind == "load" else 0.0,
                high=np.nanmax(days) if kind == "sun" else np.inf,
            )
        except InputError as error:
            raise InputError(f"{measured.origin}: the {kind} process: {error}") from None
        pooled = f", one for all loads from its {len(days)} columns" if len(days) > 1 else ""
        origins.append(f"{kind} {found[kind].order} is fitted to {measured.origin}" + pooled)
    note = f"Processes, with (history, components): {'; '.join(origins)}."
    further = dict.fromkeys(note for source in sources.values() for note in source.notes)
    return Fitted(found, sources, [note, *further])


def replayed(
    measured: Measurements, bed: Bed, model: InjectionModel, count: int, steps: int
) -> tuple[Conditions, list[str]]:
    """Conditions (runs, steps) from evenly spread stretches, without gaps or overlap."""
    used = {"wind": bed.plant_gain[0].any(), "sun": bed.plant_gain[1].any(), "load": True}
    if missing := [kind for kind in used if used[kind] and kind not in measured.columns]:
        names = [{"wind": "wind_speed", "sun": "irradiance"}.get(kind, kind) for kind in missing]
        raise InputError(f"{measured.origin}: replaying it needs a column {listing(names)} too")
    kinds = [kind for kind in used if used[kind]]
    values = measured.days(*kinds).reshape(sum(len(measured.columns[k]) for k in kinds), -1)
    rows = dict(
        zip(kinds, np.cumsum([0, *(len(measured.columns[k]) for k in kinds)]), strict=False)
    )
    lead = max(getattr(model, kind).order[0] for kind in used) - 1
    length = lead + steps + 1
    starts: list[int] = []
    edges = np.flatnonzero(np.diff(np.r_[False, np.isfinite(values).all(axis=0), False]))
    for first, end in edges.reshape(-1, 2):
        starts += range(first, end - length + 1, length)
    if not starts:
        raise InputError(f"{measured.origin}: has no {length} steps in a row; lower runs.steps")
    chosen = np.unique(np.linspace(0, len(starts) - 1, count).round().astype(int))
    now = np.array(starts)[chosen, None] + np.arange(lead, length)

    columns = {
        "wind": np.zeros(1, int),
        "sun": np.zeros(1, int),
        "load": _load_columns(measured, bed),
    }
    raw, z = {}, {}
    for kind, column in columns.items():
        process = getattr(model, kind)
        at = now[..., None, None] + np.arange(1 - process.order[0], 1)
        past = values[rows[kind] + column[:, None], at] if kind in rows else np.zeros(at.shape)
        raw[kind], z[kind] = past[:, 1:, :, -1], np.nan_to_num(process.normalise(past, at))[:, :-1]
    before = History(now[:, :-1] % QUARTERS, z["wind"][:, :, 0], z["sun"][:, :, 0], z["load"])
    weather = raw["wind"][..., 0], np.maximum(raw["sun"][..., 0], 0.0)
    runs = jax.jit(InjectionModel.under)(model, now[:, 1:] % QUARTERS, *weather, raw["load"])
    few = [f"{measured.origin} holds only {len(chosen)} runs."] if len(chosen) < count else []
    return runs.replace(signals=runs.signals | {HISTORY: before.flat}), few


def _load_columns(measured: Measurements, bed: Bed) -> Index:
    """The column of each load: that of its bus, or else the multipliers in turn."""
    names = [str(column.name) for column in measured.columns["load"]]
    general = [k for k, name in enumerate(names) if not name.lower().startswith("p_")]
    column = np.resize(general or [-1], bed.load_at.shape[1])
    for k in set(range(len(names))) - set(general):
        column[_loads_at(bed, names[k], measured.origin)] = k
    if (column < 0).any():
        bus = bed.network.node_names[np.abs(bed.load_at[0, column.argmin()]).argmax()]
        raise InputError(f"{measured.origin}: replaying it needs a column p_{bus} or load too")
    return column
