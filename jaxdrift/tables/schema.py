"""Deciding what each column of a table is, and giving it its type."""

import dataclasses

import polars as pl

from jaxdrift._core.columns import KEY_NAMES, TIME_NAMES, literal
from jaxdrift.tables.numbers import TRUTH, decimal_mark, is_missing, look_numeric, parse_numbers, trimmed
from jaxdrift.tables.options import CellError, Options
from jaxdrift.tables.times import from_numbers, look_like_dates, parse_dates

SAMPLE = 2000


@dataclasses.dataclass
class Table:
    """Typed rows. `numbers` are float64, and `keys` and `texts` are strings."""

    frame: pl.DataFrame
    time: str | None
    keys: list[str]
    numbers: list[str]
    texts: list[str]
    notes: list[str]


def check_named(columns: list[str], options: Options) -> None:
    named = {
        "--time": [options.time] * (options.time not in (None, "none")),
        "--stream": options.stream,
        "--value": options.value,
    }
    for flag, names in named.items():
        for name in names:
            if name not in columns:
                shown = ", ".join(map(repr, columns[:12])) + ", ..." * (len(columns) > 12)
                raise ValueError(f"{flag} {name!r} is not a column; the columns are {shown}")


def typed(raw: pl.DataFrame, options: Options, usual_decimal: str | None, notes: list[str]) -> Table:
    """`raw`, whose columns are text or already typed, with its time, keys, numbers and other text told apart."""
    check_named(raw.columns, options)
    columns = {column.name: _plain(column) for column in raw.get_columns()}
    for name in [
        name for name in columns if name.lower().startswith("unnamed") and name not in options.value
    ]:
        if columns[name].null_count() == len(raw) or (name == raw.columns[0] and _counts_rows(columns[name])):
            notes.append(
                f"the column with no name in place {raw.columns.index(name)} is empty or numbers the "
                "rows, and is left out"
            )
            del columns[name]
    _join_date_and_time(columns, options, notes)
    time = None if options.time == "none" else options.time or _time_column(columns, options, notes)
    keys = list(options.stream) or [
        name
        for name in columns
        if name.lower() in KEY_NAMES
        and name not in (time, *options.value)
        and len(columns) > 1
        and (not _is_numeric(columns[name]) or name.lower() == "stream")
    ]
    rest = [name for name in options.value or columns if name != time and name not in keys]
    numbers = [name for name in rest if _is_numeric(columns[name])]
    texts = [name for name in rest if name not in set(numbers)]

    written = [columns[name] for name in numbers if columns[name].dtype == pl.String]
    plain = usual_decimal == "." and all(
        c.cast(pl.Float64, strict=False).null_count() == c.null_count() for c in written
    )
    decimal = options.decimal or ("." if plain else decimal_mark(written, usual_decimal))
    result = [_numbers(columns[name], decimal) for name in numbers]
    result += [_text(columns[name], keep_words=name in keys) for name in keys + texts]
    if time is not None:
        result.insert(0, _times(columns[time], decimal, options.date_order))
    result = [column.alias(column.name[:-1]) for column in result]
    order = {name: place for place, name in enumerate(columns)}
    frame = pl.DataFrame(sorted(result, key=lambda column: order[column.name]))
    required = keys if time is None else [time, *keys]
    return Table(
        _without_blank_rows(frame, required, options.growing, notes), time, keys, numbers, texts, notes
    )


def _plain(column: pl.Series) -> pl.Series:
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        raise ValueError(
            f"column {column.name!r} holds {column.dtype}; store one number or word in each cell"
        )
    column = literal(column)
    if column.dtype == pl.Duration:
        return column.dt.total_microseconds() / 1e6
    return column.cast(pl.String) if column.dtype in (pl.Categorical, pl.Enum, pl.Time) else column


def _counts_rows(column: pl.Series) -> bool:
    numbers = column.drop_nulls().cast(pl.Int64, strict=False)
    return numbers.null_count() == 0 and bool((numbers.diff().drop_nulls() > 0).all())


