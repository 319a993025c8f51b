"""What a monitor knows of each stream, apart from the detector's state."""

import itertools
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxdrift.monitor.checkpoint import named
from jaxdrift.tables.blocks import Block

STRETCH = 100  # rows over which the share of missing values is taken
UNDECIDED, UNLIKELY = -1, -2
COLUMNS: dict[str, Any] = {
    "rows": 0,
    "missing": 0,
    "repeated": 0,  # rows skipped as already seen, or as older than the last
    "alarms": 0,
    "drifted": False,
    "ready": False,
    "note": np.int8(0),
    "reference_rows": 0,
    "first_time": np.nan,
    "last_time": np.nan,
    "last_step": 0,  # the monitor's clock, where there are no times
    "first_step": 0,
    "tied_rows": 0,  # at the last time; with no times, all rows
    "tied_value": np.nan,  # the first of those
    "checksum": np.uint64(0),  # with no times, the sum of all values' bits
    "stretch_rows": 0,
    "stretch_missing": 0,
    "usual_rows": 0,
    "usual_missing": 0,
    "start_time": np.nan,  # of the first observation
    "missing_alarms": 0,
    "counter": False,
    "last_count": np.nan,
    "last_count_time": np.nan,
    "wanted_rows": 0,  # in a reference that has been lengthened
    "ready_time": np.nan,
    # From the reference:
    "run_length": np.nan,
    "interval": np.nan,
    "cycle": 0.0,  # observations in the shortest one
    "level": np.nan,
    "scale": np.nan,
}


