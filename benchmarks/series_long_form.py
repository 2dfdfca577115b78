"""Time and peak memory of reading meter data in long form, each size in a fresh process.

    python benchmarks/series_long_form.py [METERS ...]

The file is Parquet, with one row per meter and quarter hour of a year: a time in UTC, the meter's
name, an energy and its unit. The memory is that of the whole process that reads it.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dopf.io.series import read_series

TIMES = pd.date_range("2023-01-01", "2024-01-01", freq="15min", inclusive="left", tz="UTC")
METERS_PER_GROUP = 25


def readings(meter: int) -> np.ndarray:
    return np.random.default_rng(meter).gamma(2, 0.1, len(TIMES)).round(3)


def write(path: Path, meters: int) -> None:
    def rows(meter: int) -> pa.Table:
        name, unit = (pa.repeat(text, len(TIMES)) for text in (f"M{meter:06}", "kWh"))
        return pa.table({"time": TIMES, "meter": name, "energy": readings(meter), "unit": unit})

    with pq.ParquetWriter(path, rows(0).schema) as writer:
        for first in range(0, meters, METERS_PER_GROUP):
            group = range(first, min(first + METERS_PER_GROUP, meters))
            writer.write_table(pa.concat_tables(map(rows, group)))


def measure(path: str, meters: int) -> list[float]:
    """Wall seconds, processor seconds and peak gigabytes."""
    wall, cpu = time.perf_counter(), time.process_time()
    frame = read_series(path)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    right = all(np.array_equal(frame[f"M{meter:06}"], readings(meter)) for meter in range(meters))
    if not (right and frame.shape[1] == meters and frame.index.equals(TIMES)):
        raise SystemExit("The frame is not what was written")
    return [wall, cpu, peak * (1 if sys.platform == "darwin" else 1024) / 1e9]


def main() -> None:
    if sys.argv[1:2] == ["--read"]:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]))))
        return
    print("| meters | rows | file (MB) | time (s) | processor time (s) | peak (GB) |")
    print("|---|---|---|---|---|---|")
    for meters in map(int, sys.argv[1:] or [100, 1000]):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / "meters.parquet", meters)
            command = [sys.executable, __file__, "--read", str(path), str(meters)]
            wall, cpu, peak = json.loads(subprocess.check_output(command))
            size = path.stat().st_size / 1e6
        rows = meters * len(TIMES)
        print(f"| {meters:,} | {rows:,} | {size:.0f} | {wall:.1f} | {cpu:.1f} | {peak:.2f} |")


if __name__ == "__main__":
    main()
