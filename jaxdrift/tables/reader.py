"""The one reader of users' files."""

import contextlib
import dataclasses
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from jaxdrift.tables.decoding import decode, read_bytes
from jaxdrift.tables.delimited import read_delimited
from jaxdrift.tables.json_lines import read_json_lines
from jaxdrift.tables.options import CellError, Options
from jaxdrift.tables.schema import Table, typed

PIECE_CELLS = 2**23  # read at once where a file can be read in pieces
WHOLE_CELLS = 2**29
COLUMN_LIMIT = 200_000


class Source:
    """A file of rows. Parquet and .npy are read in pieces, so they may be larger than memory."""

    def __init__(self, path: Path, options: Options) -> None:
        self.path, self.options = path, options
        self.notes: list[str] = []
        self._line: Callable[[int], int] | None = None
        self._usual_decimal: str | None = "."
        self._whole: Table | None = None
        with self._naming_the_file():
            self._slice, self.rows, self.width = self._open()
            if self.width > COLUMN_LIMIT:
                raise ValueError(
                    f"it has {self.width:,} columns, and the limit is {COLUMN_LIMIT:,}; use a long table"
                )
        self._step = self.rows + 1 if self._line else max(1, PIECE_CELLS // max(self.width, 1))

    @property
    def stem(self) -> str:
        return Path(self.path.name.removesuffix(".gz")).stem

    @contextlib.contextmanager
    def _naming_the_file(self, first: int = 0) -> Iterator[None]:
        try:
            yield
        except CellError as error:
            place = f"line {self._line(error.row)}" if self._line else f"row {first + error.row}"
            raise ValueError(f"{self.path}, {place}, column {error.column!r}: {error}") from None
        except (ValueError, EOFError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise ValueError(f"{self.path}: {str(error).splitlines()[0]}") from None

    def _open(self) -> tuple[Callable[[int, int], pl.DataFrame], int, int]:
        start, content = b"", b""
        if self.path.is_file():
            with open(self.path, "rb") as file:
                start = file.read(6)
        in_place = start.startswith((b"PAR1", b"\x93NUMPY"))
        if not in_place:
            content = read_bytes(self.path)
            start = content[:6]
        if start.startswith(b"PAR1"):
            lazy = pl.scan_parquet(self.path if in_place else io.BytesIO(content), glob=False)
            rows = lazy.select(pl.len()).collect().item()
            return lambda first, count: lazy.slice(first, count).collect(), rows, len(lazy.collect_schema())
        if start.startswith(b"\x93NUMPY"):
            return _from_array(
                np.load(self.path, mmap_mode="r") if in_place else np.load(io.BytesIO(content))
            )
        text = decode(content, self.options.encoding, self.options.growing, self.notes)
        if re.match(r"(\s*(#|//).*\n)*\s*\{", text[:4096]):
            frame, self._line = read_json_lines(text)
        elif re.match(r"\s*\[\s*[\[{]", text[:4096]):
            raise ValueError("it is a JSON array; write JSON Lines, with one object on each line")
        else:
            frame, delimiter, self._line = read_delimited(text, self.options, self.notes)
            self._usual_decimal = None if delimiter == ";" else "."
        return frame.slice, len(frame), frame.width

    def _typed(self, first: int, count: int, options: Options) -> Table:
        with self._naming_the_file(first):
            if not self.rows:
                raise ValueError("it has no rows")
            return typed(
                self._slice(first, count), options, self._usual_decimal, self.notes if first == 0 else []
            )

    def whole(self) -> Table:
        """All the rows, in the file's order."""
        if self.rows * self.width > WHOLE_CELLS:
            raise ValueError(
                f"{self.path}: it has {self.rows * self.width:,} cells, and the limit here is {WHOLE_CELLS:,}"
            )
        self._whole = self._whole or self._typed(0, self.rows, self.options)
        if self._whole.frame.is_empty():
            raise ValueError(f"{self.path}: it has no rows")
        return self._whole

    def unordered_pieces(self) -> Iterator[Table]:
        if self.rows <= self._step:
            yield self.whole()
            return
        first = self._typed(0, self._step, self.options)
        yield first
        # Later pieces keep the first one's roles.
        settled = dataclasses.replace(
            self.options,
            time=first.time or "none",
            stream=tuple(first.keys),
            value=tuple(first.numbers + first.texts),
        )
        for start in range(self._step, self.rows, self._step):
            yield self._typed(start, self._step, settled)

    def survey(self) -> tuple[list[int], np.ndarray | None]:
        """Each key's rows; and, if rows are out of order across pieces, times that cut them into ordered pieces."""
        summary, samples, ordered = None, [], True
        for table in self.unordered_pieces():
            time = pl.col(table.time).to_physical().cast(pl.Float64) if table.time else pl.lit(0.0)
            key = (
                pl.concat_str(map(pl.selectors.by_name, table.keys), separator="/")
                if table.keys
                else pl.lit("")
            )
            rows = table.frame.with_columns(_key=key, _time=time).select("_key", "_time")
            piece = rows.group_by("_key").agg(
                rows=pl.len().cast(pl.Int64), first=pl.min("_time"), last=pl.max("_time")
            )
            samples.append(rows["_time"].gather_every(97).to_numpy().copy())
            if summary is not None:
                ordered &= (
                    summary.join(piece, on="_key").filter(pl.col("first_right") < pl.col("last")).is_empty()
                )
                piece = (
                    pl.concat([summary, piece])
                    .group_by("_key")
                    .agg(pl.sum("rows"), pl.min("first"), pl.max("last"))
                )
            summary = piece
        assert summary is not None
        cuts = np.quantile(np.concatenate(samples), np.linspace(0, 1, len(samples) + 1)[1:-1])
        return summary["rows"].to_list(), None if ordered else cuts

    def pieces(self, cuts: np.ndarray | None) -> Iterator[Table]:
        """The rows, in pieces such that no stream's time goes back from one to the next."""
        if cuts is None:
            yield from self.unordered_pieces()
            return
        for low, high in zip([-np.inf, *cuts], [*cuts, np.inf], strict=True):
            frames = []
            for table in self.unordered_pieces():
                time = table.frame[str(table.time)].to_physical().cast(pl.Float64)
                frames.append(table.frame.filter((time >= low) & (time < high)))
            yield dataclasses.replace(table, frame=pl.concat(frames, how="vertical_relaxed"))


def _from_array(array: np.ndarray) -> tuple[Callable[[int, int], pl.DataFrame], int, int]:
    if array.dtype.names is not None and array.ndim == 1:
        return (
            lambda first, count: pl.from_numpy(np.array(array[first : first + count])),
            len(array),
            len(array.dtype.names),
        )
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf":
        raise ValueError(
            f"it holds {array.dtype} of shape {array.shape}, not numbers shaped (time,) or (time, streams)"
        )
    rows = array[:, None] if array.ndim == 1 else array
    names = list(map(str, range(rows.shape[1])))

    def piece(first: int, count: int) -> pl.DataFrame:
        return pl.from_numpy(rows[first : first + count].astype(np.float64), names, orient="row")

    return piece, len(rows), len(names)