class Ledger:
    """One array for each of COLUMNS, with a place for each named stream."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.columns = {name: np.full(0, blank) for name, blank in COLUMNS.items()}
        self.places: dict[str, int] = {}
        self.to_skip = np.zeros(0, int)  # in a replay, the tied rows still to come, or UNDECIDED or UNLIKELY
        self.unmatched = np.zeros(0, np.uint64)  # in a replay with no times, the checksum still to come
        self._cached: tuple[Sequence[str], Any] = ((), np.zeros(0, int))

    def __getitem__(self, column: str) -> np.ndarray:
        return self.columns[column]

    def find(self, names: Sequence[str]) -> Any:
        """The places of `names`, as a slice if they are all the streams in order. New names are added."""
        if self._as_before(names):
            if type(names) is list and names and names[-1] is not self._cached[0][-1]:
                # The same objects compare far quicker than equal text does.
                self._cached = list(names), self._cached[1]
            return self._cached[1]
        places = np.fromiter(map(self.places.get, names, itertools.repeat(-1)), int, len(names))
        if (places < 0).any() or np.bincount(places).max(initial=0) > 1:
            texts = list(map(str, names))
            if len(set(texts)) < len(texts):
                raise ValueError(f"two streams are named {Counter(texts).most_common(1)[0][0]!r}")
            self.add([name for name in texts if name not in self.places])
            places = np.array([self.places[name] for name in texts], int)
        found = slice(0, len(places)) if np.array_equal(places, np.arange(len(self.names))) else places
        self._cached = (names if isinstance(names, tuple) else list(names)), found
        return found

    def _as_before(self, names: Sequence[str]) -> bool:
        return names is self._cached[0] or (type(names) is list and names == self._cached[0])

    def last_times(self, names: Sequence[str]) -> np.ndarray:
        """NaN for a stream that is new, or whose rows are coming a second time."""
        times = np.where(self.to_skip > 0, np.nan, self["last_time"])
        if self._as_before(names):
            return times[self._cached[1]]
        return np.append(times, np.nan)[np.array([self.places.get(str(name), -1) for name in names], int)]

    def add(self, names: list[str]) -> None:
        if names:
            self.places.update(zip(names, range(len(self.names), len(self.names) + len(names)), strict=True))
            self.names = self.names + names
            self.columns = {c: np.append(a, np.full(len(names), COLUMNS[c])) for c, a in self.columns.items()}
            self.to_skip = np.append(self.to_skip, np.zeros(len(names), int))
            self._cached = ((), np.zeros(0, int))  # it may hold a slice that is no longer all the streams

    def keep(self, kept: np.ndarray) -> None:
        names, columns, to_skip = (
            [n for n, k in zip(self.names, kept, strict=True) if k],
            self.columns,
            self.to_skip,
        )
        self.__init__()  # type: ignore[misc]
        self.add(names)
        self.columns, self.to_skip = {name: a[kept] for name, a in columns.items()}, to_skip[kept]

    def rewind(self, certain: bool = True) -> None:
        """Expect the rows already taken to come a second time; unless `certain`, only once an older row does."""
        self.to_skip = np.where(self["tied_rows"] > 0, UNDECIDED if certain else UNLIKELY, 0)
        self.unmatched = self["checksum"].copy()

    def notice_replay(self, blocks: list[Block]) -> None:
        """A stream that has had only one time has no older row to show a replay, so it goes by the others'."""
        if not self.to_skip.any():
            return
        young = (self["first_time"] == self["last_time"]) & (self.to_skip == UNLIKELY)
        for block in blocks if young.any() else ():
            places = np.array([self.places.get(str(name), -1) for name in block.names], int)
            last = np.append(self["last_time"], np.nan)[places]
            if block.times is not None and (block.times[:1] < last).any():
                self.to_skip[young] = UNDECIDED

    def check_replayed(self) -> None:
        """After a replay with no times, raise unless the rows skipped were the ones taken before."""
        known = len(self.unmatched)
        other = (self.to_skip[:known] != UNDECIDED) & ((self.to_skip[:known] > 0) | (self.unmatched != 0))
        if other.any():
            raise _not_the_same(self.names[other.argmax()])

    def seen_rows(self, block: Block, at: Any) -> np.ndarray:
        """How many of each stream's first rows have been taken before, or come too late to be."""
        steps, late, tied = np.arange(len(block.values))[:, None], np.zeros_like(block.lengths), block.lengths
        if block.times is not None:
            last = self["last_time"][at]
            if (block.times[0] <= last).any():
                late = ((block.times < last) & (steps < block.lengths)).sum(axis=0)
                tied = ((block.times == last) & (steps < block.lengths)).sum(axis=0)
            else:
                tied = late
        to_skip = self.to_skip[at]
        if not to_skip.any():
            return late
        # A row at the last time is an old one only if the rows at that time begin as they did before.
        to_skip = np.where((to_skip == UNLIKELY) & (late > 0), UNDECIDED, to_skip)
        first, known = _values_at(block, late), self["tied_value"][at]
        same = (to_skip == UNDECIDED) & ((first == known) | (np.isnan(first) & np.isnan(known)))
        undecided = (to_skip < 0) & (tied > 0)
        if block.times is None and (undecided & ~same).any():
            raise _not_the_same(block.names[(undecided & ~same).argmax()])
        to_skip = np.where(undecided, np.where(same, self["tied_rows"][at], 0), to_skip)
        skipped = np.minimum(np.maximum(to_skip, 0), tied)
        self.to_skip[at] = np.where(late + tied < block.lengths, 0, to_skip - skipped)
        if block.times is None:
            self.unmatched = np.pad(self.unmatched, (0, len(self.names) - len(self.unmatched)))
            self.unmatched[at] -= _checksum(block.values, steps < skipped)
        return late + skipped

    def record(self, block: Block, at: Any, start: np.ndarray, clock: int) -> None:
        """Count the rows of `block` from `start` on."""
        taken = block.lengths - start
        new = (taken > 0) & (self["rows"][at] == 0)
        tie, restarted = start, new
        if block.times is not None:
            lanes = np.arange(len(start)) * (block.times.shape[1] > 1)
            first, last = (
                block.times[np.clip(i, 0, len(block.times) - 1), lanes] for i in (start, block.lengths - 1)
            )
            tie, restarted = (
                np.maximum((block.times < last).sum(axis=0), start),
                (taken > 0) & (last != self["last_time"][at]),
            )
            self._set("first_time", at, new, first)
            self._set("last_time", at, taken > 0, last)
        else:
            self["checksum"][at] += _checksum(block.values, np.arange(len(block.values))[:, None] >= start)
        if restarted.any():
            self._set("tied_rows", at, restarted, 0)
            self._set("tied_value", at, restarted, _values_at(block, tie))
            self._set("first_step", at, new, clock - taken + 1)
        self["tied_rows"][at] += block.lengths - tie
        self._set("last_step", at, taken > 0, clock)
        self["rows"][at] += taken
        self["repeated"][at] += start

    def _set(self, column: str, at: Any, where: np.ndarray, values: Any) -> None:
        self[column][at] = np.where(where, values, self[column][at])

    def count_missing(
        self, present: np.ndarray, at: Any, start: np.ndarray, lengths: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Count the missing values, before `record`. Yield (step, lane, before, after) where their share jumps.

        From a stream's first observation on, each stretch of its rows is compared with all the stretches
        since its last jump. A jump is a difference of 0.2 or more that is also 5 standard errors.
        """
        observed = present.sum(axis=0)
        begun = self["rows"][at] > self["missing"][at]
        self["missing"][at] += lengths - start - observed
        cursor = (
            start
            if begun.all()
            else np.where(begun, start, np.where(observed > 0, present.argmax(axis=0), lengths))
        )
        places, taken = np.arange(len(self.names))[at], None
        lanes = np.flatnonzero(self["stretch_rows"][at] + lengths - cursor >= STRETCH)
        if len(lanes):
            taken, cursor = (
                np.pad(np.cumsum(present, axis=0, dtype=np.int32), ((1, 0), (0, 0))),
                cursor.copy(),
            )
        while len(lanes) and taken is not None:
            where, begin = places[lanes], cursor[lanes]
            end = begin + STRETCH - self["stretch_rows"][where]
            found = taken[end, lanes] - taken[begin, lanes]
            jumped, before, after = self._end_stretch(
                where, self["stretch_missing"][where] + end - begin - found
            )
            if jumped.any():
                yield end[jumped] - 1, lanes[jumped], before[jumped], after[jumped]
            cursor[lanes], observed[lanes] = end, observed[lanes] - found
            lanes = lanes[lengths[lanes] - end >= STRETCH]
        self["stretch_rows"][at] += lengths - cursor
        self["stretch_missing"][at] += lengths - cursor - observed

    def _end_stretch(
        self, where: np.ndarray, missing: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether the share of missing values jumped in the streams `where`, and the shares before and now."""
        rows, usual = self["usual_rows"][where], self["usual_missing"][where]
        before, after, pooled = (
            usual / np.maximum(rows, 1),
            missing / STRETCH,
            (usual + missing) / (rows + STRETCH),
        )
        error = np.sqrt(pooled * (1 - pooled) * (1 / STRETCH + 1 / np.maximum(rows, 1)))
        jumped = (rows > 0) & (np.abs(after - before) >= np.maximum(0.2, 5 * error))
        self["usual_rows"][where] = np.where(jumped, 0, rows + STRETCH)
        self["usual_missing"][where] = np.where(jumped, 0, usual + missing)
        self["stretch_rows"][where] = self["stretch_missing"][where] = 0
        return jumped, before, after

    def is_next_step(self, block: Block, at: Any) -> bool:
        """Whether `block` is one new row for each of its streams, all of which have had an observation."""
        return bool(
            block.values.shape == (1, len(block.lengths))
            and (self["rows"][at] > self["missing"][at]).all()
            and (block.times is None or (block.times[0] > self["last_time"][at]).all())
            and not self.to_skip[at].any()
        )

    def record_step(
        self, block: Block, at: Any, present: np.ndarray, clock: int
    ) -> list[tuple[np.ndarray, ...]]:
        """`count_missing` and `record` for such a block, in a third of their time."""
        complete = present.all()
        if not complete:
            self["missing"][at] += ~present[0]
            self["stretch_missing"][at] += ~present[0]
        if block.times is None:
            self["checksum"][at] += _checksum(block.values, None if complete else present)
            self["tied_rows"][at] += 1
        else:
            self["last_time"][at], self["tied_rows"][at], self["tied_value"][at] = (
                block.times[0],
                1,
                block.values[0],
            )
        self["last_step"][at] = clock
        self["rows"][at] += 1
        self["stretch_rows"][at] += 1
        lanes = np.flatnonzero(self["stretch_rows"][at] == STRETCH)
        if not len(lanes):
            return []
        where = np.arange(len(self.names))[at][lanes]
        jumped, before, after = self._end_stretch(where, self["stretch_missing"][where])
        return [(0 * lanes[jumped], lanes[jumped], before[jumped], after[jumped])] * bool(jumped.any())

    def arrays(self) -> dict[str, np.ndarray]:
        """All that a checkpoint needs. Names are an array because its header may hold only 100 MB."""
        return {"names": np.frombuffer(json.dumps(self.names).encode(), np.uint8)} | named(
            "ledger", self.columns
        )

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """The inverse of `arrays`."""
        self.add(json.loads(arrays["names"].tobytes()))
        self.columns = {name: arrays.get(f"ledger/{name}", blank) for name, blank in self.columns.items()}

    def silent(self, clock: int, timed: bool) -> np.ndarray:
        """Which streams have sent no row for 10 of their usual intervals, while others have."""
        first, last = (
            (self["first_time"], self["last_time"]) if timed else (self["first_step"], self["last_step"])
        )
        now = np.nanmax(last, initial=-np.inf) if timed else clock
        interval = (last - first) / np.maximum(self["rows"] - 1, 1)
        return (interval > 0) & (now - last > 10 * interval)


def _not_the_same(name: str) -> ValueError:
    return ValueError(
        f"stream {name!r} does not begin as it did before. With no time column, rows are told apart by "
        "their count, so the input must be the same one, grown"
    )


def _checksum(values: np.ndarray, chosen: np.ndarray | None) -> np.ndarray:
    """For each stream, a wrapping sum over the `chosen` steps' finite values, which no cut of the rows changes.

    None chooses every step, all of which must then be finite.
    """
    flat = values.astype(np.float64, copy=False).reshape(*values.shape[:2], -1)
    bits = (flat if chosen is None else np.where(chosen[..., None] & np.isfinite(flat), flat, 0.0)).view(
        np.uint64
    )
    mixed = bits ^ bits >> np.uint64(32)
    return mixed.reshape(-1) if mixed.size == values.shape[1] else mixed.sum(axis=(0, 2))


def _values_at(block: Block, steps: np.ndarray) -> np.ndarray:
    """One number for each stream's row at `steps`, to know it again by."""
    values = block.values[np.minimum(steps, len(block.values) - 1), np.arange(len(steps))]
    return np.asarray(values if values.ndim == 1 else np.nansum(values, axis=1), np.float64)
