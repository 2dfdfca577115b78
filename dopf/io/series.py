"""Reading time series and samples from a table."""

from pathlib import Path

import pandas as pd

from dopf import resources
from dopf.io.files import check_file


def builtin_series() -> list[str]:
    """The names of the series that come with dopf."""
    folder = resources.folder("datasets") / "series"
    return sorted(path.name.removesuffix(".csv.gz") for path in folder.glob("*.csv.gz"))


def read_series(source: str | Path) -> pd.DataFrame:
    """Read a table of floats, indexed by time where the file has it."""
    path = Path(source)
    if source in builtin_series():
        path = resources.folder("datasets") / "series" / f"{source}.csv.gz"
    check_file(path)
    frame = pd.read_csv(path)
    if "time" in frame:
        frame.index = pd.DatetimeIndex(pd.to_datetime(frame.pop("time")), name="time")
    frame = frame.astype(float)
    frame.attrs["notes"] = []
    return frame
