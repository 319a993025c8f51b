"""The streams' names, and the counts of their rows."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdrift.tables.blocks import Block

SILENCE = 10  # usual intervals with no row, after which a stream is silent


class Names:
    """Each stream's place in the fleet's arrays. A live fleet repeats its names, so the last lookup is kept."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        self.listed = list(names)
        self.places = {name: place for place, name in enumerate(self.listed)}
        self._last_names: Sequence[str] = ()
        self._last_places: Any = np.zeros(0, int)

    def __len__(self) -> int:
        return len(self.listed)

    def _as_before(self, names: Sequence[str]) -> bool:
        return names is self._last_names or (type(names) is list and names == self._last_names)

    def known(self, names: Sequence[str]) -> Any:
        """The places of `names`, with -1 for one that is new."""
        if self._as_before(names):
            return self._last_places
        return np.array([self.places.get(str(name), -1) for name in names], int)

    def find(self, names: Sequence[str]) -> Any:
        """The places of `names`, as a slice if they are all the streams in order. New names are added."""
        if self._as_before(names):
            if type(names) is list and names and names[-1] is not self._last_names[-1]:
                self._last_names = list(names)  # the same objects compare far quicker than equal text does
            return self._last_places
        places = np.fromiter(map(self.places.get, names, itertools.repeat(-1)), int, len(names))
        if (places < 0).any() or np.bincount(places).max(initial=0) > 1:
            texts = list(map(str, names))
            if len(set(texts)) < len(texts):
                raise ValueError(f"two streams are named {Counter(texts).most_common(1)[0][0]!r}")
            new = [name for name in texts if name not in self.places]
            self.places.update(zip(new, itertools.count(len(self))))
            self.listed = self.listed + new
            places = np.array([self.places[name] for name in texts], int)
        self._last_names = names if isinstance(names, tuple) else list(names)
        self._last_places = slice(0, len(self)) if np.array_equal(places, np.arange(len(self))) else places
        return self._last_places


class Counts(NamedTuple):
    rows: Any = 0
    missing: Any = 0
    ignored: Any = 0
    repeated: Any = 0  # rows skipped as already seen, or as older than the last
    alarms: Any = 0
    missing_alarms: Any = 0
    drifted: Any = False
    first_time: Any = np.nan
    last_time: Any = np.nan
    first_step: Any = 0  # by the fleet's own clock, which stands in where rows have no times
    last_step: Any = 0


class Counters(NamedTuple):
    """Streams that are running counts, whose rate is watched."""

    is_counter: Any = False
    last_count: Any = np.nan
    last_time: Any = np.nan


def listed_places(at: Any) -> np.ndarray:
    """Places as an array, where they may be the slice of all streams."""
    return np.arange(at.stop) if isinstance(at, slice) else at


def times_at(times: np.ndarray, steps: Any, lanes: Any) -> np.ndarray:
    """Some cells of `times`, which has a column for each of a block's streams or one for all."""
    return times[steps, lanes * (times.shape[1] > 1)]


def count_rows(counts: Counts, block: Block, at: Any, start: np.ndarray, step: int) -> None:
    """Count the rows of `block` from `start` on. `step` is the fleet's clock after them."""
    taken = block.lengths - start
    active = taken > 0
    lanes = np.flatnonzero(active & (counts.rows[at] == 0))
    new = listed_places(at)[lanes]
    counts.first_step[new] = step - taken[lanes] + 1
    counts.last_step[at] = np.where(active, step, counts.last_step[at])
    if block.times is not None:
        counts.first_time[new] = times_at(block.times, start[lanes], lanes)
        last = block.times[-1]  # a short stream's last time is repeated to the block's end
        counts.last_time[at] = np.where(active, last, counts.last_time[at])
    counts.rows[at] += taken
    counts.repeated[at] += start


def mean_interval(counts: Counts, places: np.ndarray, row: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Between the streams' rows up to `row`, which came at `time`. Rows with no times are 1 apart."""
    first = counts.first_time[places]
    return np.where(np.isnan(first), 1.0, (time - first) / np.maximum(row, 1))


def silent(counts: Counts, step: int, timed: bool) -> np.ndarray:
    """Which streams have sent no row for SILENCE of their usual intervals, while others have."""
    first, last = (counts.first_time, counts.last_time) if timed else (counts.first_step, counts.last_step)
    now = np.nanmax(last, initial=-np.inf) if timed else step
    interval = (last - first) / np.maximum(counts.rows - 1, 1)
    return (interval > 0) & (now - last > SILENCE * interval)
