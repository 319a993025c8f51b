"""Windows of a log as sums. A summary depends on its rows alone, and summaries merge in any order."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift.models.columns.kind import Column, Rows

# Columns that the rows of a log gain. No file can name a column so.
WINDOW, WINDOW_TIME, ROW = "\0window", "\0time", "\0row"


@dataclasses.dataclass(frozen=True)
class Summary:
    """Some windows of one model, in order."""

    windows: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, np.int64))
    times: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    sums: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # each (windows, width)

    def __len__(self) -> int:
        return len(self.windows)

    def take(self, chosen: Any) -> "Summary":
        sums = {name: array[chosen] for name, array in self.sums.items()}
        return Summary(self.windows[chosen], self.times[chosen], sums)


def merge(*parts: Summary) -> Summary:
    """The summary of all their rows. Sums that one of them lacks, or has fewer of, count as 0."""
    windows = np.unique(np.concatenate([part.windows for part in parts]))
    times = np.empty(len(windows))
    sums: dict[str, np.ndarray] = {}
    for part in parts:
        places = np.searchsorted(windows, part.windows)
        times[places] = part.times
        for name, array in part.sums.items():
            if name not in sums:
                arrays = [each.sums[name] for each in parts if name in each.sums]
                width = max(each.shape[1] for each in arrays)
                sums[name] = np.zeros((len(windows), width), np.result_type(*arrays))
            sums[name][places, : array.shape[1]] += array
    return Summary(windows, times, sums)


class Grouping(NamedTuple):
    """The windows that some rows fall in, and each row's place among them."""

    windows: np.ndarray
    times: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, window: np.ndarray, time: np.ndarray) -> "Grouping":
        steps = np.diff(window, prepend=window[:1] - 1)
        if (steps >= 0).all():  # as they mostly are, which spares a sort
            return cls(window[steps > 0], time[steps > 0], np.cumsum(steps > 0) - 1)
        windows, firsts, places = np.unique(window, return_index=True, return_inverse=True)
        return cls(windows, time[firsts], places)


def summarize(frame: pl.DataFrame, reference: Mapping[str, Column]) -> Summary:
    """The sums of each stream of a model's frozen `reference`, for the windows of the rows in `frame`."""
    grouping = Grouping.of(frame.get_column(WINDOW).to_numpy(), frame.get_column(WINDOW_TIME).to_numpy())
    rows = Rows(frame, grouping.places, len(grouping.windows), {})
    return Summary(
        grouping.windows, grouping.times, {name: each.sums(rows) for name, each in reference.items()}
    )
