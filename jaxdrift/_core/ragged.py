"""Rows that some streams hold until they have enough."""

from typing import Any

import numpy as np


class RowBuffer:
    """A column of one array for each stream that holds rows, so that a fleet's rows are added at once.

    Args:
        shape: Of one row.
        most: The rows that a stream is expected to hold at the most.
    """

    def __init__(self, shape: tuple[int, ...], most: int, dtype: Any = np.float64) -> None:
        self.most = most
        self.sizes = np.zeros(0, int)  # for each stream
        self._columns = np.zeros(0, int)  # each stream's, or -1
        self._rows = np.zeros((0, 0, *shape), dtype)

    def resize(self, count: int) -> None:
        more = count - len(self.sizes)
        self.sizes, self._columns = (
            np.pad(self.sizes, (0, more)),
            np.pad(self._columns, (0, more), constant_values=-1),
        )

    def keep(self, kept: np.ndarray) -> None:
        self.sizes, self._columns = self.sizes[kept], self._columns[kept]
        self._shrink()

    def add(self, places: np.ndarray, values: np.ndarray, chosen: np.ndarray) -> None:
        """Append the `chosen` (steps, streams) of `values` (steps, streams, ...) to the streams `places`."""
        if len(chosen) == 1 and self._all_take_a_row(places, chosen):
            self._rows[self.sizes[0], : len(places)] = values[0]
            self.sizes += 1
            return
        counts, sizes = chosen.sum(axis=0), self.sizes[places]
        if not counts.any():
            return
        self._make_room(places[counts > 0], int((sizes + counts).max()))
        columns = self._columns[places]
        if (sizes == sizes[0]).all() and (chosen == chosen[:, :1]).all():
            self._rows[sizes[0] : sizes[0] + counts[0], columns] = values[chosen[:, 0]]
        else:
            rows = (sizes + np.cumsum(chosen, axis=0, dtype=np.int32) - 1)[chosen]
            self._rows[rows, np.broadcast_to(columns, chosen.shape)[chosen]] = values[chosen]
        self.sizes[places] += counts

    def _all_take_a_row(self, places: np.ndarray, chosen: np.ndarray) -> bool:
        """Whether every stream does, in the order of the columns and at one row that there is room for."""
        return bool(
            0 < len(places) == len(self.sizes)
            and 0 < self.sizes[0] < len(self._rows)
            and chosen.all()
            and (self.sizes == self.sizes[0]).all()
            and (self._columns == places).all()
            and (places[1:] > places[:-1]).all()
        )

    def read(self, places: np.ndarray, blank: Any = np.nan) -> np.ndarray:
        """What the streams `places` hold, (rows, streams, ...), with `blank` after each one's rows."""
        sizes = self.sizes[places]
        if not sizes.any():
            return np.zeros((0, len(places), *self._rows.shape[2:]), self._rows.dtype)
        rows = self._rows[: sizes.max()].take(self._columns[places], axis=1)
        if sizes.min() < len(rows):
            rows[np.arange(len(rows))[:, None] >= sizes] = blank
        return rows

    def clear(self, places: np.ndarray) -> None:
        self.sizes[places], self._columns[places] = 0, -1
        self._shrink()

    def end_to_end(self) -> tuple[np.ndarray, np.ndarray]:
        """Each holder's place and number of rows, (holders, 2), and all their rows, one holder after another."""
        places = np.flatnonzero(self.sizes)
        rows, sizes = self.read(places, 0).swapaxes(0, 1), self.sizes[places]
        return np.stack([places, sizes], axis=1), rows[np.arange(rows.shape[1]) < sizes[:, None]]

    def restore(self, holders: np.ndarray, rows: np.ndarray) -> None:
        """The inverse of `end_to_end`."""
        places, sizes = holders[holders[:, 1] > 0].T
        self._make_room(places, int(sizes.max(initial=0)))
        steps = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        self._rows[steps, np.repeat(self._columns[places], sizes)], self.sizes[places] = rows, sizes

    def _make_room(self, places: np.ndarray, rows: int) -> None:
        (height, width), new = self._rows.shape[:2], places[self._columns[places] < 0]
        if len(new):
            taken = self._columns[self._columns >= 0]
            width = width if len(taken) + len(new) <= width else max(len(taken) + len(new), width * 5 // 4)
            self._columns[new] = np.setdiff1d(np.arange(width), taken, assume_unique=True)[: len(new)]
        if rows > height:  # rows that are never written take no memory
            height = max(rows, min(max(4 * height, 1024), self.most))
        if (height, width) != self._rows.shape[:2]:
            old, self._rows = (
                self._rows[: self.sizes.max()],
                np.zeros((height, width, *self._rows.shape[2:]), self._rows.dtype),
            )
            self._rows[: len(old), : old.shape[1]] = old

    def _shrink(self) -> None:
        holders = np.flatnonzero(self._columns >= 0)
        if 2 * len(holders) < self._rows.shape[1]:
            self._rows = self._rows[: self.sizes.max(initial=0)].take(self._columns[holders], axis=1)
            self._columns[holders] = np.arange(len(holders))
