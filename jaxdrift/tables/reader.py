"""The one reader of users' files."""

import copy
import dataclasses
import functools
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift.tables.formats.files import PIECE_CELLS, naming, raw_pieces
from jaxdrift.tables.options import CellError, Options
from jaxdrift.tables.raw import BadRows, Notes, Raw
from jaxdrift.tables.roles.known import NOTHING_KNOWN, Known
from jaxdrift.tables.s3 import Location
from jaxdrift.tables.schema import Schema, for_same_streams, infer_schema
from jaxdrift.tables.survey import Survey, cuts_of, survey_of, survey_piece
from jaxdrift.tables.table import Table, Typing

SAMPLE_ROWS = 200_000  # from a table's start, and as many again from the starts of its later pieces
WHOLE_CELLS = 2**29


class Part(NamedTuple):
    """A file of a table, and the columns that the names of its folders add."""

    path: Location
    partition: dict[str, str] = {}  # noqa: RUF012


class Source:
    """A table in one file or several. It is read in pieces, so it may be larger than memory."""

    def __init__(
        self,
        parts: Location | list[Part],
        options: Options,
        known: Known = NOTHING_KNOWN,
        path: Location | None = None,
        held: list[Raw] | None = None,
    ) -> None:
        self.parts = parts if isinstance(parts, list) else [Part(parts)]
        self.path, self.options, self.notes = path or self.parts[0].path, options, Notes()
        self.bad_rows = BadRows()  # of the latest pass
        self._held = held  # all the rows, if they are few or cannot be read again
        self._table: Table | None = None
        self._survey: Survey | None = None
        if not all(part.path.is_file() for part in self.parts):
            self._held = list(self._raw())
        self.schema = self._infer(known)

    @classmethod
    def of_frame(
        cls, frame: pl.DataFrame, name: str, options: Options, known: Known = NOTHING_KNOWN
    ) -> "Source":
        """A caller's frame, read as a file would be. `name` stands for it in notes and errors."""
        step = max(1, PIECE_CELLS // max(frame.width, 1))
        slices = {first: frame.slice(first, step) for first in range(0, len(frame), step)}
        held = [Raw(rows, first + np.arange(len(rows)), name, "row") for first, rows in slices.items()]
        return cls([], options, known, Path(name), held)

    @property
    def stem(self) -> str:
        return Path(
            self.path.resolve().name.removesuffix(".gz")
            if self.path.is_dir()
            else self.path.name.removesuffix(".gz")
        ).stem

    @property
    def held(self) -> list[Raw]:
        return self._held or []

    def _reject(self, fault: str) -> None:
        if not self.options.skip_bad_rows:
            offered = self.options.skip_bad_rows is not None
            raise ValueError(fault + "; --skip-bad-rows leaves such rows out" * offered)
        self.bad_rows.add(fault)

    def _reject_line(self, path: Location, line: int, cause: str) -> None:
        self._reject(f"{path}: line {line}{cause}")

    def _raw(self, heads: int | None = None) -> Iterator[Raw]:
        if self._held is not None:
            yield from (raw.spelled(self.options) for raw in self._held)
            return
        rows = 0
        self.bad_rows = BadRows()
        for part in self.parts:
            reject = functools.partial(self._reject_line, part.path)
            for raw in raw_pieces(part.path, self.options, self.notes, heads, rows < SAMPLE_ROWS, reject):
                rows += len(raw.frame)
                yield self.completed(raw, part)

    def completed(self, raw: Raw, part: Part) -> Raw:
        """With the columns that its folders add, and with names as the options spell them."""
        added = [
            pl.lit(value).alias(name)
            for name, value in part.partition.items()
            if name not in raw.frame.columns
        ]
        return (raw._replace(frame=raw.frame.with_columns(added)) if added else raw).spelled(self.options)

    def typed(self, raw: Raw, whole: bool, final: bool, as_codes: bool = False) -> Table:
        """`whole`, `final` and `as_codes` are as for `Typing.table`."""

        def reject(error: CellError) -> None:
            self._reject(raw.place(error))

        with naming(raw.origin):
            return Typing(raw, self.schema, self.options, self.notes, reject).table(whole, final, as_codes)

    def take_notes(self, notes: Notes, bad_rows: BadRows) -> None:
        """Those of a piece that was read apart."""
        self.notes.take(notes)
        self.bad_rows.add(bad_rows.first, bad_rows.count)

    def without_rows(self) -> "Source":
        """A copy for another process, which will read the files itself."""
        if not self.parts or not all(part.path.is_file() for part in self.parts):
            raise ValueError(f"{self.path}: a cluster needs files, which its workers read themselves")
        bare = copy.copy(self)
        bare.parts = [part._replace(path=part.path.absolute()) for part in self.parts]
        bare.release()
        return bare

    def known(self) -> Known:
        """For reading another table of the same streams."""
        return for_same_streams(self.schema.stored())

    def _infer(self, known: Known) -> Schema:
        heads: list[Raw] = []
        rows, stride, count = 0, 1, 0
        for count, raw in enumerate(self._raw(2**16), 1):
            if count == 1:
                first, self.names = raw, raw.frame.columns
            elif set(raw.frame.columns) != set(self.names) and not raw.sparse and self.options.use != "log":
                odd = sorted(set(raw.frame.columns) ^ set(self.names))[0]
                raise ValueError(
                    f"{raw.origin}: it and {heads[0].origin} are parts of one table, but only one has {odd!r}"
                )
            if rows < SAMPLE_ROWS and rows * raw.frame.width < 2**22:
                heads.append(raw.head(SAMPLE_ROWS))
                rows, leading = rows + len(heads[-1].frame), len(heads)
            elif count % stride == 0:
                heads.append(raw.head(max(1, min(2000, 2**16 // raw.frame.width))))
                if len(heads) > leading + 100:
                    heads[leading:], stride = heads[leading::2], 2 * stride
        if count == 1:
            self._held = [first]
        with naming(self.path):
            try:
                sample = (
                    pl.concat([raw.frame for raw in heads], how="diagonal_relaxed")
                    if count > 1
                    else heads[0].frame
                    if heads
                    else pl.DataFrame()
                )
                return infer_schema(
                    sample, self.options, known, self.notes, self.parts[0].partition if self.parts else ()
                )
            except CellError as error:
                for raw in heads:
                    if error.row < len(raw.frame):
                        raise ValueError(raw.place(error)) from None
                    error.row -= len(raw.frame)
                raise

    def tables(self) -> Iterator[Table]:
        """The rows in pieces, in the order of the files."""
        if self._table is not None:
            yield self._table
            return
        for number, (raw, following) in enumerate(itertools.pairwise(itertools.chain(self._raw(), [None]))):
            assert raw is not None
            final = following is None or following.origin != raw.origin
            alone = following is None and number == 0
            table = self.typed(raw, alone and not self.options.growing, final)
            if alone:
                self._table, self._held = table, []
            yield table

    def release(self) -> None:
        """Let go of the rows, if they can be read again."""
        if self.parts and all(part.path.is_file() for part in self.parts):
            self._table = self._held = None

    def whole(self) -> Table:
        """All the rows, in the file's order."""
        tables, cells = [], 0
        for table in self.tables():
            tables.append(table)
            cells += table.frame.height * table.frame.width
            if cells > WHOLE_CELLS:
                raise ValueError(f"{self.path}: it has more than the limit here of {WHOLE_CELLS:,} cells")
        if not cells:
            raise ValueError(f"{self.path}: it has no rows")
        return joined(tables)

    def survey(self) -> Survey:
        """One pass over the rows, which also finds any that cannot be read."""
        if self._survey is None:
            self._survey = survey_of(map(survey_piece, self.tables()), self.path)
        return self._survey

    def pieces(self) -> Iterator[Table]:
        """The rows, in pieces between which no stream's time goes back."""
        survey = self.survey()
        if survey.pieces == 1 or survey.ordered:
            yield from self.tables()
            return
        # Each piece goes to disk in order of its spans of time, and each span is then gathered from all of them.
        cuts = cuts_of(survey)
        with tempfile.TemporaryDirectory(prefix="jaxdrift-") as folder:
            spilled: list[tuple[Any, np.ndarray]] = []
            for number, table in enumerate(self.tables()):
                spans = np.searchsorted(cuts, table.clock(), "right")
                table.frame[np.argsort(spans, kind="stable")].write_parquet(
                    f"{folder}/{number}", compression="lz4", row_group_size=max(1000, len(spans) // len(cuts))
                )
                spilled.append(
                    (
                        pl.scan_parquet(f"{folder}/{number}", glob=False),
                        np.r_[0, np.cumsum(np.bincount(spans, minlength=len(cuts) + 1))],
                    )
                )
            for span in range(len(cuts) + 1):
                frames = [
                    lazy.slice(ends[span], ends[span + 1] - ends[span])
                    for lazy, ends in spilled
                    if ends[span + 1] > ends[span]
                ]
                if frames:
                    yield joined(
                        [dataclasses.replace(table, frame=frame) for frame in pl.collect_all(frames)]
                    )


def joined(tables: list[Table]) -> Table:
    if len(tables) == 1:
        return tables[0]
    return dataclasses.replace(
        tables[0], frame=pl.concat([table.frame for table in tables], how="diagonal_relaxed")
    )