def _known(column: pl.Series) -> pl.Series:
    """Cells from all along the column that are not missing."""
    cells = column.drop_nulls()
    cells = cells.gather_every(max(1, len(cells) // SAMPLE))
    return cells.filter(~is_missing(cells))


def _is_numeric(column: pl.Series) -> bool:
    if column.dtype != pl.String:
        return not column.dtype.is_temporal()
    if column.cast(pl.Float64, strict=False).null_count() == column.null_count():
        return True
    cells = _known(column)
    words = set(trimmed(cells).str.to_lowercase().unique().head(3))
    return look_numeric(cells).sum() >= len(cells) / 2 or (
        words <= TRUTH.keys() and words in ({"t", "f"}, {"y", "n"})
    )


def _is_dates(column: pl.Series) -> bool:
    if column.dtype != pl.String:
        return column.dtype in (pl.Datetime, pl.Date)
    if column.head(20).cast(pl.Float64, strict=False).null_count() == 0:
        return False
    cells = _known(column)
    return look_like_dates(cells).sum() > len(cells) / 2


def _join_date_and_time(columns: dict[str, pl.Series], options: Options, notes: list[str]) -> None:
    date, clock = (
        next((name for name in columns if name.lower() == word), None) for word in ("date", "time")
    )
    if (
        date
        and clock
        and options.time != "none"
        and columns[clock].dtype == pl.String
        and _is_dates(columns[date])
    ):
        cells = _known(columns[clock])
        if len(cells) and cells.str.contains(r"^\s*\d\d?:\d\d").all():
            columns[clock] = (columns.pop(date).cast(pl.String) + " " + columns[clock]).alias(
                columns[clock].name
            )
            notes.append(f"columns {date!r} and {clock!r} were joined into one time")


def _time_column(columns: dict[str, pl.Series], options: Options, notes: list[str]) -> str | None:
    free = [name for name in columns if name not in (*options.stream, *options.value)]
    named = [name for name in free if name.lower() in TIME_NAMES | {"epoch", "time_ms", "unix_time"}]
    for name in [*named, *free]:
        if _is_dates(columns[name]):
            return name
    for name in named:
        numbers = parse_numbers(columns[name].cast(pl.String), options.decimal or ".")[0].drop_nulls()
        if name.lower() == "date" and len(numbers) and not numbers.is_sorted() and (numbers < 1e4).any():
            notes.append(
                f"column {name!r} holds small numbers out of order, so it is not taken as the time; see "
                "--time"
            )
        elif len(columns) > 1:
            return name
    if free[:1] == ["0"] and len(columns) > 1:  # with no header, only times since 1970 give themselves away
        numbers = columns["0"].cast(pl.Float64, strict=False).drop_nulls()
        seconds = len(numbers) > 2 and any(
            numbers.is_between(9e8 * unit, 4e9 * unit).all() for unit in (1, 1e3)
        )
        if seconds and numbers.is_sorted() and numbers[0] < numbers[-1]:
            notes.append("the first column was read as times since 1970; if it is a stream, give --time none")
            return "0"
    return None


def _refuse(column: pl.Series, bad: pl.Series, wanted: str) -> None:
    if bad.any():
        row = int(bad.arg_max() or 0)
        raise CellError(column.name, row, f"{column[row]!r} is not {wanted}")


def _numbers(column: pl.Series, decimal: str) -> pl.Series:
    if column.dtype != pl.String:
        return column.cast(pl.Float64).fill_nan(None)
    numbers, bad = parse_numbers(column, decimal)
    _refuse(column, bad, f"a number with the decimal mark {decimal!r}, as the rest of the column is")
    return numbers


def _text(column: pl.Series, keep_words: bool) -> pl.Series:
    """A key keeps words like "NA", which may be a name."""
    text = trimmed(column.cast(pl.String)).str.normalize("NFC")
    return text.replace("", None) if keep_words else text.set(is_missing(text), None)


def _times(column: pl.Series, decimal: str, order: str | None) -> pl.Series:
    if column.dtype in (pl.Datetime, pl.Date):
        return (
            column.dt.convert_time_zone("UTC").dt.cast_time_unit("us")
            if getattr(column.dtype, "time_zone", None)
            else column.cast(pl.Datetime("us"))
        )
    if column.dtype != pl.String:
        return from_numbers(column)
    times = (
        parse_dates(column, order) if _is_dates(column) else from_numbers(parse_numbers(column, decimal)[0])
    )
    _refuse(
        column,
        times.is_null() & ~is_missing(column),
        "a date or a time like the others; choose another column with --time, or --time none",
    )
    return times


def _without_blank_rows(
    frame: pl.DataFrame, required: list[str], growing: bool, notes: list[str]
) -> pl.DataFrame:
    """Drop the rows of empty cells that are only spacing.

    With no time or key, such a row may be a step with no observation. It is taken as one unless it ends
    the table, or the table has few of them and no other empty cell. A growing file could change that
    verdict from one run to the next, so there it is always a step.
    """
    if not frame.width or min(frame.null_count().row(0)) == 0:
        blank = pl.repeat(False, len(frame), eager=True)
    else:
        blank = frame.select(pl.all_horizontal(pl.all().is_null())).to_series()
    for name in required:
        lacking = frame[name].is_null() & ~blank
        if lacking.any():
            raise CellError(
                name, int(lacking.arg_max() or 0), "it is empty, so the row has no place in a stream"
            )
    spacing = (
        not growing and frame.width > 1 and max(frame.null_count().row(0)) == blank.sum() < 0.05 * len(frame)
    )
    if not required and blank.any() and not spacing:
        trailing = (~blank).reverse().cum_sum().reverse() == 0
        if (blank & ~trailing).any():
            notes.append(
                f"{(blank & ~trailing).sum()} row(s) with every cell empty count as steps with no observation"
            )
        blank = trailing & (not blank.all())
    if blank.any():
        notes.append(f"{blank.sum()} row(s) with every cell empty were skipped")
    return frame.filter(~blank) if blank.any() else frame
