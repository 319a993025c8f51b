"""Rows that only some of a fleet's streams hold, in numbers that differ."""

from typing import Any

import numpy as np

NONE = -1  # the column of a stream that holds no rows. The last column is kept at zero for it.


class Ragged:
    """A column of one array for each stream that holds rows, so that a fleet's rows are added at once.

    Args:
        count: The number of streams.
        shape: Of one row.
        most: The rows that a stream is expected to hold at the most.
    """

    def __init__(
        self, count: int, shape: tuple[int, ...] = (), most: int = 0, dtype: Any = np.float64
    ) -> None:
        self.most = most
        self.sizes = np.zeros(count, int)
        self.columns = np.full(count, NONE)
        self.rows = np.zeros((0, 1, *shape), dtype)

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.rows.shape[2:]

    def _empty(self, count: int) -> "Ragged":
        return Ragged(count, self.row_shape, self.most, self.rows.dtype)

    def __getitem__(self, places: Any) -> "Ragged":
        """A copy for some streams."""
        sizes = self.sizes[places]
        holders = np.flatnonzero(sizes)
        part = self._empty(len(sizes))
        part.sizes[:] = sizes
        part.columns[holders] = np.arange(len(holders))
        part.rows = self.rows[: sizes.max(initial=0)].take([*self.columns[places][holders], NONE], axis=1)
        return part

    def __setitem__(self, places: np.ndarray, part: "Ragged") -> None:
        self.clear(places)
        holders = np.flatnonzero(part.sizes)
        rows = part.read(holders, 0)
        self.add(places[holders], rows, np.arange(len(rows))[:, None] < part.sizes[holders])

    def joined(self, other: "Ragged") -> "Ragged":
        """These streams and then the `other`'s. It takes over this one's memory."""
        whole = self._empty(0)
        whole.sizes = np.pad(self.sizes, (0, len(other.sizes)))
        whole.columns = np.pad(self.columns, (0, len(other.sizes)), constant_values=NONE)
        whole.rows = self.rows
        whole[np.arange(len(self.sizes), len(whole.sizes))] = other
        return whole

    def add(self, places: np.ndarray, values: np.ndarray, chosen: np.ndarray) -> None:
        """Append the `chosen` (steps, streams) of `values` (steps, streams, ...) to the streams `places`."""
        if len(chosen) == 1 and self._all_take_a_row(places, chosen):
            self.rows[self.sizes[0], : len(places)] = values[0]
            self.sizes += 1
            return
        counts = chosen.sum(axis=0)
        sizes = self.sizes[places]
        if not counts.any():
            return
        self.make_room(places[counts > 0], int((sizes + counts).max()))
        columns = self.columns[places]
        if (sizes == sizes[0]).all() and (chosen == chosen[:, :1]).all():
            self.rows[sizes[0] : sizes[0] + counts[0], columns] = values[chosen[:, 0]]
        else:
            rows = (sizes + np.cumsum(chosen, axis=0, dtype=np.int32) - 1)[chosen]
            self.rows[rows, np.broadcast_to(columns, chosen.shape)[chosen]] = values[chosen]
        self.sizes[places] += counts

    def _all_take_a_row(self, places: np.ndarray, chosen: np.ndarray) -> bool:
        """Whether every stream does, in the order of the columns and at one row that there is room for."""
        return bool(
            0 < len(places) == len(self.sizes)
            and 0 < self.sizes[0] < len(self.rows)
            and chosen.all()
            and (self.sizes == self.sizes[0]).all()
            and (self.columns == places).all()
            and (places[1:] > places[:-1]).all()
        )

    def read(self, places: np.ndarray, blank: Any = np.nan) -> np.ndarray:
        """What the streams `places` hold, (rows, streams, ...), with `blank` after each one's rows."""
        sizes = self.sizes[places]
        rows = self.rows[: sizes.max(initial=0)].take(self.columns[places], axis=1)
        if sizes.min(initial=len(rows)) < len(rows):
            rows[np.arange(len(rows))[:, None] >= sizes] = blank
        return rows

    def look_up(self, rows: np.ndarray, places: Any) -> np.ndarray:
        """The numbered `rows`, (steps, streams) or (steps, 1), of the streams `places`; 0 for one that has none."""
        if rows.shape[1] > 1 or 4 * len(self.columns[places]) < self.rows.shape[1]:
            return self.rows[rows, self.columns[places]]
        return self.rows[rows[:, 0]].take(self.columns[places], axis=1)

    def clear(self, places: np.ndarray) -> None:
        self.sizes[places] = 0
        self.columns[places] = NONE
        if 2 * np.count_nonzero(self.sizes) < self.rows.shape[1] - 1:
            smaller = self[:]
            self.columns = smaller.columns
            self.rows = smaller.rows

    def end_to_end(self) -> tuple[np.ndarray, np.ndarray]:
        """Each holder's place and number of rows, (holders, 2), and all their rows, one holder after another."""
        places = np.flatnonzero(self.sizes)
        sizes = self.sizes[places]
        rows = self.read(places, 0).swapaxes(0, 1)
        return np.stack([places, sizes], axis=1), rows[np.arange(rows.shape[1]) < sizes[:, None]]

    def restored(self, count: int, holders: np.ndarray, rows: np.ndarray) -> "Ragged":
        """The inverse of `end_to_end`, for `count` streams with rows like this one's."""
        whole = self._empty(count)
        places, sizes = holders[holders[:, 1] > 0].T
        whole.make_room(places, int(sizes.max(initial=0)))
        steps = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        whole.rows[steps, np.repeat(whole.columns[places], sizes)] = rows
        whole.sizes[places] = sizes
        return whole

    def make_room(self, places: np.ndarray, rows: int) -> None:
        height = len(self.rows)
        width = self.rows.shape[1] - 1
        new = places[self.columns[places] == NONE]
        if len(new):
            taken = self.columns[self.columns != NONE]
            if len(taken) + len(new) > width:
                width = max(len(taken) + len(new), width * 5 // 4)
            self.columns[new] = np.setdiff1d(np.arange(width), taken, assume_unique=True)[: len(new)]
        if rows > height:  # rows that are never written take no memory
            height = max(rows, min(max(4 * height, 1024), self.most))
        if (height, width + 1) != self.rows.shape[:2]:
            old = self.rows[: self.sizes.max()]
            self.rows = np.zeros((height, width + 1, *old.shape[2:]), old.dtype)
            self.rows[: len(old), : old.shape[1]] = old
