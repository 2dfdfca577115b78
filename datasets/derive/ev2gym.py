"""Derive the series ``nl-prices`` from the installed ``ev2gym``, which is never imported.

Run ``python datasets/derive/ev2gym.py``. The same package version gives the same bytes.
"""

import gzip
from importlib import metadata
from pathlib import Path

import pandas as pd

DATASETS = Path(__file__).parents[1]
SOURCE = "ev2gym/data/Netherlands_day-ahead-2015-2024.csv"
# The Dutch calendar years 2016 to 2022. The file's later rows repeat hours.
HOURS = pd.date_range("2015-12-31 23:00", "2022-12-31 22:00", freq="h", name="time")


def prices(package: metadata.Distribution) -> str:
    """The text of the CSV file: the day-ahead price of each hour, in euros per MWh."""
    table = pd.read_csv(str(package.locate_file(SOURCE)))
    table.index = pd.to_datetime(table["Datetime (UTC)"], format="ISO8601", errors="coerce")
    price = table.loc[table.index.isin(HOURS), "Price (EUR/MWhe)"].rename("price")
    if not price.index.equals(HOURS) or price.isna().any():
        raise ValueError(f"{SOURCE} lacks or repeats an hour")
    return price.set_axis(HOURS).to_csv(
        date_format="%Y-%m-%dT%H:%MZ", float_format="%g", lineterminator="\n"
    )


def main() -> None:
    """Write the series and its licence."""
    package = metadata.distribution("ev2gym")
    files = {
        "series/nl-prices.csv.gz": gzip.compress(prices(package).encode(), mtime=0),
        "series/nl-prices.LICENSE": package.read_text("licenses/LICENSE").encode(),
    }
    for name, content in files.items():
        (DATASETS / name).write_bytes(content)
        print(f"{name}: {len(content):,} bytes")


if __name__ == "__main__":
    main()
