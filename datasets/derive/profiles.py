"""Derive the series ``simbench`` from the installed package of that name.

Run ``python datasets/derive/profiles.py``. The same package version gives the same bytes.
"""

import gzip
from importlib import resources
from pathlib import Path

import pandas as pd

DATASETS = Path(__file__).parents[1]
SIMBENCH_FOLDER = "networks/1-complete_data-mixed-all-0-sw"
# What SimBench connects to its medium-voltage buses: the summed load of a low-voltage grid.
SIMBENCH_LOADS = {
    "lv_rural1_pload": "load_1",
    "lv_rural2_pload": "load_2",
    "lv_rural3_pload": "load_3",
    "lv_semiurb4_pload": "load_4",
    "lv_semiurb5_pload": "load_5",
    "lv_urban6_pload": "load_6",
}
# The solar and wind profiles that its medium-voltage grids use most.
SIMBENCH_PLANTS = {"PV3": "pv", "WP4": "wind"}


def simbench_profiles(file: str, names: dict[str, str]) -> pd.DataFrame:
    """Columns of one SimBench profile table, renamed and indexed by UTC."""
    with (resources.files("simbench") / SIMBENCH_FOLDER / file).open("rb") as stream:
        table = pd.read_csv(stream, sep=";", usecols=["time", *names])
    local = pd.DatetimeIndex(pd.to_datetime(table["time"], format="%d.%m.%Y %H:%M"))
    time = local.tz_localize("Europe/Berlin", ambiguous="infer").tz_convert("UTC")
    return table[list(names)].rename(columns=names).set_axis(time)


def simbench() -> str:
    """The text of the CSV file: each profile as a share of its yearly peak."""
    loads = simbench_profiles("LoadProfile.csv", SIMBENCH_LOADS)
    plants = simbench_profiles("RESProfile.csv", SIMBENCH_PLANTS)
    profiles = loads.join(plants).clip(lower=0)
    shares = (profiles / profiles.max()).round(4)
    return shares.to_csv(date_format="%Y-%m-%dT%H:%MZ", float_format="%g", lineterminator="\n")


if __name__ == "__main__":
    (DATASETS / "series/simbench.csv.gz").write_bytes(gzip.compress(simbench().encode(), mtime=0))
