"""CSV and its relatives as a frame of text."""

import csv
import io
import itertools
import re
from collections import Counter, deque
from collections.abc import Callable, Iterator

import polars as pl

from jaxdrift.tables.numbers import is_missing, look_numeric
from jaxdrift.tables.options import Options
from jaxdrift.tables.times import look_like_dates

DELIMITERS = "\t;|,"  # in order of preference: commas also turn up inside numbers
SAMPLE_ROWS = 60


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record's first line, from 1, and its cells."""
    reader, line = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} cannot be read, perhaps for an unclosed quote ({error})") from None


def _sample(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    start = text[: text.find("\n", 2**22) + 1 or None]
    return list(
        itertools.islice((r for r in _records(start, delimiter) if "".join(r[1]).strip()), SAMPLE_ROWS)
    )


def _width(sample: list[tuple[int, list[str]]]) -> tuple[int, float]:
    """The usual number of cells, and the share of rows that have it."""
    widths = Counter(len(cells) for _, cells in reversed(sample))
    width, count = widths.most_common(1)[0] if sample else (0, 0)
    return width, count / max(len(sample), 1)


def delimiter_of(text: str) -> str:
    fits = {
        delimiter: _width(_sample(text, delimiter)) for delimiter in DELIMITERS if delimiter in text[: 2**22]
    }
    splitting = {delimiter: share for delimiter, (width, share) in fits.items() if width > 1}
    best = max(splitting.values(), default=0)
    return next((d for d, share in splitting.items() if share >= 0.8 * best), ",")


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


def _titles(rows: list[list[str]], width: int) -> int:
    """How many of the first rows are a title or comments."""
    for count, cells in enumerate(rows[:-1]):
        alone = (
            not "".join(cells[1:]).strip()
            and not is_data(cells[:1]).any()
            and not is_missing(pl.Series(cells[:1])).any()
        )
        header_follows = any(
            is_header(row, rows[count + 2 + i :]) for i, row in enumerate(rows[count + 1 : count + 4])
        )
        if width == 1:
            title = alone and header_follows and is_data([row[0] for row in rows]).sum() > len(rows) / 2
        else:
            title = (alone or len(cells) != width) and (header_follows or alone or cells[0].startswith("#"))
        if not title:
            return count
    return max(len(rows) - 1, 0)


def read_delimited(
    text: str, options: Options, notes: list[str]
) -> tuple[pl.DataFrame, str, Callable[[int], int]]:
    """The cells as text, the delimiter, and a function from a row to its line."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    if declared:
        text = "\n" + text[declared.end() :]
    delimiter = options.delimiter or (declared.group(1) if declared else delimiter_of(text))
    sample = _sample(text, delimiter)
    if not sample:
        raise ValueError("it is empty")
    rows, width = [cells for _, cells in sample], _width(sample)[0]
    titles = _titles(rows, width)
    first, below = rows[titles], rows[titles + 1 :]
    header = options.header
    if header is None:
        header = is_header(first, below) or _is_numbered(first, below)
        if header and is_data(first).all():
            notes.append(
                f"line {sample[titles][0]} was read as numbered column names; if it is data, give --no-header"
            )
        if (
            titles
            and not header
            and width == 2
            and delimiter == ","
            and not options.delimiter
            and all(re.fullmatch(r"-?\d+,\d+", ",".join(row)) or len(row) == 1 for row in rows[titles:])
        ):
            raise ValueError(
                f"line {sample[titles][0]} may be two columns, or one with a decimal comma; give "
                "--delimiter , or --delimiter ';'"
            )
    if titles:
        notes.append(
            f"the {titles} line(s) above the table were skipped as a title, starting with {rows[0][0][:40]!r}"
        )
    names = column_names(first if header else list(map(str, range(len(first)))))

    begin = sample[titles][0] + (header + sum(cell.count("\n") for cell in first) * header)
    body = text.split("\n", begin - 1)[-1] if begin > 1 else text
    if not header:  # the sample passed over any rows that hold only delimiters
        empty = re.search(rf"(?:^{re.escape(delimiter)}+\n)+\Z", text[: len(text) - len(body)], re.MULTILINE)
        body, begin = (
            (empty[0] + body, begin - empty[0].count("\n")) if empty and not titles else (body, begin)
        )

    def filled() -> Iterator[tuple[int, list[str]]]:
        return (
            (line + begin - 1, cells)
            for line, cells in _records(body, delimiter)
            if len(cells) > 1 or (cells and (cells[0].strip() or not cells[0]))
        )

    frame = _quickly(body, delimiter, names)
    if frame is None:
        # The csv module lets an unclosed quote take the rest of the file, this last line included.
        ((count, (line, last)),) = deque(enumerate(_records(body.rstrip() + "\nend\n", delimiter)), 1)
        if last != ["end"]:
            raise ValueError(f"line {line + begin - 1} opens a quote that is never closed")
        frame = _carefully(filled(), names)
        blank = count - len(frame)
        if blank > 0 and len(frame):
            notes.append(f"{blank} blank line(s) were skipped")
    return frame, delimiter, lambda row: next(itertools.islice(filled(), row, None))[0]


def column_names(cells: list[str]) -> list[str]:
    names = [cell.strip() or f"unnamed {place}" for place, cell in enumerate(cells)]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"two columns are named {repeated[0]!r}")
    return names


def _quickly(body: str, delimiter: str, names: list[str]) -> pl.DataFrame | None:
    """By polars, if every line is a full row with no quotes. Polars pads short rows without a word."""
    lines = body.count("\n")
    regular = '"' not in body and body.count(delimiter) == lines * (len(names) - 1)
    if not (regular and lines and delimiter.isascii()) or (
        len(names) == 1 and re.search(r"^\s*\n", body, re.MULTILINE)
    ):
        return None
    try:
        frame = pl.read_csv(body.encode(), has_header=False, separator=delimiter, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None
    return (
        frame.rename(dict(zip(frame.columns, names, strict=True)))
        if frame.shape == (lines, len(names))
        else None
    )


def _carefully(records: Iterator[tuple[int, list[str]]], names: list[str]) -> pl.DataFrame:
    width, frames = len(names), [pl.DataFrame(schema=dict.fromkeys(names, pl.String))]
    while piece := list(itertools.islice(records, max(1, 2**20 // width))):
        for line, cells in piece:
            if len(cells) != width:
                if "".join(cells[width:]).strip() or (len(cells) < width and "".join(cells).strip()):
                    raise ValueError(
                        f"line {line} has {len(cells)} cell(s), but the table has {width} column(s)"
                    )
                cells[:] = [*cells, *[""] * width][:width]
        columns = zip(*(cells for _, cells in piece), strict=True)
        frames.append(
            pl.DataFrame(
                [pl.Series(name, column, pl.String) for name, column in zip(names, columns, strict=True)]
            )
        )
    return pl.concat(frames).select(pl.all().replace("", None))
