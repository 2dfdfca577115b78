"""Derive the series ``wind-farms`` from the installed ``simbench``, which is never imported.

Run ``python datasets/derive/wind_farms.py``. The same package version gives the same bytes.
"""

import gzip
from importlib import metadata
from pathlib import Path

import pandas as pd

SERIES = Path(__file__).parents[1] / "series"
SOURCE = "simbench/networks/1-complete_data-mixed-all-0-sw/RESProfile.csv"
PLANTS = {"WP4": "wind_1", "WP7": "wind_2", "WP10": "wind_3"}

LICENSE = """\
wind-farms.csv.gz contains information from the SimBench database (https://simbench.de), which is
made available under the Open Database License (ODbL) 1.0:
http://opendatacommons.org/licenses/odbl/1.0/

Rights in the individual contents of the database are licensed under the Database Contents
License 1.0: http://opendatacommons.org/licenses/dbcl/1.0/

SimBench is copyright (c) 2019-2026 by University of Kassel, TU Dortmund, RWTH Aachen University,
Fraunhofer Institute for Energy Economics and Energy System Technology (IEE) Kassel, and
individual contributors.

wind-farms.csv.gz is a derivative database, and is offered under the same two licences.
datasets/derive/wind_farms.py is the complete record of how it was made.
"""


def farms() -> str:
    """The text of the CSV file: each plant on the hour, as a share of its yearly peak."""
    path = metadata.distribution("simbench").locate_file(SOURCE)
    table = pd.read_csv(str(path), sep=";", usecols=["time", *PLANTS])
    local = pd.DatetimeIndex(pd.to_datetime(table["time"], format="%d.%m.%Y %H:%M"))
    time = local.tz_localize("Europe/Berlin", ambiguous="infer").tz_convert("UTC")
    # The quarter hours in between lie on straight lines, so they hold no errors of their own.
    hourly = table[list(PLANTS)].rename(columns=PLANTS).set_axis(time)[time.minute == 0]
    shares = (hourly.clip(lower=0) / hourly.max()).round(4)
    return shares.to_csv(date_format="%Y-%m-%dT%H:%MZ", float_format="%g", lineterminator="\n")


def main() -> None:
    """Write the series and its notice."""
    files = {
        "wind-farms.csv.gz": gzip.compress(farms().encode(), mtime=0),
        "wind-farms.LICENSE": LICENSE.encode(),
    }
    for name, content in files.items():
        print(f"{name}: {(SERIES / name).write_bytes(content):,} bytes")


if __name__ == "__main__":
    main()
