"""A table as pieces that can be read in any order, any number of times, and by any process."""

import contextlib
import copy
import dataclasses
import tempfile
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import polars as pl

from jaxdrift.tables.formats.files import is_parquet, naming, parquet_slices, read_slice
from jaxdrift.tables.raw import BadRows, Notes, Raw
from jaxdrift.tables.reader import Part, Source
from jaxdrift.tables.table import Table

HELD_CELLS = 2**25  # of text that is kept in memory once it is parsed. The rest goes to a temporary folder.


class Read(NamedTuple):
    table: Table
    notes: Notes
    bad_rows: BadRows


class Piece(Protocol):
    def read(self, keys_only: bool = False) -> Read:
        """With `keys_only`, it may leave out all but the time and the keys, and passes over bad rows.

        A column of texts may be an Enum.
        """


def _typed(source: Source, raw: Raw, whole: bool, final: bool, keys_only: bool) -> Read:
    """By a copy of `source`, so that pieces may be read at the same time."""
    source = copy.copy(source)
    source.notes, source.bad_rows, source.schema = Notes(), BadRows(), copy.deepcopy(source.schema)
    if keys_only:
        source.options = dataclasses.replace(source.options, skip_bad_rows=True)
        roles = source.schema.roles
        roles.values, roles.categories, roles.vectors = [], [], []
    return Read(source.typed(raw, whole, final, as_codes=True), source.notes, source.bad_rows)


@dataclasses.dataclass(frozen=True)
class ParquetSlice:
    """Some rows of one file, which a worker can read."""

    source: Source  # with no parts, so that it is small to send
    part: Part
    first: int
    count: int
    final: bool

    def read(self, keys_only: bool = False) -> Read:
        schema = self.source.schema
        columns = [*schema.roles.keys, *filter(None, (schema.roles.time, schema.date))] if keys_only else None
        raw = read_slice(self.part.path, self.first, self.count, columns)
        return _typed(self.source, self.source.completed(raw, self.part), False, self.final, keys_only)


@dataclasses.dataclass(frozen=True)
class _FrameSlice:
    source: Source
    raw: Raw
    whole: bool
    final: bool

    def read(self, keys_only: bool = False) -> Read:
        return _typed(self.source, self.raw.spelled(self.source.options), self.whole, self.final, keys_only)


@dataclasses.dataclass(frozen=True)
class _Parsed:
    table: Table
    path: str | None = None  # of its rows, if they are on the disk

    def read(self, keys_only: bool = False) -> Read:
        table = self.table
        if self.path is not None:
            table = dataclasses.replace(table, frame=pl.read_parquet(self.path, glob=False))
        return Read(table, Notes(), BadRows())


def parquet_pieces(source: Source) -> list[ParquetSlice]:
    """Raises a ValueError unless the table is of Parquet files."""
    bare = source.without_rows()
    bare.parts = []
    pieces = []
    for part in source.parts:
        with naming(part.path):
            slices = parquet_slices(part.path)
        there = part._replace(path=part.path.absolute())
        pieces += [ParquetSlice(bare, there, *each, final=each == slices[-1]) for each in slices]
    return pieces


@contextlib.contextmanager
def pieces_of(source: Source) -> Iterator[list[Piece]]:
    """Text is parsed here and now, and its notes and bad rows go to `source`."""
    if not source.parts:
        raws = source.held
        alone = len(raws) == 1 and not source.options.growing
        yield [_FrameSlice(source, raw, alone, raw is raws[-1]) for raw in raws]
        return
    if all(is_parquet(part.path) for part in source.parts):
        yield list(parquet_pieces(source))
        return
    with tempfile.TemporaryDirectory(prefix="jaxdrift-") as folder:
        pieces: list[Piece] = []
        cells = 0
        for table in source.tables():
            cells += table.frame.height * table.frame.width
            path = f"{folder}/{len(pieces)}" if cells > HELD_CELLS else None
            if path is not None:
                table.frame.write_parquet(path, compression="lz4")
                table = dataclasses.replace(table, frame=pl.DataFrame())
            pieces.append(_Parsed(table, path))
        yield pieces
