"""Reading time series and samples from tables as people save them."""

from dopf.io.series.options import SeriesOptions
from dopf.io.series.reader import builtin_series, read_series

__all__ = ["SeriesOptions", "builtin_series", "read_series"]
