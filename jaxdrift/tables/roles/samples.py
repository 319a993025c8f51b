"""The sample of each column from which its role is decided."""

from typing import Any

import numpy as np
import polars as pl

# A sample of each column: a float64 array of numbers, or a series of dates, of text, or of anything else.
Columns = dict[str, Any]


def is_numbers(column: Any) -> bool:
    return isinstance(column, np.ndarray)


def is_dates(column: Any) -> bool:
    return not is_numbers(column) and column.dtype in (pl.Datetime, pl.Date)


def is_text(column: Any) -> bool:
    return not is_numbers(column) and column.dtype == pl.String


def is_whole(column: Any) -> bool:
    return (
        is_numbers(column) and bool(np.isfinite(column).any()) and not (column[np.isfinite(column)] % 1).any()
    )
