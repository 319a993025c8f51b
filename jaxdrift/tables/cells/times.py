"""Times as people and programs write them."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift.tables.cells.numbers import is_missing, parse_numbers
from jaxdrift.tables.options import CellError

MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
SERIAL_1970 = 25_569  # a spreadsheet's number for 1970-01-01
_UNCLEAR = "it is not clear which is the day and which the month; give --date-order dmy, mdy or ymd"
_DATE = (
    r"^(?:[a-z]{3,9},? )??(?<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?<mark>[-/. ]) ?(?<b>\d{1,2}|[a-z]{3,9})"
    r"(?:st|nd|rd|th)?[-/.,]? ?(?<c>\d{1,4})"
    r"(?:(?:t|,? +|_|:| @ )(?<hour>\d{1,2})(?:[:.](?<minute>\d\d)(?:[:.](?<second>\d\d)"
    r"(?:[.,:](?<fraction>\d+))?)?)? ?(?<half>[ap]m)?)?"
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
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)[t_ -](\d\d):?(\d\d)?:?(\d\d)?", "$1-$2-${3}t$4:$5:$6")
    text = text.str.replace(r"(t\d\d(?::\d\d)?):+(\D|$)", "$1$2").str.replace(r"^(\d{4}-\d\d)$", "$1-01")
    # Drop a zone's name after its offset.
    return text.str.replace(r"([+-]\d\d:?\d\d) ?(?:[a-z]{3,5}|\[[\w/+-]+\])$", "$1")


def from_digits(column: pl.Series) -> pl.Series:
    """Dates written as digits alone, from 202403 to 20240315070000123, with null for what is not one."""
    text = column.cast(pl.String).str.strip_chars().str.strip_suffix(".0")
    text = text.set(
        ~text.str.contains(r"^(?:19|20)\d\d(?:(?:\d\d){1,5}|\d{13}|\d{16})$").fill_null(False), None
    )
    text = text.str.replace(r"^(\d{6})$", "${1}01").str.pad_end(20, "0").str.replace(r"^(\d{14})", "$1.")
    return text.str.to_datetime("%Y%m%d%H%M%S%.6f", time_unit="us", strict=False)


def look_like_digit_dates(numbers: np.ndarray, shortest: int = 8) -> bool:
    """Whether all of `numbers` are dates as digits. Times since 1970 almost never all are."""
    known = numbers[np.isfinite(numbers)]
    if not len(known) or known.min() < 19 * 10 ** (shortest - 2) or known.max() > 2.1e16 or (known % 1).any():
        return False
    whole = known.astype(np.int64) // (1000 if known.min() > 1e16 else 1)  # floats have lost the last digits
    return not from_digits(pl.Series(whole[:: max(1, len(whole) // 5000)])).null_count()


def look_like_serial_dates(numbers: np.ndarray) -> bool:
    """Whether all could be a spreadsheet's count of days, from 1970 to 2064."""
    known = numbers[np.isfinite(numbers)]
    return len(known) > 0 and SERIAL_1970 <= known.min() <= known.max() < 60_000


class TimeFormat(NamedTuple):
    """How a time column is written, so that every piece of it is read alike."""

    kind: str  # "dates", "digits", "serial" or "numbers"
    zoned: bool = False
    order: str | None = None  # of dates in digits that end with the year
    size: float = 0  # of a typical number


def time_format(column: pl.Series, numbers: np.ndarray | None, order: str | None, digits: bool) -> TimeFormat:
    """From a sample of the column, and its `numbers` unless it holds dates. `digits` allows dates as digits."""
    if numbers is not None:
        known = np.abs(numbers[np.isfinite(numbers)])
        if digits and look_like_digit_dates(
            numbers, 6 if re.search("date|month|period", column.name.lower()) else 8
        ):
            return TimeFormat("digits")
        return TimeFormat("numbers", size=float(np.median(known)) if len(known) else 0)
    if column.dtype != pl.String:
        return TimeFormat("dates")
    rows = column.arg_unique()
    parts = _tidy(column.gather(rows)).str.extract_groups(_DATE).struct.unnest().with_columns(index=rows)
    parts = parts.filter(pl.col("a").is_not_null())
    in_digits = parts.filter(pl.col("a").str.contains(r"^\d\d?$") & pl.col("b").str.contains(r"^\d+$"))
    if order is None and len(in_digits):
        order = _order(in_digits)
        if order is None and 2 * len(in_digits) > len(parts):
            row = in_digits["index"][0]
            raise CellError(column.name, row, f"in {column[row]!r} {_UNCLEAR}")
    return TimeFormat("dates", parts["zone"].head(1).is_not_null().any(), order)


