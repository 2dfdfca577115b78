"""Tables with time across the top: one row per series, or one row per day."""

import re

import numpy as np
import pandas as pd

from dopf.io.series.calendar import ACROSS, content, parts_of
from dopf.io.series.options import TableOptions
from dopf.io.series.stamps import Stamps, looks_like_time, parse_stamps
from dopf.io.series.table import Table

VALUE = "value"
_NUMBERED = re.compile(
    r"(h|he|hr|hour|hour ending|stunde|heure|hora|ora|uur|hh|qh|sp|period|interval)?[ _]?(\d{1,3})",
    re.I,
)
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")
_CAISO_TITLE = re.compile(r"(net )?demand|renewables|supply|batteries|imports|co2", re.I)


def stack(table: Table) -> None:
    """Give each cell under a time a row of its own. Other tables stay as they are."""
    across = [name for name in table.columns if looks_like_time(name.strip())]
    if len(across) > 2 and _DATE.fullmatch(across[0]) and not _DATE.search(across[1]):
        across = across[1:]  # The corner holds the date.
    labels: list[object] = [name.strip() for name in across]
    label = ACROSS
    if len(across) < 2 or 2 * len(across) < len(table.columns):
        found = [match for name in table.columns if (match := _NUMBERED.fullmatch(name))]
        across, numbers = [match[0] for match in found], [int(match[2]) for match in found]
        worded = all(match[1] for match in found)  # Bare numbers may be those of buses.
        sizes = (24, 25, 48, 50, 96, 100) if worded else (24, 24 + (numbers[:1] == [1]))
        first = min([*numbers[:1], 1])
        if len(numbers) not in sizes or numbers != list(range(first, first + len(numbers))):
            return
        if _has_days(table, across):
            labels, label = list(numbers), "hour" if len(numbers) < 26 else "period"
        elif worded and len(numbers) == 24 and _is_one_day(table, across):
            labels = [f"{number:02}:00" for number in numbers]
        else:
            return
    rows, width, stacked = len(table.lines), len(across), set(across)
    others = [name for name in table.columns if name not in stacked]
    cells = [table.columns[name] for name in across]
    if any(column.dtype.kind == "O" for column in cells):
        cells = [np.asarray(column, dtype=object) for column in cells]
    codes, distinct = pd.factorize(np.array(labels, dtype=object))
    table.columns = {
        name + " " * (name in (label, VALUE)): table.columns[name].repeat(width) for name in others
    } | {
        label: pd.Categorical.from_codes(np.tile(codes, rows), pd.Index(distinct, dtype=object)),
        VALUE: np.column_stack(cells).ravel(),
    }
    table.lines = table.lines.repeat(width)
    table.headings = np.tile(np.array(across, dtype=object), rows)
    table.notes.append("The times run across the columns, so the table was turned.")


def _has_days(table: Table, across: list[str]) -> bool:
    """Whether numbered columns are hours. With times of day beside them, they are buses."""
    others = [name for name in table.columns if name not in across]
    dates = [name for name in others if content(table, name) == "time"]
    if dates:
        return not any(
            re.search(r"[1-9]\d?:\d\d|:[1-9]", text) for n in dates for text in table.text(n)[:50]
        )
    parts = parts_of(others).keys()
    return {"month", "day"} <= parts and not parts & {"hour", "period"}


def _is_one_day(table: Table, across: list[str]) -> bool:
    """Whether the rows are named series of the one day that the title states."""
    held = {content(table, name) for name in table.columns if name not in across}
    return "text" in held and "time" not in held and len(set(_DATE.findall(table.title))) == 1


def add_date(table: Table, stamps: Stamps, options: TableOptions) -> None:
    """Date the times of day by the one date above the table or in its corner."""
    corner = next(iter(table.columns))
    dates = set(_DATE.findall(corner) or _DATE.findall(table.title))
    if len(dates) != 1:
        table.notes.append("The file has no date, so its times start on 1970-01-01.")
        return
    date, day_first = dates.pop(), options.get("day_first")
    if (
        day_first is None
        and "/" in date
        and table.headings is not None
        and _CAISO_TITLE.match(corner)
    ):
        day_first = False
        table.notes.append("The date was read with the month first, as CAISO writes it.")
    cell = Table(table.path, {"": np.array([date], object)}, np.array(["header"]), "the")
    cell.notes = table.notes
    stamps.wall = stamps.wall + parse_stamps(cell, "", day_first).wall[0]
    stamps.dated = True
    table.notes.append(f"Took the date {date} from above the table.")
