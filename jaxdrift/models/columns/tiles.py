"""Rows in tiles of one shape, each of one model and one window, so that one compiled kernel serves any log."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxdrift.models.table import ranks_in_runs, run_starts, streams_of, sum_by, windows_of

TILE_ROWS, SMALL_TILE_ROWS = 32, 4
FEWEST_ROWS = 12  # in a mean cell, for the larger tiles. With fewer, those would be mostly padding.
CALL_VALUES = 2**17  # in the tiles that a kernel takes at once, which then stay in the cache


class Tiles(NamedTuple):
    """A *cell* is one window of one model. Its rows fill some tiles, of which the last is padded."""

    keys: np.ndarray  # of the cells, in order
    sizes: np.ndarray  # their rows
    cell: np.ndarray  # of each tile
    rows: np.ndarray  # (tiles, rows in a tile): a row's place in the log, or -1 for padding
    is_padding: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray) -> "Tiles":
        """From each row's key."""
        order = _stable_order(keys)
        starts = run_starts(keys[order])
        sizes = np.diff(starts, append=len(keys))
        width = TILE_ROWS if len(keys) >= FEWEST_ROWS * len(starts) else SMALL_TILE_ROWS
        tiles = -(-sizes // width)
        rows = np.full(tiles.sum() * width, -1)
        rows[np.repeat((np.cumsum(tiles) - tiles) * width, sizes) + ranks_in_runs(starts, len(keys))] = order
        rows = rows.reshape(-1, width)
        return cls(keys[order[starts]], sizes, np.repeat(np.arange(len(starts)), tiles), rows, rows < 0)

    @property
    def models(self) -> np.ndarray:
        return streams_of(self.keys)

    @property
    def windows(self) -> np.ndarray:
        return windows_of(self.keys)

    def only(self, cells: np.ndarray) -> "Tiles":
        """The tiles of the cells for which `cells` is true."""
        if cells.all():
            return self
        kept = cells[self.cell]
        cell = (np.cumsum(cells) - 1)[self.cell[kept]]
        return Tiles(self.keys[cells], self.sizes[cells], cell, self.rows[kept], self.is_padding[kept])

    def packed(self, values: np.ndarray, padding: float) -> np.ndarray:
        tiled = values.take(self.rows, mode="clip")
        np.copyto(tiled, values.dtype.type(padding), where=self.is_padding)
        return tiled

    def unpacked(self, tiled: np.ndarray, rows: int) -> np.ndarray:
        """The inverse of `packed`, for a log of so many rows. One that is in no tile gets 0."""
        values = np.zeros(rows + 1, tiled.dtype)
        values[self.rows] = tiled
        return values[:-1]

    def counts(self, slots: np.ndarray, width: int) -> np.ndarray:
        """Each cell's rows in each slot. Padding must be in slot 0."""
        places = (self.cell * width)[:, None] + slots
        counts = np.bincount(places.ravel(), minlength=len(self.keys) * width).reshape(-1, width)
        counts[:, 0] -= -self.sizes % self.rows.shape[1]
        return counts

    def totals(self, of_tiles: np.ndarray) -> np.ndarray:
        """Each cell's sum. It is taken on the host, where it has float64 and a fixed order."""
        return sum_by(self.cell, of_tiles, len(self.keys))


def _stable_order(keys: np.ndarray) -> np.ndarray:
    """NumPy sorts 16 bits by radix, which is several times as fast."""
    if not len(keys):
        return np.zeros(0, int)
    streams = streams_of(keys)
    dense = (windows_of(keys) - windows_of(keys.min())) * (streams.max() + 1) + streams
    return np.argsort(dense.astype(np.min_scalar_type(dense.max())), kind="stable")


def in_calls(kernel: Callable[..., jax.Array], size: int, *arrays: np.ndarray) -> np.ndarray:
    """`kernel(*arrays)`, on `size` rows at a time. Each new shape would be compiled again."""
    count = len(arrays[0])
    results = []
    for first in range(0, max(count, 1), size):
        parts = [array[first : first + size] for array in arrays]
        if len(parts[0]) < size:
            parts = [np.concatenate([a, np.zeros((size - len(a), *a.shape[1:]), a.dtype)]) for a in parts]
        results.append(kernel(*parts))
    return np.concatenate([np.asarray(result) for result in results])[:count]
