"""How a delimited file is laid out, from its first lines."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

import polars as pl

from jaxdrift.tables.cells.numbers import is_missing, look_numeric
from jaxdrift.tables.cells.times import look_like_dates
from jaxdrift.tables.formats.records import records
from jaxdrift.tables.options import Options, TooLittleError
from jaxdrift.tables.raw import Notes

DELIMITERS = "\t;|,"  # in order of preference: commas also turn up inside numbers
SAMPLE_ROWS = 60
COLUMN_LIMIT = 200_000

Sample = list[tuple[int, list[str]]]  # each record's first line, from 0, and its cells


class CsvDialect(NamedTuple):
    delimiter: str  # " " for any run of spaces
    names: list[str]
    header: bool
    skipped: int  # lines before the first row


def _sample(lines: list[str], delimiter: str) -> Sample:
    found = ((at, cells or [lines[at]]) for at, cells in records(spaced(lines, delimiter), delimiter))
    return list(itertools.islice((record for record in found if "".join(record[1]).strip()), SAMPLE_ROWS))


def spaced(lines: list[str], delimiter: str) -> list[str]:
    """Where spaces delimit, `lines` with one space between cells."""
    return [" ".join(line.split()) for line in lines] if delimiter == " " else lines


def _width(sample: Sample) -> tuple[int, float]:
    """The usual number of cells, and the share of rows that have it."""
    widths = Counter(len(cells) for _, cells in reversed(sample))
    width, count = widths.most_common(1)[0] if sample else (0, 0)
    return width, count / max(len(sample), 1)


def _delimiter(lines: list[str]) -> str:
    fits = {d: _width(_sample(lines, d)) for d in DELIMITERS if any(d in line for line in lines)}
    splitting = {delimiter: share for delimiter, (width, share) in fits.items() if width > 1}
    if splitting:
        return next(d for d, share in splitting.items() if share >= 0.8 * max(splitting.values()))
    # Spaces also turn up inside dates and numbers, so they delimit only what is not one as it stands.
    sample = _sample(lines, " ")[-5:]
    whole, cells = [" ".join(row) for _, row in sample], [cell for _, row in sample for cell in row]
    return (
        " "
        if _width(sample)[0] > 1 and is_data(cells).sum() > 0.6 * len(cells) and not is_data(whole).any()
        else ","
    )


def is_data(cells: list[str]) -> pl.Series:
    """Which cells are numbers or dates."""
    column = pl.Series(cells, dtype=pl.String)
    return look_numeric(column) | look_like_dates(column)


def is_header(row: list[str], below: list[list[str]]) -> bool:
    """Whether `row` has a word over a column of numbers or dates, or has no number or date at all."""
    data = is_data(row)
    words = ~data & ~is_missing(pl.Series(row, dtype=pl.String))
    if not data.any():
        return bool(words.any()) or (
            len(row) == 1
            and row[0].strip().isalpha()
            and row[0].strip().lower() not in ("nan", "na", "null", "none")
        )
    under = [cells[i] for i in words.arg_true() for cells in below[:5] if len(cells) == len(row)]
    return bool(is_data(under).any())


def _is_numbered(row: list[str], below: list[list[str]]) -> bool:
    """Whether `row` is the 0, 1, 2, ... that pandas writes over unnamed columns."""
    cells = row[1:] if row[0] == "" else row
    whole = all(re.fullmatch(r"-?\d*", cell.strip()) for cells in below for cell in cells)
    return cells == list(map(str, range(len(cells)))) and (len(cells) > 3 or (len(cells) > 1 and not whole))


def _is_setting(rows: list[list[str]]) -> bool:
    """Whether the first of `rows` is one of a few with just a word and its value, above a header with no gap."""
    for count, row in enumerate(rows[:12]):
        if "".join(row[2:]).strip() or is_data(row[:1]).any():
            return (
                count > 0
                and all(row)
                and not is_data(row).any()
                and any(is_data(each).any() for each in rows[count + 1 : count + 3])
            )
    return False


def _names_one_column(cells: list[str]) -> bool:
    """Whether one of the first `cells` is a header: a word before any number, and no code such as "4+"."""
    words = itertools.takewhile(lambda cell: not is_data([cell]).any(), cells[:3])
    return any(
        is_header([cell], []) and not cell.strip()[:1].isdigit() and cells.count(cell) == 1 for cell in words
    )


def _titles(rows: list[list[str]], width: int) -> int:
    """How many of the first rows are a title or comments."""
    for count, cells in enumerate(rows[:-1]):
        if len(cells) == width > 1 and "".join(cells[1:]).strip():
            # A row that names groups of columns has gaps, which the header under it fills.
            # Or it is a setting, such as "Year,2024", above a full header.
            below = rows[count + 1]
            if all(cells[1:]) or not (
                (all(below) and not is_data(cells + below).any()) or _is_setting(rows[count:])
            ):
                return count
            continue
        alone = (
            not "".join(cells[1:]).strip()
            and not is_data(cells[:1]).any()
            and not is_missing(pl.Series(cells[:1])).any()
        )
        header_follows = any(
            is_header(row, rows[count + 2 + i :]) for i, row in enumerate(rows[count + 1 : count + 4])
        )
        if width == 1:
            title = alone and _names_one_column([row[0] for row in rows[count + 1 :]])
            title = title and is_data([row[0] for row in rows]).sum() > len(rows) / 2
        else:
            title = (alone or len(cells) != width) and (header_follows or alone or cells[0].startswith("#"))
        if not title:
            return count
    return max(len(rows) - 1, 0)


def _unit_rows(rows: list[list[str]]) -> int:
    """How many rows under a header hold words over every column of numbers, such as units."""
    for count, row in enumerate(rows[:6]):
        data = is_data(row)
        if data.any() or len(row) < 2:
            above = [each[i] for each in rows[:count] if len(each) == len(row) for i in data.arg_true()]
            return count * (not is_missing(pl.Series(above, dtype=pl.String)).all())
    return 0


def dialect_of(text: str, options: Options, notes: Notes) -> CsvDialect:
    lines = text[: text.find("\n", 2**22) + 1 or None].split("\n", 2000)[:-1]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0]) if lines else None
    lines = ["", *lines[1:]] if declared else lines
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(lines))
    sample = _sample(lines, delimiter)
    if not sample:
        raise TooLittleError("it is empty")
    rows, width = [cells for _, cells in sample], _width(sample)[0]
    check_width(width)
    titles = _titles(rows, width)
    (at, first), below, header = sample[titles], rows[titles + 1 :], options.header
    if header is None:
        header = is_header(first, below) or _is_numbered(first, below)
        if header and is_data(first).all():
            notes.add(f"line {at + 1} was read as numbered column names; if it is data, give --no-header")
        halves = all(re.fullmatch(r"-?\d+,\d+", ",".join(row)) or len(row) == 1 for row in rows[titles:])
        if titles and not header and (width, delimiter, options.delimiter) == (2, ",", None) and halves:
            raise ValueError(
                f"line {at + 1} may be two columns, or one with a decimal comma; give --delimiter , or --delimiter ';'"
            )
    if titles:
        notes.add(
            f"the {titles} line(s) above the table were skipped as a title, starting with {rows[0][0][:40]!r}"
        )
    if not header:
        while not titles and at and lines[at - 1] and not lines[at - 1].strip(delimiter):
            at -= 1  # the sample passed over rows that hold only delimiters
        return CsvDialect(delimiter, list(map(str, range(len(first)))), False, at)
    if units := _unit_rows(below):
        at = sample[titles + units][0]
        labels = [row for row in below[:units] if row[0] == "Label" and len(row) == len(first)]
        if labels:  # as CloudWatch writes them, under its ids
            first = ["time", *labels[0][1:]] if len(set(labels[0])) == len(first) else first
        if len(set(filter(None, first))) < len(list(filter(None, first))):
            first = ["/".join(filter(None, cells)) for cells in zip(first, *below[:units], strict=False)]
            notes.add(f"the columns are named by {units + 1} lines, up to line {at + 1}")
        else:
            notes.add(f"{units} line(s) of words under the header were skipped, up to line {at + 1}")
    height = 1 + sum(cell.count("\n") for cell in rows[titles + units])
    return CsvDialect(delimiter, column_names(first), True, at + height)


def check_width(width: int) -> None:
    if width > COLUMN_LIMIT:
        raise ValueError(f"it has {width:,} columns, and the limit is {COLUMN_LIMIT:,}; use a long table")


def column_names(cells: list[str]) -> list[str]:
    names = [cell.strip() or f"unnamed {place}" for place, cell in enumerate(cells)]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"two columns are named {repeated[0]!r}")
    return names
