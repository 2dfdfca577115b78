"""Tables with time across the top: one row per series, or one row per day."""

import re

import numpy as np

from dopf.io.series.calendar import content, run_past_midnight
from dopf.io.series.options import TableOptions
from dopf.io.series.stamps import Stamps, looks_like_time, parse_stamps
from dopf.io.series.table import Table

VALUE = "value"
_HOUR = re.compile(r"(?:h|he|hr|hour)?[ _]?(\d\d?)", re.I)
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")
_CAISO_TITLE = re.compile(r"(net )?demand|renewables|supply|batteries|imports|co2", re.I)


def stack(table: Table) -> None:
    """Give each cell under a time a row of its own. Other tables stay as they are."""
    across = [name for name in table.columns if looks_like_time(name.strip())]
    if len(across) > 2 and _DATE.fullmatch(across[0]) and not _DATE.search(across[1]):
        across = across[1:]  # The corner holds the date.
    labels: list[object] = [name.strip() for name in across]
    label = "time of column"
    if len(across) < 2 or 2 * len(across) < len(table.columns):
        hours = {name: int(match[1]) for name in table.columns if (match := _HOUR.fullmatch(name))}
        across, labels, label = list(hours), list(hours.values()), "hour"
        whole_day = labels in (list(range(24)), list(range(1, 25)), list(range(1, 26)))
        if not whole_day or not _has_days(table, across):
            return
    rows, width, stacked = len(table.lines), len(across), set(across)
    others = [name for name in table.columns if name not in stacked]
    cells = [table.columns[name] for name in across]
    if any(column.dtype == object for column in cells):
        cells = [column.astype(object) for column in cells]
    table.columns = {name: table.columns[name].repeat(width) for name in others} | {
        label: np.tile(np.array(labels, dtype=object), rows),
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
    names = {name.lower() for name in others}
    return {"year", "month", "day"} <= names and not names & {"hour", "period"}


def add_date(table: Table, stamps: Stamps, options: TableOptions) -> None:
    """Date the times of day by the one date above the table or in its corner."""
    if table.headings is not None:
        width = int(np.sum(table.lines == table.lines[0]))
        stamps.wall = np.tile(run_past_midnight(stamps.wall[:width]), len(stamps.wall) // width)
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
