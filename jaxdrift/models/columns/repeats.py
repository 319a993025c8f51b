"""The numbers that many rows of a window share, as a default or a stuck sensor makes them do.

Counting every value would take too much room, so each part of a window gives only those that are common in it.
"""

import numpy as np
import polars as pl

from jaxdrift.models.columns.tiles import Tiles
from jaxdrift.models.read.hashes import mixed
from jaxdrift.tables.cells.codes import distinct_hashes
from jaxdrift.tables.cells.kinds import UNREADABLE

REPEATS = pl.Schema({"stream": pl.Int64, "window": pl.Int64, "value": pl.Float64, "rows": pl.Int64})
LEAST_SHARE = 0.1  # of a window's rows, for a value to be common there
MORE_COMMON = 1.5  # times its share in the reference


def is_unusual(share: np.ndarray, usual_share: np.ndarray) -> np.ndarray:
    return share >= np.maximum(LEAST_SHARE, MORE_COMMON * usual_share)


def may_repeat(tiled: np.ndarray, tiles: Tiles, present: np.ndarray) -> np.ndarray:
    """Which cells have enough ties within their tiles to hold a common value. It sorts `tiled` in place."""
    tiled.sort(axis=1)
    ties = np.flatnonzero(tiled.ravel()[1:] == tiled.ravel()[:-1]) // tiled.shape[1]
    count = np.bincount(tiles.cell[ties], minlength=len(present))
    most = count + np.bincount(tiles.cell, minlength=len(present))
    return ((count > 0) & (most >= LEAST_SHARE * present)) | (present == 1)


def counted(
    numbers: np.ndarray, tiles: Tiles, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cell, the value and the rows of each distinct number in the cells for which `cells` is true."""
    own = tiles.only(cells)
    tile, place = np.nonzero(~own.is_padding)
    values, cell = numbers[own.rows[tile, place]] + 0.0, np.flatnonzero(cells)[own.cell[tile]]
    firsts, places = distinct_hashes(mixed(mixed(values.view(np.uint64)) + cell.astype(np.uint64)))
    is_number = np.abs(values[firsts]) < UNREADABLE
    return cell[firsts][is_number], values[firsts][is_number], np.bincount(places)[is_number]


def as_frame(streams: np.ndarray, windows: np.ndarray, values: np.ndarray, rows: np.ndarray) -> pl.DataFrame:
    return pl.DataFrame(dict(zip(REPEATS, (streams, windows, values, rows), strict=True)), REPEATS)


def unreadable_cells(is_unreadable: np.ndarray, tiles: Tiles, streams: np.ndarray) -> pl.DataFrame:
    """The rows of each cell whose value is of another type than its column."""
    rows = tiles.totals(tiles.packed(is_unreadable, False).sum(axis=1))
    cells = np.flatnonzero(rows)
    return as_frame(
        streams[cells], tiles.windows[cells], np.full(len(cells), UNREADABLE), rows[cells].astype(int)
    )
