"""Tables in Parquet files."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dopf.errors import InputError, require
from dopf.io import files
from dopf.io.series.table import Table, check_shape, quote


def read_parquet(path: Path, content: bytes, as_cell: Callable[[object], object]) -> Table:
    """The table in a file's content. `as_cell` spells a value that is no number or timestamp."""
    parquet = require("pyarrow.parquet", "tables", f"{path}: reading Parquet")
    file = parquet.ParquetFile(io.BytesIO(content))
    meta = file.metadata
    groups = [meta.row_group(index) for index in range(meta.num_row_groups)]
    check_shape(path, meta.num_rows, meta.num_columns)
    files.check_unpacked(path, sum(group.total_byte_size for group in groups))
    frame = file.read().to_pandas()
    if frame.empty:
        raise InputError(f"{path}: has no rows of data")
    if frame.index.names != [None] or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    columns: dict[str, Any] = {}
    for label, column in frame.items():
        name = " ".join(map(str, label if isinstance(label, tuple) else [label])).strip()
        if name in columns:
            raise InputError(f"{path}: two columns are named {quote(name)}")
        if column.dtype.kind == "M":
            columns[name] = pd.DatetimeIndex(column)
        elif column.dtype.kind in "biuf":
            columns[name] = column.to_numpy(float, na_value=np.nan)
        else:
            cells = column.astype(object).where(column.notna(), None)
            columns[name] = np.fromiter(map(as_cell, cells), object, len(cells))
    return Table(path, columns, np.arange(1, len(frame) + 1), "row", decimal=".")
