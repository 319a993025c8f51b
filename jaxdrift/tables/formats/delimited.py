"""CSV and its relatives as frames of text."""

import re

import numpy as np
import polars as pl

from jaxdrift.tables.formats.dialect import CsvDialect, spaced
from jaxdrift.tables.formats.records import LONGEST_RECORD, records
from jaxdrift.tables.raw import Notes, Raw, Reject

_REMARK = re.compile(r"\s*(#(?![A-Z/0!?]+$)|\(\d+ rows?\)\s*$|[-+=\s]{4,}$|```\s*$)")


class CsvParser:
    """Takes whole lines, a piece at a time. A quoted cell may run over up to `longest` lines."""

    def __init__(
        self, dialect: CsvDialect, notes: Notes, reject: Reject, longest: int = LONGEST_RECORD
    ) -> None:
        self.dialect, self.notes, self.reject, self.longest = dialect, notes, reject, longest
        self.line, self.rest = 1, ""  # the number of the next line; lines whose quote has not closed yet
        d = re.escape(dialect.delimiter)
        self._quoted = re.compile(rf'"(?<![^{d}\n]")[^"\n]*(?:""[^"\n]*)*"(?=[{d}\n])')

    def parse(self, text: str, final: bool) -> Raw:
        text, self.rest = self.rest + text, ""
        if self.line <= self.dialect.skipped:
            *skipped, text = text.split("\n", self.dialect.skipped + 1 - self.line)
            self.line += len(skipped)
        frame, lines = self._quickly(text) or self._carefully(text, final)
        if self.dialect.header and len(frame):
            frame, lines = self._without_headers(frame, lines)
        return Raw(frame, lines, delimiter=self.dialect.delimiter)

    def _quickly(self, text: str) -> tuple[pl.DataFrame, np.ndarray] | None:
        """By polars, if every line is one full row. Polars refuses long rows, but pads short ones without a word."""
        delimiter, names, count = self.dialect.delimiter, self.dialect.names, text.count("\n")
        bare = self._quoted.sub("", text) if '"' in text else text
        if not count or '"' in bare or bare.count(delimiter) != count * (len(names) - 1) or "\0" in text:
            return None
        if (
            delimiter == " "
            or not delimiter.isascii()
            or (len(names) == 1 and re.search(r"(?m)^\s*\n|^[#(`]", text))
        ):
            return None
        try:
            frame = pl.read_csv(text.encode(), has_header=False, separator=delimiter, infer_schema=False)
        except pl.exceptions.PolarsError:
            return None
        if frame.shape != (count, len(names)):
            return None
        frame.columns, self.line = names, self.line + count
        return frame, np.arange(self.line - count, self.line)

    def _carefully(self, text: str, final: bool) -> tuple[pl.DataFrame, np.ndarray]:
        (delimiter, names, *_), rows, numbers = self.dialect, [], []
        lines, width = spaced(text.split("\n")[:-1], delimiter), len(names)
        for at, cells in records(lines, delimiter, width, self.longest):
            if cells is None and not final and len(lines) - at < self.longest:
                lines, self.rest = lines[:at], "\n".join(lines[at:]) + "\n"
                break
            if cells is None:
                self.reject(self.line + at, " opens a quote that is never closed")
            elif not lines[at].strip(" \t".replace(delimiter, "") + " "):
                self.notes.add("blank lines were skipped")
            elif (len(cells) != width or width == 1) and _REMARK.match(lines[at]):
                self.notes.add(f"remarks were skipped, first on line {self.line + at}", "remarks")
            elif "".join(cells[width:]).strip() or (len(cells) < width and "".join(cells).strip()):
                self.reject(self.line + at, f" has {len(cells)} cell(s), but the table has {width} column(s)")
            else:
                rows.append(cells if len(cells) == width else [*cells, *[""] * width][:width])
                numbers.append(self.line + at)
        self.line += len(lines)
        columns = zip(*rows, strict=True) if rows else [()] * width
        frame = pl.DataFrame([pl.Series(str(i), column, pl.String) for i, column in enumerate(columns)])
        frame = frame.select(pl.all().replace("", None))
        frame.columns = names
        return frame, np.array(numbers, int)

    def _without_headers(self, frame: pl.DataFrame, lines: np.ndarray) -> tuple[pl.DataFrame, np.ndarray]:
        """Files that were joined end to end repeat their header."""
        named = [name for name in frame.columns if not name.startswith("unnamed ") and not name.isdecimal()]
        again = np.full(len(frame), bool(named))
        for name in named[::-1][:8]:
            if again.any():
                again &= (frame.get_column(name).alias("") == name).fill_null(False).to_numpy()
        if not again.any():
            return frame, lines
        self.notes.add(f"the header comes again on line {lines[again][0]}, and is skipped", "header")
        return frame.filter(~again), lines[~again]
