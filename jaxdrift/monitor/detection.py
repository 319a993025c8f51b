"""The detector's side of a monitor: references being gathered, thresholds and states."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxdrift._core.ragged import RowBuffer
from jaxdrift.calibration.calibrate import Hints, calibrate_fleet, unfitted
from jaxdrift.detectors.contract import Detector, State
from jaxdrift.engine.backends import choose_backend, runner_for
from jaxdrift.engine.fleet import Layout, Rows, padded, per_stream, signal_shapes, state_shapes, zeros_for
from jaxdrift.engine.runner import Alarms, Runner
from jaxdrift.monitor.checkpoint import filled, named


class Detection:
    """Every array has a place for each of the ledger's streams, whether or not it is ready."""

    def __init__(
        self, detector: Detector, observation: tuple[int, ...], reference: int | None, key: np.ndarray
    ) -> None:
        """`reference` is the rows that a stream gathers to be calibrated on, or None if it is not."""
        self.observation, self.key = observation, key
        self.plain = per_stream(detector, (1,))
        self.blank = self.plain if reference is None else unfitted(self.plain, observation)
        self.fleet = jax.tree.map(lambda a: a[:0], self.blank)
        self.fields = ("detail",) * isinstance(signal_shapes(self.blank, observation)["detail"], dict)
        # A learning stream's reference, or a ready one's incomplete batch.
        self.held = RowBuffer(observation[-1:], reference or 0)
        self._state: State = zeros_for(state_shapes(self.blank, observation), (0,))
        self._runner: Runner | None = None  # it has the state, from a step until the fleet next changes

    def _released_state(self) -> State:
        if self._runner is not None:
            self._state, self._runner = self._runner.state(), None
        return self._state

    def _runner_of(self, fleet: Detector, state: State | None, count: int) -> Runner:
        backend = choose_backend(fleet, ("drift", *self.fields), None)
        return runner_for(backend, fleet, state, self.key, (count, *self.observation))

    def resize(self, count: int) -> None:
        def grown(old: np.ndarray, row: Any) -> np.ndarray:
            return np.concatenate(
                [old, np.broadcast_to(row, (count - len(old), *old.shape[1:])).astype(old.dtype)]
            )

        if count > len(self.held.sizes):
            self._state = jax.tree.map(lambda a: grown(a, 0), self._released_state())
            self.fleet = jax.tree.map(grown, self.fleet, self.blank)
            self.held.resize(count)

    def keep(self, kept: np.ndarray) -> None:
        self.fleet, self._state = jax.tree.map(lambda a: a[kept], (self.fleet, self._released_state()))
        self.held.keep(kept)

    def arrays(self) -> dict[str, np.ndarray]:
        """All that a checkpoint needs."""
        state = self._state if self._runner is None else self._runner.state()
        held = dict(zip(("held/sizes", "held/rows"), self.held.end_to_end(), strict=True))
        return named("state", state) | named("fleet", self.fleet) | held

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """The inverse of `arrays`."""
        self.fleet, self._state = filled("fleet", self.fleet, arrays), filled("state", self._state, arrays)
        self.held.restore(arrays["held/sizes"], arrays["held/rows"])

    def calibrate(
        self,
        places: np.ndarray,
        rows: np.ndarray,
        sizes: np.ndarray,
        run_length: Any,
        hints: Hints,
        direct: bool,
        leaves: dict[str, np.ndarray],
    ) -> np.ndarray:
        """Start watching `places`, calibrated on their `rows` (rows, streams, ...). Returns the notes.

        `leaves` are each stream's own values for some of the detector's parameters.
        """
        fleet, reference = self._repeated(len(places)), self._observations(rows, sizes)
        if leaves:
            fleet = per_stream(dataclasses.replace(fleet, **leaves), (len(places),))
        fleet, notes = calibrate_fleet(fleet, reference, run_length, self.key, hints, direct=direct)
        self.begin(places, fleet)
        return notes

    def _repeated(self, count: int) -> Detector:
        return jax.tree.map(lambda a: padded(a, count), self.plain)

    def begin(self, places: np.ndarray, fleet: Detector | None = None) -> None:
        """Start watching `places` with `fleet`, or with the detector as it was given."""
        fleet = self._repeated(len(places)) if fleet is None else fleet
        state = self._runner_of(fleet, None, len(places)).state()
        jax.tree.map(
            lambda whole, part: whole.__setitem__(places, part),
            (self.fleet, self._released_state()),
            (fleet, state),
        )

    def _observations(self, rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """`rows` (rows, streams, ...) as the detector's observations, with NaN for an incomplete batch."""
        if len(self.observation) < 2:
            return rows
        size = self.observation[0]
        batches = rows[: len(rows) // size * size].reshape(-1, size, *rows.shape[1:]).swapaxes(1, 2).copy()
        batches[np.arange(len(batches))[:, None] >= sizes // size] = np.nan
        return batches

    def advance(self, values: np.ndarray, at: Any, start: np.ndarray, lengths: np.ndarray) -> list[Alarms]:
        """Run the streams `at` over `values`, which is NaN outside each one's rows from `start` to `lengths`."""
        if len(self.observation) < 2:
            return self._run(values, at)
        places, size = np.arange(len(self.held.sizes))[at], self.observation[0]
        lanes = np.flatnonzero(start < lengths)
        places, steps = places[lanes], np.arange(len(values))[:, None]
        first_rows = start[lanes] - self.held.sizes[places]
        self.held.add(places, values[:, lanes], ((steps >= start) & (steps < lengths))[:, lanes])
        if self.held.sizes[places].max() < size:
            return []
        rows, sizes = self.held.read(places), self.held.sizes[places]
        self.held.clear(places)
        steps = np.arange(len(rows))[:, None]
        self.held.add(places, rows, (steps >= sizes // size * size) & (steps < sizes))
        # A batch's alarm belongs to its last row.
        return [
            Alarms(first_rows[streams] + (batches + 1) * size - 1, lanes[streams], fields)
            for batches, streams, fields in self._run(self._observations(rows, sizes), places)
        ]

    def _run(self, values: np.ndarray, at: Any) -> list[Alarms]:
        count = len(self.held.sizes)
        if self._runner is None:
            self._runner = self._runner_of(self.fleet, self._state, count)
        rows = Rows(values, Layout(len(values), values.shape[1:2], self.observation))
        if isinstance(at, slice):
            return self._runner.alarms(rows, self.fields)
        return self._runner.alarms_among(at, rows, self.fields)
