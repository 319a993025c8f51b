"""One file of any kind, as pieces of raw rows."""

import contextlib
import dataclasses
import io
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from jaxdrift.tables.formats import text as texts
from jaxdrift.tables.formats.decoding import Decoder, byte_pieces
from jaxdrift.tables.formats.dialect import check_width
from jaxdrift.tables.options import Options
from jaxdrift.tables.raw import Notes, Raw, Reject, refuse
from jaxdrift.tables.s3 import Location, S3Path

PIECE_CELLS = 2**23  # of Parquet and .npy
# Bytes of a file that must be held whole: Parquet, Arrow or .npy inside gzip, or from a pipe.
PACKED_LIMIT = 2**31
_BINARY = b"PAR1", b"ARROW1", b"\x93NUMPY"

Slicer = tuple[
    Callable[[int, int], pl.DataFrame], int, int
]  # a function from the first row and a count; rows; columns


@contextlib.contextmanager
def naming(origin: object) -> Iterator[None]:
    """Errors in the block become one line that names the file."""
    try:
        yield
    except (ValueError, EOFError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        message = (str(error).splitlines() or ["it cannot be read"])[0]
        raise ValueError(message if message.startswith(f"{origin}") else f"{origin}: {message}") from None


def raw_pieces(
    path: Location,
    options: Options,
    notes: Notes,
    heads: int | None = None,
    first_whole: bool = True,
    reject: Reject = refuse,
) -> Iterator[Raw]:
    """The file's rows. With `heads`, each piece may be cut to so many cells, but for the first if `first_whole`."""
    if isinstance(path, S3Path):
        with naming(path):
            yield from (
                raw._replace(origin=str(path)) for raw in _sliced(_of_lazy(path.scan()), heads, first_whole)
            )
        return
    with open(path, "rb") as file, naming(path):
        pieces = byte_pieces(file, texts.PIECE_BYTES)
        in_place = path.is_file() and file.peek(6).startswith(_BINARY)
        start = file.peek(6) if in_place else next(pieces, b"")
        if start.startswith(_BINARY):
            found = _sliced(
                _slicer(start, path if in_place else io.BytesIO(_held(start, pieces, PACKED_LIMIT))),
                heads,
                first_whole,
            )
        elif start.startswith(b"PK\x03\x04"):
            from jaxdrift.tables.formats import workbooks

            text = workbooks.sheet_as_csv(
                _held(start, pieces, workbooks.WORKBOOK_LIMIT), options.sheet, notes
            )
            parser = texts.parser_for(text, True, dataclasses.replace(options, delimiter=","), notes, reject)
            found = iter([parser.parse(text, True)])
        else:
            found = _parsed(start, pieces, options, notes, reject)
        for raw in found:
            if len(raw.frame):
                yield raw._replace(origin=str(path))


def _held(start: bytes, pieces: Iterator[bytes], limit: int) -> bytes:
    content = bytearray()
    for piece in itertools.chain([start], pieces):
        content += piece
        if len(content) > limit:
            raise ValueError(f"it must be read whole, and is over the limit of {limit >> 20:,} MiB")
    return bytes(content)


def _parsed(
    piece: bytes, pieces: Iterator[bytes], options: Options, notes: Notes, reject: Reject
) -> Iterator[Raw]:
    decoder, parser, text = Decoder(options.encoding, notes), None, ""
    for following in itertools.chain(pieces, [b""]):
        text += decoder.decode(piece, not following, not options.growing)
        # Each column of a piece has a fixed cost, so a wide table's pieces are larger.
        if not following or text.count("\n") > 200 or len(text) > 4 * texts.PIECE_BYTES:
            parser = parser or texts.parser_for(text, not following, options, notes, reject)
            yield parser.parse(text, not following)
            text = ""
        piece = following


def _sliced(slicer: Slicer, heads: int | None, first_whole: bool) -> Iterator[Raw]:
    read, rows, width = slicer
    check_width(width)
    step = max(1, PIECE_CELLS // max(width, 1))
    for first in range(0, rows, step):
        frame = read(
            first, min(step, max(1, heads // width)) if heads and (first or not first_whole) else step
        )
        yield Raw(frame, np.arange(first, first + len(frame)), unit="row")


def _slicer(start: bytes, source: Path | io.BytesIO) -> Slicer:
    if start.startswith(b"\x93NUMPY"):
        return _from_array(np.load(source, mmap_mode="r" if isinstance(source, Path) else None))
    lazy = (pl.scan_parquet if start.startswith(b"PAR1") else pl.scan_ipc)(
        source, glob=False, hive_partitioning=False
    )
    return _of_lazy(lazy)


def is_parquet(path: Location) -> bool:
    if isinstance(path, S3Path):
        return True
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


def _parquet(path: Location) -> pl.LazyFrame:
    if isinstance(path, S3Path):
        return path.scan()
    if not is_parquet(path):
        raise ValueError("it is not a Parquet file, and a cluster reads only those")
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


def parquet_slices(path: Location) -> list[tuple[int, int]]:
    """The first row and the count of each piece that `raw_pieces` would give."""
    _, rows, width = _of_lazy(_parquet(path))
    step = max(1, PIECE_CELLS // max(width, 1))
    return [(first, step) for first in range(0, rows, step)]


def read_slice(path: Location, first: int, count: int, columns: list[str] | None = None) -> Raw:
    """`columns` are those that are needed, in any letter case. One is read in any case, to keep the rows."""
    with naming(path):
        lazy = _parquet(path).slice(first, count)
        if columns is not None:
            wanted = {name.casefold() for name in columns}
            places = [at for at, name in enumerate(lazy.collect_schema()) if name.casefold() in wanted]
            lazy = lazy.select(pl.nth(places or [0]))
        frame = lazy.collect()
    return Raw(frame, np.arange(first, first + len(frame)), str(path), "row")


def _of_lazy(lazy: pl.LazyFrame) -> Slicer:
    rows = lazy.select(pl.len()).collect().item()
    return lambda first, count: lazy.slice(first, count).collect(), rows, len(lazy.collect_schema())


def _from_array(array: np.ndarray) -> Slicer:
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