def parse_times(column: pl.Series, form: TimeFormat, decimal: str) -> pl.Series:
    """Datetimes or numbers, with null for what is not a time like the others."""
    if column.dtype in (pl.Datetime, pl.Date):
        zoned = getattr(column.dtype, "time_zone", None)
        return (
            column.dt.convert_time_zone("UTC").dt.cast_time_unit("us")
            if zoned
            else column.cast(pl.Datetime("us"))
        )
    if form.kind == "serial":
        days = (parse_numbers(column, decimal)[0] if column.dtype == pl.String else column).cast(pl.Float64)
        days = days.set(~days.is_between(1, 10**5).fill_null(False), None) - SERIAL_1970
        # To the second, since a cell that is written with a few decimals holds no more.
        return ((days * 86_400).round().cast(pl.Int64) * 10**6).cast(pl.Datetime("us"))
    if form.kind == "numbers":
        return _from_numbers(
            parse_numbers(column, decimal)[0] if column.dtype == pl.String else column, form.size
        )
    column = column.cast(pl.String)
    distinct = column.drop_nulls().unique()  # a long table repeats each time for every stream
    times = from_digits(distinct) if form.kind == "digits" else _parse_dates(distinct, form)
    return column.replace_strict(distinct, times, default=None, return_dtype=times.dtype)


def time_fault(cell: object, form: TimeFormat) -> str:
    """Why `parse_times` gave null for a cell."""
    text = pl.Series([cell]).cast(pl.String)
    if is_missing(text).all():
        return "it is empty, so the row has no place in a stream"
    if form.kind == "dates" and _parse_dates(text, form._replace(zoned=not form.zoned)).count():
        own, first = ("no", "one") if form.zoned else ("a", "none")
        return f"{cell!r} has {own} time zone, though the first row has {first}"
    if (
        form.kind == "dates"
        and not form.order
        and any(_parse_dates(text, form._replace(order=o)).count() for o in ("dmy", "mdy"))
    ):
        return f"in {cell!r} {_UNCLEAR}"
    return (
        f"{cell!r} is not a date or a time like the others; choose another column with --time, or --time none"
    )


def _from_numbers(column: pl.Series, size: float) -> pl.Series:
    """Numbers of a `size` from 1e8 on are times since 1970, in the unit that it suggests. Smaller ones stay numbers."""
    column = column.cast(pl.Float64)
    like = column.is_between(size / 30, size * 30) if size >= 1e8 else column.abs() < 2**53
    column = column.set(~like.fill_null(False), None)
    if size >= 1e8:
        to_microseconds = 1e6 if size < 1e11 else 1e3 if size < 1e14 else 1 if size < 1e17 else 1e-3
        times = (column * to_microseconds).round().cast(pl.Int64, strict=False)
        return times.set((times.abs() > 2**53).fill_null(False), None).cast(pl.Datetime("us", "UTC"))
    return column.cast(pl.Int64, strict=False) if (column == column.round()).all() else column


def _parse_dates(column: pl.Series, form: TimeFormat) -> pl.Series:
    """In UTC if the format names zones."""
    order, zone = form.order, "UTC" if form.zoned else None
    if column.str.contains(
        r"^\d{4}-\d\d-\d\d[ T]\d\d:\d\d:[0-5]\d(?:\.\d{1,9})?" + "Z" * form.zoned + "$"
    ).all():
        text = column.str.replace("T", " ").str.strip_suffix("Z")
        return text.str.to_datetime(
            "%Y-%m-%d %H:%M:%S%.f", time_unit="us", strict=False
        ).dt.replace_time_zone(zone)
    parts = _tidy(column).str.extract_groups(_DATE).struct.unnest()
    a, b, c = pl.col("a"), pl.col("b"), pl.col("c")
    year_first, named = a.str.contains(r"^\d{4}$"), a.str.contains("[a-z]") | b.str.contains("[a-z]")
    readable = (year_first | named | (order is not None)) & (pl.col("zone").is_not_null() == form.zoned)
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

    offset = pl.col("zone").str.extract_groups(r"(?<sign>[+-])(?<hours>\d\d):?(?<minutes>\d\d)?").struct
    minutes = 60 * number(offset["hours"]).fill_null(0) + number(offset["minutes"]).fill_null(0)
    times -= pl.duration(minutes=pl.when(offset["sign"] == "-").then(-minutes).otherwise(minutes))
    return parts.select(pl.when(readable).then(times).dt.replace_time_zone(zone)).to_series()


def _order(parts: pl.DataFrame) -> str | None:
    """Whether the day or the month comes first in dates in digits that end with the year, by the first that tells."""
    if (parts["c"].str.len_chars() < 4).all() and (parts["mark"] == "-").all():
        return None  # the year may come first
    day_first, month_first = (parts[name].cast(pl.Int64) > 12 for name in "ab")
    telling = day_first.filter(day_first != month_first)
    if len(telling):
        return "dmy" if telling[0] else "mdy"
    return "dmy" if (parts["mark"] == ".").all() else None
