"""Lines of delimited text as lists of cells."""

import csv
from collections.abc import Iterator

LONGEST_RECORD = 1000  # lines


def records(
    lines: list[str], delimiter: str, width: int | None = None, longest: int = LONGEST_RECORD
) -> Iterator[tuple[int, list[str] | None]]:
    """Each record's first line, from 0, and its cells; None for a line whose quote is never closed.

    A quote that closes on a later line counts only if that gives a record of `width` cells, so that one stray quote
    does not swallow good lines.
    """
    at = 0
    while at < len(lines):
        cells: list[str] | None = None
        used = 1
        if '"' not in lines[at]:
            cells = lines[at].split(delimiter)
        else:
            end = min(len(lines), at + longest)
            following = (lines[i] + "\n" if i < end else "\n" for i in range(at, end + 1))
            reader = csv.reader(following, delimiter=delimiter, skipinitialspace=True)
            try:
                found = next(reader)
                if reader.line_num == 1 or (at + reader.line_num <= end and width in (None, len(found))):
                    cells, used = found, reader.line_num
            except csv.Error:  # a cell beyond the module's limit
                pass
        yield at, cells
        at += used
