"""A block's new rows, and the observations among them."""

from typing import Any, NamedTuple

import numpy as np

from jaxdrift.monitor.streams import listed_places


class Rows(NamedTuple):
    """A block's rows. `times`, `clock` and `row` are (steps, streams), or (steps, 1) if all streams share them."""

    at: Any  # the streams' places
    values: np.ndarray  # NaN in a row that was seen before, or is ignored
    present: np.ndarray
    times: np.ndarray  # where rows have none, their index stands in
    clock: np.ndarray  # the times as cycles follow them
    row: np.ndarray  # the index among the stream's rows
    start: np.ndarray  # each stream's new rows run from this step
    lengths: np.ndarray  # to this one

    @property
    def steps(self) -> np.ndarray:
        return np.arange(len(self.values))[:, None]


class Observations(NamedTuple):
    """Rows that hold a number, with each stream's moved to the front. It has `sizes` of them, and then NaN."""

    at: Any
    sizes: np.ndarray
    values: np.ndarray
    times: np.ndarray
    clock: np.ndarray
    row: np.ndarray

    @property
    def columns(self) -> tuple[np.ndarray, ...]:
        return self.values, self.times, self.clock, self.row

    def between(self, first: np.ndarray, last: np.ndarray) -> "Observations":
        """Each stream's observations from `first` to `last`, for the streams that have any."""
        sizes = last - first
        if not first.any() and len(self.values) == sizes.min():
            return self
        lanes: Any = slice(None) if sizes.all() else np.flatnonzero(sizes)
        at = self.at if sizes.all() else listed_places(self.at)[lanes]
        fields = [field if field.shape[1] == 1 else field[:, lanes] for field in self.columns]
        return Observations(at, sizes[lanes], *stretches(fields, first[lanes], sizes[lanes]))

    def widened(self, count: int) -> "Observations":
        """The same, with an empty column for every other of the fleet's `count` streams."""
        lanes = np.zeros(count, int)
        lanes[self.at] = np.arange(len(self.at))
        sizes = np.zeros(count, int)
        sizes[self.at] = self.sizes
        values, *others = (field if field.shape[1] == 1 else field[:, lanes] for field in self.columns)
        return Observations(slice(0, count), sizes, np.where(sizes > 0, values, np.nan), *others)


def stretches(fields: list[np.ndarray], first: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """`sizes` steps of each column from `first` on. The first field has NaN after them."""
    steps = np.arange(sizes.max())[:, None]
    if first.min() == first.max():
        fields = [field[first[0] : first[0] + len(steps)] for field in fields]
    else:
        wanted = np.minimum(first + steps, len(fields[0]) - 1)
        fields = [np.take_along_axis(field, wanted, axis=0) for field in fields]
    if sizes.min() < len(steps):
        fields[0] = np.where(steps < sizes, fields[0], np.nan)
    return fields


def observations_of(rows: Rows, chosen: np.ndarray) -> Observations:
    """The `chosen` (steps, streams) of `rows`, all of which are present."""
    fields = [rows.values, rows.times, rows.clock, rows.row]
    if chosen.all():
        return Observations(rows.at, np.full(chosen.shape[1], len(chosen)), *fields)
    sizes = chosen.sum(axis=0)
    first = chosen.argmax(axis=0)
    if len(chosen) > 1 and (chosen != ((rows.steps >= first) & (rows.steps < first + sizes))).any():
        order = np.argsort(~chosen, axis=0, kind="stable")
        fields = [np.take_along_axis(field, order, axis=0) for field in fields]
        first = np.zeros_like(first)
    return Observations(rows.at, sizes, *stretches(fields, first, sizes))
