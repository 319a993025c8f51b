"""Times as people and programs write them."""

from typing import Any

import polars as pl

from jaxdrift.tables.options import CellError

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATE = (
    r"^(?:[a-z]{3,9},? )??(?<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?<mark>[-/. ]) ?(?<b>\d{1,2}|[a-z]{3,9})"
    r"(?:st|nd|rd|th)?[-/.,]? ?(?<c>\d{1,4})"
    r"(?:(?:t|,? +|_)(?<hour>\d{1,2})[:.](?<minute>\d\d)(?:[:.](?<second>\d\d)"
    r"(?:[.,](?<fraction>\d+))?)? ?(?<half>[ap]m)?)?"
    r" ?(?<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d:?(?:\d\d)?)?$"
)


def look_like_dates(cells: pl.Series) -> pl.Series:
    text = _tidy(cells)
    parts = text.str.extract_groups(_DATE).struct
    named = text.str.contains("|".join(MONTHS))
    return (
        parts["a"].is_not_null() & (named | text.str.contains(r"^\d+(?:-\d+-|/\d+/|\.\d\d?\.)\d"))
    ).fill_null(False)


def _tidy(column: pl.Series) -> pl.Series:
    text = column.str.strip_chars().str.to_lowercase().str.replace_all(r"\s+", " ")
    return text.str.replace(r"^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)", "$1-$2-${3}t$4:$5:$6")


def style_of(cells: pl.Series) -> pl.DataFrame:
    """For each cell, whether it is a date that names a zone, and whether one that needs a `--date-order`."""
    parts = _tidy(cells).str.extract_groups(_DATE).struct.unnest()
    digits = pl.col("a").str.contains(r"^\d\d?$") & pl.col("b").str.contains(r"^\d+$")
    return parts.select(zoned=pl.col("zone").is_not_null(), ordered=digits.fill_null(False))


def order_of(cell: pl.Series) -> str:
    """Whether the day or the month comes first in one date."""
    return _order(cell, _tidy(cell).str.extract_groups(_DATE).struct.unnest().with_row_index())


def from_numbers(column: pl.Series, size: Any = None) -> pl.Series:
    """Numbers from 1e8 on are times since 1970, in the unit that their size suggests.

    Smaller ones stay numbers. `size` is a typical one; None takes the median.
    """
    column = column.cast(pl.Float64).fill_nan(None)
    size = column.abs().median() if size is None else size
    if isinstance(size, float) and size >= 1e8:
        to_microseconds = 1e6 if size < 1e11 else 1e3 if size < 1e14 else 1 if size < 1e17 else 1e-3
        times = (column * to_microseconds).round().cast(pl.Int64, strict=False)
        return times.set((times.abs() > 2**53).fill_null(False), None).cast(pl.Datetime("us", "UTC"))
    return column.cast(pl.Int64, strict=False) if (column == column.round()).all() else column


def parse_dates(column: pl.Series, order: str | None) -> pl.Series:
    """The column as datetimes, in UTC if it names zones, with null for what is not one."""
    if column.str.contains(r"^\d{4}-\d\d-\d\d[ T]\d\d:\d\d:[0-5]\d$").all():
        return column.str.replace("T", " ").str.to_datetime("%Y-%m-%d %H:%M:%S", time_unit="us", strict=False)
    parts = _tidy(column).str.extract_groups(_DATE).struct.unnest()
    a, b, c = pl.col("a"), pl.col("b"), pl.col("c")
    year_first, named = a.str.contains(r"^\d{4}$"), a.str.contains("[a-z]") | b.str.contains("[a-z]")
    order = order or _order(column, parts.with_row_index().filter(~year_first & ~named))
    year_first |= ~named & (order == "ymd")
    month_first = a.str.contains("[a-z]") | (~named & ~year_first & (order == "mdy"))

    def number(text: pl.Expr) -> pl.Expr:
        return text.cast(pl.Int64, strict=False)

    year = number(pl.when(year_first).then(a).otherwise(c))
    year = pl.when(year < 69).then(year + 2000).when(year < 100).then(year + 1900).otherwise(year)
    month = (
        pl.when(month_first)
        .then(a)
        .otherwise(b)
        .str.slice(0, 3)
        .replace(MONTHS, [str(i + 1) for i in range(12)])
    )
    day = pl.when(year_first).then(c).when(month_first).then(b).otherwise(a)
    hour, half = number(pl.col("hour")).fill_null(0), pl.col("half")
    hour = (
        pl.when(half.is_null())
        .then(hour)
        .when(hour <= 12)
        .then(hour % 12 + 12 * (half == "pm").cast(pl.Int64))
    )
    clock = [pl.col(name).fill_null("00") for name in ("minute", "second")]
    times = pl.format("{}-{}-{} {}:{}:{}", year, month, day, hour, *clock)
    times = times.str.to_datetime("%Y-%m-%d %H:%M:%S", time_unit="us", strict=False)
    times += pl.duration(
        microseconds=number(pl.col("fraction").fill_null("").str.pad_end(6, "0").str.slice(0, 6))
    )

    zoned = parts["zone"].is_not_null()
    if zoned.any():
        bare = ~zoned & parts["a"].is_not_null()
        if bare.any():
            row = int(bare.arg_max() or 0)
            raise CellError(column.name, row, f"{column[row]!r} has no time zone, though other rows have one")
        offset = pl.col("zone").str.extract_groups(r"(?<sign>[+-])(?<hours>\d\d):?(?<minutes>\d\d)?").struct
        minutes = 60 * number(offset["hours"]).fill_null(0) + number(offset["minutes"]).fill_null(0)
        times -= pl.duration(minutes=pl.when(offset["sign"] == "-").then(-minutes).otherwise(minutes))
        times = times.dt.replace_time_zone("UTC")
    return parts.select(times.alias(column.name)).to_series()


def _order(column: pl.Series, parts: pl.DataFrame) -> str:
    """Whether the day or the month comes first in `parts`: the dates in digits that end with the year."""
    if parts.is_empty():
        return "dmy"
    first, second = parts["a"].cast(pl.Int64), parts["b"].cast(pl.Int64)
    day_first, month_first = (first > 12).any() or (parts["mark"] == ".").all(), (second > 12).any()
    short_year = (parts["c"].str.len_chars() < 4).all() and (parts["mark"] == "-").all()
    if day_first != month_first and not short_year:
        return "dmy" if day_first else "mdy"
    row = parts["index"][0]
    raise CellError(
        column.name,
        row,
        f"in {column[row]!r} it is not clear which is the day and which the month; give --date-order dmy, "
        "mdy or ymd",
    )
