"""What the cells of each column are: numbers, dates, text or lists."""

from typing import Any

import numpy as np
import polars as pl

from jaxdrift.tables.cells.codes import coded, codes_of
from jaxdrift.tables.cells.numbers import (
    TRUTH,
    is_missing,
    is_no_reading,
    look_numeric,
    parse_numbers,
    trimmed,
)
from jaxdrift.tables.cells.times import look_like_dates
from jaxdrift.tables.cells.units import parse_in_unit, unit_of

SAMPLE = 2000

NONE = ["none", "NONE"]  # as the name of a class
UNREADABLE = float(np.finfo(float).max)  # stands for a cell of a log that is of another type than its column


def plain(column: pl.Series) -> pl.Series:
    """With a name that polars cannot take for a pattern, and a type that is numbers, dates or text if it can be."""
    column = column.alias("cells")
    if column.dtype == pl.Duration:
        return column.dt.total_microseconds() / 1e6
    return column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum, pl.Time) else column


def holds_numbers(dtype: Any) -> bool:
    return bool(dtype.is_numeric() or dtype in (pl.Boolean, pl.Null))


def known_cells(column: pl.Series) -> pl.Series:
    """Cells from all along the column that are not missing."""
    cells = column.drop_nulls()
    cells = cells.gather_every(max(1, len(cells) // SAMPLE) | 1)
    return cells.filter(~is_missing(cells))


def kind_of(column: pl.Series, samples: bool) -> tuple[str, str | None]:
    """ "plain" or "written" numbers, "dates", "text" or "other", and the numbers' unit.

    A few words among whole numbers, as in 1, 2, 3, 4+, make categories of a table of `samples`. In a stream they
    are more likely a fault, unless they are common.
    """
    if column.dtype != pl.String:
        return "plain" if holds_numbers(column.dtype) else "dates" if column.dtype in (
            pl.Datetime,
            pl.Date,
        ) else "other", None
    numbers = column.cast(pl.Float64, strict=False)
    if numbers.null_count() == column.null_count():
        return "plain", None
    if not samples and numbers.count():
        column = column.set(is_no_reading(column), None)
    cells = known_cells(column)
    if look_like_dates(cells).sum() > len(cells) / 2:
        return "dates", None
    letters = set(trimmed(cells).str.to_lowercase().unique().head(3))
    if letters <= TRUTH.keys() and letters in ({"t", "f"}, {"y", "n"}):
        return "written", None
    numeric, others = look_numeric(cells).sum(), column.filter(numbers.is_null()).drop_nulls()
    words = cells if numeric < len(cells) / 2 else others.filter(~is_missing(others) & ~look_numeric(others))
    if len(words) and (unit := unit_of(pl.concat([cells, words.head(100)]))) is not None:
        return "written", unit
    if numeric < len(cells) / 2:
        return "text", None
    numbers = numbers.drop_nulls()
    coded = len(words) and len(numbers) and (numbers == numbers.round()).all()
    common = len(words) >= max(5, 0.02 * len(column)) and words.n_unique() <= 3
    return "text" if coded and (
        common or (samples and (len(words) > 1 or numbers.n_unique() <= 50))
    ) else "written", None


def plain_numbers(column: pl.Series, decimal: str | None) -> np.ndarray | None:
    """The cells as float64, if a plain cast reads them all. It spares a table of many columns polars' slower calls."""
    if holds_numbers(column.dtype) or (column.dtype == pl.String and decimal == "."):
        numbers = column.cast(pl.Float64, strict=False)
        if numbers.null_count() == column.null_count():
            return numbers.to_numpy()
    return None


def as_numbers(column: pl.Series, decimal: str, unit: str | None) -> tuple[pl.Series, pl.Series | None]:
    """Float64 with null for what is missing, and which cells are neither."""
    if holds_numbers(column.dtype):
        return column.cast(pl.Float64).fill_nan(None), None
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        return pl.repeat(None, len(column), dtype=pl.Float64, eager=True), column.is_not_null()
    column = column.cast(pl.String)
    return parse_numbers(column, decimal) if unit is None else parse_in_unit(column, decimal, unit)


def has_class_none(column: pl.Series) -> bool:
    """Whether a column's two classes are "none" and one that may look like a number, such as "yes"."""
    return (
        column.dtype == pl.String and bool(column.is_in(NONE).any()) and known_cells(column).n_unique() == 1
    )


def _tidied(distinct: pl.Series, key: bool, classes: bool) -> pl.Series:
    """A key keeps words like "NA", which may be a name. In a category, 9.0 and 9 are one.

    Among `classes`, "none" is one, but for Python's spelling of a missing value.
    """
    text = trimmed(distinct).str.normalize("NFC")
    if key:
        return text.replace("", None)
    is_class = text.is_in(NONE * classes).fill_null(False)
    return text.set(is_missing(text) & ~is_class, None).str.replace(r"^(-?\d+)\.0+$", "$1")


def as_text(column: pl.Series, key: bool, as_codes: bool = False, classes: bool = False) -> pl.Series:
    """With `as_codes`, a column that has few distinct texts comes as an Enum."""
    column = column.fill_nan(None) if column.dtype.is_float() else column
    column = column.cast(pl.String)
    distinct, codes = codes_of(column)
    text = _tidied(distinct, key, classes)
    if as_codes:
        return coded(text, codes)
    return column if text.equals(distinct) else text.gather(codes)


def as_vectors(column: pl.Series) -> pl.Series:
    """Lists of numbers that all have one length as an array; anything else as it is."""
    if isinstance(column.dtype, pl.List | pl.Array) and holds_numbers(column.dtype.inner):
        lists = column.cast(pl.List(pl.Float64))
        lengths = np.unique(lists.list.len().drop_nulls().to_numpy())
        if len(lengths) == 1 and lengths[0]:
            return lists.list.to_array(int(lengths[0]))
    return column


def usual_width(lists: pl.Series) -> int:
    """The length of the vectors in a column of lists, or 0 if they are no vectors. Some may have another."""
    lengths = lists.cast(pl.List(lists.dtype.inner)).list.len().drop_nulls()  # type: ignore[attr-defined]
    lengths = lengths.filter(lengths > 0)
    if not (len(lengths) and holds_numbers(lists.dtype.inner)) or lengths.n_unique() > 2:  # type: ignore[attr-defined]
        return 0
    return int(lengths[0])


def of_width(column: pl.Series, width: int) -> pl.Series:
    """Lists as vectors of this `width`, with `UNREADABLE` for any other. With a width of 0, their lengths."""
    if not isinstance(column.dtype, pl.List | pl.Array):
        return column
    lists = column.cast(pl.List(column.dtype.inner))
    lengths = lists.list.len()
    if not width:
        return lengths.cast(pl.Float64)
    cells = pl.when(lengths == width).then(lists.cast(pl.List(pl.Float64), strict=False))
    cells_or_mark = cells.when(lengths > 0).then(pl.lit([UNREADABLE] * width))
    return pl.select(cells_or_mark.list.to_array(width)).to_series().alias(column.name)
