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
    frame = _read(parquet, content, file.schema_arrow)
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
        elif column.dtype.kind in "iu" and not column.hasnans:
            columns[name] = column.to_numpy()  # A float cannot hold a meter's 18 digits.
        elif column.dtype.kind in "biuf":
            columns[name] = column.to_numpy(float, na_value=np.nan)
        else:
            columns[name] = _distinct_cells(column, as_cell)
    lines = np.arange(1, len(frame) + 1, dtype=np.int32)
    return Table(path, columns, lines, "row", decimal=".")


def _read(parquet: Any, content: bytes, schema: Any) -> pd.DataFrame:
    """The columns, without a Python object for each cell of text or each decimal."""
    texts = [field.name for field in schema if str(field.type).endswith("string")]
    table = parquet.ParquetFile(io.BytesIO(content), read_dictionary=texts).read()
    for at, field in enumerate(schema):
        if str(field.type).startswith("decimal") and field.type.scale > 0:
            # By way of text, which rounds as Python does.
            table = table.set_column(at, field.name, table[at].cast("string").cast("double"))
    return table.to_pandas(split_blocks=True, self_destruct=True)


def _distinct_cells(column: pd.Series, as_cell: Callable[[object], object]) -> pd.Categorical:
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # Lists and records
        codes, distinct = pd.factorize(column.map(str, na_action="ignore"))
    cells = np.fromiter(map(as_cell, [*distinct, None]), object, len(distinct) + 1)
    merged, cells = pd.factorize(cells)
    return pd.Categorical.from_codes(merged[codes], pd.Index(cells, dtype=object))
