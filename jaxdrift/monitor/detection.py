"""The detector's side of a monitor: references being gathered, thresholds and states."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdrift.calibration.calibrate import calibrate_fleet
from jaxdrift.detectors.contract import Detector, State
from jaxdrift.engine.fleet import per_stream, shapes_of
from jaxdrift.engine.placement import padded
from jaxdrift.engine.resident import Resident
from jaxdrift.engine.run import run

PIECE = 2**21  # numbers in one call of `run`, whose details take several times their memory


class Found(NamedTuple):
    steps: np.ndarray
    lanes: np.ndarray
    detail: dict[str, np.ndarray]


class Watched:
    """Every array has a place for each of the ledger's streams, whether or not it is ready."""

    def __init__(
        self, detector: Detector, observation: tuple[int, ...], calibrated: bool, key: np.ndarray
    ) -> None:
        self.observation, self.key = observation, key
        self.plain = per_stream(detector, (1,))
        # A calibrated detector may have more leaves; fitting to nothing shows which.
        self.blank = (
            per_stream(self.plain._fitted(np.zeros((1, 0, *observation)), np.ones(1)), (1,))
            if calibrated
            else self.plain
        )
        self.fleet = jax.tree.map(lambda a: a[:0], self.blank)
        self._state = jax.tree.map(
            lambda s: np.zeros((0, *s.shape), s.dtype), shapes_of(self.blank, observation)[0]
        )
        # A learning stream's reference, or a ready one's incomplete batch.
        self.held: dict[int, np.ndarray] = {}
        self._resident: Resident | None = None

    @property
    def state(self) -> State:
        if self._resident is not None:
            self._state, self._resident = self._resident.state(), None
        return self._state

    def resize(self, count: int) -> None:
        def grown(old: np.ndarray, row: Any) -> np.ndarray:
            return np.concatenate(
                [old, np.broadcast_to(row, (count - len(old), *old.shape[1:])).astype(old.dtype)]
            )

        if count > len(self._state.seen):
            self._state = jax.tree.map(lambda a: grown(a, 0), self.state)
            self.fleet = jax.tree.map(grown, self.fleet, self.blank)

    def keep(self, kept: np.ndarray) -> None:
        self.fleet, self._state = jax.tree.map(lambda a: a[kept], (self.fleet, self.state))
        places = np.cumsum(kept) - 1
        self.held = {int(places[old]): rows for old, rows in self.held.items() if kept[old]}

    def gather(self, place: int, rows: np.ndarray) -> None:
        self.held[place] = (
            np.concatenate([self.held[place], rows]) if place in self.held else rows.astype(np.float64)
        )

    def begin(self, places: np.ndarray, run_length: float | None) -> np.ndarray:
        """Start watching `places`, calibrated on what they hold if there is a `run_length`. Returns the notes."""
        fleet, notes = jax.tree.map(lambda a: padded(a, len(places)), self.plain), np.full(len(places), "")
        if run_length is not None:
            held = [self._steps(self.held.pop(place))[0] for place in places.tolist()]
            reference = np.full((len(held), max(map(len, held)), *self.observation), np.nan)
            for lane, rows in enumerate(held):
                reference[lane, : len(rows)] = rows
            del held
            fleet, notes = calibrate_fleet(fleet, reference.swapaxes(0, 1), run_length, self.key)
        state = run(fleet, np.zeros((0, len(places), *self.observation)), seed=self.key).state
        jax.tree.map(
            lambda whole, part: whole.__setitem__(places, part), (self.fleet, self.state), (fleet, state)
        )
        return notes

    def _steps(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`rows` as the detector's observations, and the rows left over from whole batches."""
        if len(self.observation) < 2:
            return rows, rows[:0]
        whole = len(rows) - len(rows) % self.observation[0]
        return rows[:whole].reshape(-1, *self.observation), rows[whole:].copy()

    def advance(self, values: np.ndarray, at: Any, start: np.ndarray, lengths: np.ndarray) -> Iterable[Found]:
        """Run the streams `at` over `values`, which is NaN outside each one's rows from `start` to `lengths`.

        A single step runs in the background until the result is iterated.
        """
        if (start >= lengths).all():
            return []
        count = len(self._state.seen)
        if len(values) == 1 and not self.observation and isinstance(at, slice) and at.stop == count > 256:
            self._resident = self._resident or Resident(self.fleet, self._state)
            started = [self._resident.step(values[0])]
            return (_found(np.asarray(drift)[:, :count], detail, 0) for drift, detail in started)
        places = np.arange(count)[at]
        if len(self.observation) < 2:
            return self._run(values, places)

        size, batches, first_rows = self.observation[0], [], np.zeros(len(places), int)
        for lane, place in enumerate(places.tolist()):
            first_rows[lane] = start[lane] - len(self.held.get(place, ()))
            self.gather(place, values[start[lane] : lengths[lane], lane])
            whole, self.held[place] = self._steps(self.held[place])
            batches.append(whole)
        stacked = np.full((max(map(len, batches)), len(places), *self.observation), np.nan)
        for lane, whole in enumerate(batches):
            stacked[: len(whole), lane] = whole
        # A batch's alarm belongs to its last row.
        return [
            f._replace(steps=first_rows[f.lanes] + (f.steps + 1) * size - 1)
            for f in self._run(stacked, places)
        ]

    def _run(self, values: np.ndarray, places: np.ndarray) -> list[Found]:
        fleet, state = jax.tree.map(lambda a: a[places], (self.fleet, self.state))
        detailed = shapes_of(fleet, self.observation)[1].detail is not None
        steps, found = max(256, PIECE // max(1, values[:1].size)), []
        for first in range(0, len(values), steps):
            result = run(fleet, values[first : first + steps], state, signals=detailed)
            state = result.state
            found.append(_found(result.drift, result.detail, first))
        jax.tree.map(lambda whole, part: whole.__setitem__(places, part), self._state, state)
        return found


def _found(drift: np.ndarray, detail: Any, first: int) -> Found:
    steps, lanes = np.divmod(np.flatnonzero(drift), drift.shape[1])
    named = detail.items() if isinstance(detail, dict) and len(steps) else ()
    return Found(steps + first, lanes, {name: np.asarray(a)[steps, lanes] for name, a in named})
