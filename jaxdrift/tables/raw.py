"""Rows as a file holds them, before their columns have types or roles."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
import polars as pl

from jaxdrift.tables.options import CellError, Options

# JSON's rarer keys, and their cells, are two columns of lists. No file can name a column so.
RARE_NAMES, RARE_CELLS = "\0names", "\0cells"

Reject = Callable[[int, str], None]  # takes a line's number and its fault; it may raise


def refuse(line: int, cause: str) -> NoReturn:
    raise ValueError(f"line {line}{cause}")


class Raw(NamedTuple):
    frame: pl.DataFrame
    lines: np.ndarray  # the number of each row's line, or of the row itself
    origin: str = ""  # the file
    unit: str = "line"
    sparse: bool = False  # null is a cell that is absent, as from a JSON object, and "" one that is empty
    delimiter: str = ","

    def place(self, error: CellError) -> str:
        return f"{self.origin}, {self.unit} {self.lines[error.row]}, column {error.column!r}: {error}".lstrip(
            ", "
        )

    def spelled(self, options: Options) -> "Raw":
        """With its columns named as `options` name them."""
        names = options.spellings(self.frame.columns)
        return self._replace(frame=self.frame.rename(names)) if names else self

    def head(self, rows: int) -> "Raw":
        if rows >= len(self.frame):
            return self
        # Gathered, since a slice would keep the whole piece in memory.
        return self._replace(frame=self.frame[np.arange(rows)].rechunk(), lines=self.lines[:rows].copy())


class Notes(list[str]):
    """What the reader guessed, skipped or left out. Each is said once."""

    def __init__(self) -> None:
        self.kinds: dict[str, str] = {}

    def add(self, note: str, kind: str | None = None) -> None:
        """`kind` stands for notes that differ only in a count or a place."""
        if (kind or note) not in self.kinds and len(self.kinds) < 1000:
            self.kinds[kind or note] = note
            self.append(note)

    def take(self, others: "Notes") -> None:
        for kind, note in others.kinds.items():
            self.add(note, kind)


@dataclasses.dataclass
class BadRows:
    """Rows that could not be read, and were skipped."""

    count: int = 0
    first: str = ""  # its place and its fault

    def add(self, first: str, count: int = 1) -> None:
        self.first = self.first or first
        self.count += count
