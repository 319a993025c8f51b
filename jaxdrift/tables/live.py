"""Lines of CSV or JSON, arriving a few at a time, as typed rows."""

import csv
import re
from collections.abc import Callable
from typing import Any

import polars as pl

from jaxdrift._core.columns import KEY_NAMES, TIME_NAMES
from jaxdrift.tables.delimited import DELIMITERS, column_names, is_header
from jaxdrift.tables.json_lines import parse_record
from jaxdrift.tables.numbers import is_missing, look_numeric, parse_numbers, trimmed
from jaxdrift.tables.options import CellError, Options
from jaxdrift.tables.schema import Table, check_named
from jaxdrift.tables.times import from_numbers, look_like_dates, order_of, parse_dates, style_of


class LineReader:
    """The first line after any title settles the format and the columns: later ones cannot be looked at.

    With `features`, a table's numbers are the value columns. Otherwise it is long, with a row per cell.
    """

    def __init__(self, options: Options, features: bool, reject: Callable[[int, str], None]) -> None:
        self.options, self.features, self.reject = options, features, reject
        self.number = 0  # of the last line taken
        self.names: list[str] = []
        self.header: tuple[int, str] | None = None  # the number and text of the line that gave the names
        self.delimiter: str | None = None  # None for JSON
        self.time: str | None = None
        self.keys: list[str] = []
        self.taken = False  # whether any line has been read as a row
        self.decimal, self.date_order = options.decimal, options.date_order
        self.first_time: pl.Series | None = None

    def _settle(self, line: str) -> bool:
        """Learn the columns from the first line. Returns whether that line is data."""
        options, header = self.options, False
        if line.lstrip().startswith("{"):
            record = parse_record(line)
            names, cells = list(record), [cell or "" for cell in record.values()]
            if not look_numeric(pl.Series(cells, dtype=pl.String)).any() and None not in record.values():
                raise ValueError("it holds no number")
            self.delimiter = None
        else:
            self.delimiter = options.delimiter or next((d for d in DELIMITERS if d in line), ",")
            cells = self._cells(line)
            header = is_header(cells, []) if options.header is None else options.header
            names = column_names(cells if header else list(map(str, range(len(cells)))))
        self.names, self.header = names, (self.number, line) if header else None
        free = [name for name in names if name not in (*options.stream, *options.value)]
        dated = [
            name
            for name, date in zip(names, look_like_dates(pl.Series(cells, dtype=pl.String)), strict=True)
            if date and name in free
        ]
        found = next(iter([name for name in free if name.lower() in TIME_NAMES] + dated), None)
        self.time = None if options.time == "none" else options.time or found
        self.keys = list(options.stream) or [
            name for name in free if name.lower() in KEY_NAMES and name != self.time
        ]
        return not header

    def _cells(self, line: str) -> list[str]:
        assert self.delimiter is not None
        if '"' not in line:
            return line.split(self.delimiter)
        try:
            return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(str(error)) from None

    def _values(self, names: Any) -> list[str]:
        return [name for name in self.options.value or names if name != self.time and name not in self.keys]

    def read(
        self, lines: list[str], refused: Callable[[pl.DataFrame], tuple[pl.Series, str]]
    ) -> Table | None:
        """The good rows of `lines`. Each bad line goes to `reject`, as does one with a value that is `refused`."""
        numbers, rows = self._split(lines)
        if not rows:
            return None
        frame = self._cells_of(numbers, rows)
        faults: dict[int, str] = {}

        def note(bad: pl.Series, column: str, cause: str) -> None:
            for line, cell in frame.filter(bad.fill_null(False)).select("line", column).iter_rows():
                faults.setdefault(line, f"{cell or ''!r} {cause}")

        doubtful = self._settle_decimal(frame["cell"])
        note(doubtful, "cell", "may have a decimal mark or a thousands separator; give --decimal")
        values, bad = parse_numbers(frame["cell"], self.decimal or ".")
        note(bad, "cell", "is not a number; name a key column with --stream, or the numbers with --value")
        bad, cause = refused(frame.with_columns(value=values))
        note(bad, "cell", cause)
        note(frame["key"].is_null(), "key", "is not a stream's name")
        columns = {"stream": frame["key"], "value": values}
        if self.time is not None:
            columns["time"] = self._times(frame["time"])
            note(columns["time"].is_null(), "time", "is not a time like the others")
        for line, cause in sorted(faults.items()):
            self.reject(line, cause)
        good = frame.with_columns(**columns).filter(~pl.col("line").is_in(list(faults)))
        return self._table(good) if len(good) else None

    def _split(self, lines: list[str]) -> tuple[list[int], list[Any]]:
        numbers, rows = [], []
        for line in lines:
            self.number += 1
            if not line or line.isspace():
                continue
            try:
                if not self.taken and self._follows_title(line):
                    self._drop_title()
                if not self.names and not (line.strip(DELIMITERS + " ") and self._settle(line)):
                    continue
                if "\ufffd" in line:
                    raise ValueError("it is not valid text; see --encoding")
                row = parse_record(line) if self.delimiter is None else self._cells(line)
                if self.delimiter is not None and len(row) != len(self.names):
                    raise ValueError(
                        f"it has {len(row)} cell(s), but the table has {len(self.names)} column(s)"
                    )
            except ValueError as error:
                self.reject(self.number, str(error))
            else:
                if not self.taken:
                    check_named(self.names, self.options)
                self.taken = True
                numbers.append(self.number)
                rows.append(row)
        return numbers, rows

    def _follows_title(self, line: str) -> bool:
        """Whether the header so far was only a title: it is a remark, or `line` names more columns."""
        if self.header is None:
            return False
        marks = re.escape(self.options.delimiter or DELIMITERS)
        cells, before = (re.split(f"[{marks}]", text) for text in (line, self.header[1]))
        remark = before[0].startswith("#") or _words(before) == 1
        if re.match(r'\s*{\s*"', line) or (remark and len(cells) > 1 and not _words(cells)):
            return True
        return (remark or _words(cells) > _words(before)) and is_header(cells, [])

    def _drop_title(self) -> None:
        assert self.header is not None
        self.reject(self.header[0], "it was taken for a title above the table")
        self.names, self.header = [], None

    def _cells_of(self, numbers: list[int], rows: list[Any]) -> pl.DataFrame:
        """A row for each value: its line, time, key, column and text."""
        if self.delimiter is None:
            fixed = self._values(self.names) if self.features or self.options.value else None
            names = [fixed or self._values(row) for row in rows]
            cells = [row.get(name) for row, some in zip(rows, names, strict=True) for name in some]
            columns, counts = [name for some in names for name in some], list(map(len, names))
            places: Any = {name: name for name in [self.time, *self.keys]}
            cell = dict.get
        else:
            places = {name: place for place, name in enumerate(self.names)}
            wanted = self._values(self.names)
            chosen = [places[name] for name in wanted]
            cells = [row[place] for row in rows for place in chosen]
            columns, counts = wanted * len(rows), [len(wanted)] * len(rows)
            cell = list.__getitem__  # type: ignore[assignment]

        def texts(name: str) -> pl.Series:
            place = places[name]
            return trimmed(pl.Series([cell(row, place) for row in rows], dtype=pl.String)).replace("", None)

        key = pl.repeat("", len(rows), eager=True)
        for place, name in enumerate(self.keys):
            key = key + "/" * (place > 0) + texts(name).str.normalize("NFC")
        each = pl.DataFrame(
            {"line": numbers, "key": key, "time": texts(self.time) if self.time else None, "count": counts}
        )
        each = (
            each.filter(pl.col("count") > 0).select(pl.exclude("count").repeat_by("count").explode())
            if set(counts) != {1}
            else each.drop("count")
        )
        return each.with_columns(
            column=pl.Series(columns, dtype=pl.String), cell=pl.Series(cells, dtype=pl.String)
        )

    def _settle_decimal(self, cells: pl.Series) -> pl.Series:
        """With semicolons, the first number that only one mark fits decides. Returns the doubtful cells before it."""
        if self.decimal or self.delimiter != ";":
            return pl.repeat(False, len(cells), eager=True)
        point, comma = (parse_numbers(cells, mark)[0] for mark in ".,")
        telling = point.is_null() != comma.is_null()
        if telling.any():
            self.decimal = "," if point[telling.arg_true()[0]] is None else "."
        return (point != comma) & (telling.cum_sum() == 0)

    def _times(self, cells: pl.Series) -> pl.Series:
        """The times that are written as the first good one is, and null for the others."""
        numbers = cells.cast(pl.Float64, strict=False)
        numbers = numbers.set(~numbers.is_finite().fill_null(False), None)
        if self.first_time is None:
            good = cells.filter(numbers.is_not_null() | look_like_dates(cells))
            if good.is_empty():
                return numbers
            self.first_time = good.head(1)
        size = self.first_time.cast(pl.Float64, strict=False).abs()[0]
        if size is not None:
            like = numbers.is_between(size / 10, size * 10) if size >= 1e8 else numbers.is_not_null()
            return from_numbers(numbers.set(~like.fill_null(False), None), size)
        style, (zoned, ordered) = style_of(cells), style_of(self.first_time).row(0)
        if ordered and self.date_order is None:
            try:
                self.date_order = order_of(self.first_time)
            except CellError as error:
                raise ValueError(f"standard input, column {self.time!r}: {error}") from None
        unlike = (style["zoned"] != zoned) | (style["ordered"] != ordered)
        return parse_dates(cells.set(unlike, None), self.date_order)

    def _table(self, cells: pl.DataFrame) -> Table:
        time = "time" if self.time else None
        if self.features:
            names = self._values(self.names)
            first = cells.gather_every(len(names))
            wide = cells["value"].to_numpy().reshape(-1, len(names))
            frame = pl.from_numpy(wide, names, orient="row")
            extra = {self.time: first["time"]} if self.time else {}
            extra |= {self.keys[0]: first["stream"]} if self.keys else {}
            return Table(frame.with_columns(**extra), self.time, self.keys[:1], names, [], [])
        column, lone = pl.col("column"), self._values(self.names)
        name = (
            pl.when(column.is_in(lone * (len(lone) == 1)))
            .then("stream")
            .otherwise(pl.col("stream") + "/" + column)
        )
        frame = cells.select(
            *[time] * (time is not None), stream=name if self.keys else column, value="value"
        )
        return Table(frame, time, ["stream"], ["value"], [], [])


def _words(cells: list[str]) -> int:
    return int((~is_missing(pl.Series(cells, dtype=pl.String))).sum())
