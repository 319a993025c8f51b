"""Running the detectors: the one that the user chose on rows without their cycles, and the test for sudden changes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdrift._core import trees
from jaxdrift._core.ragged import Ragged
from jaxdrift.baseline.cycles import adjusted
from jaxdrift.baseline.expectation import cycles_at
from jaxdrift.calibration.calibrate import Hints, calibrate_fleet, unfitted
from jaxdrift.detectors.contract import Detector
from jaxdrift.engine import fleet as engine
from jaxdrift.engine.backends import choose_backend, runner_for
from jaxdrift.engine.native.machine import Machine, Recurrence
from jaxdrift.engine.runner import Alarms, Runner
from jaxdrift.monitor import sudden
from jaxdrift.monitor.rows import Observations, Rows
from jaxdrift.monitor.state import Detectors, State
from jaxdrift.monitor.streams import listed_places


class Detected(NamedTuple):
    """What the detectors made of some observations."""

    shape: np.ndarray  # how far above its level each was expected to be
    drift: list[Alarms]  # with the detector's "detail" as their field, if it has one
    sudden: list[Alarms]  # with the "event" and its "age"


class _Loop:
    """A native loop for one part of the state. The part lives in the loop's memory, so that no step copies it."""

    def __init__(self, step: Recurrence, rare: bool = False) -> None:
        self._step = step
        self._rare = rare
        self._machine: Any = None

    def adopt(self, part: Any) -> Any:
        """`part`, moved into the loop if it is not there already."""
        if self._machine is None or self._machine.carry is not part:
            self._machine = Machine(self._step, part, 3, self._rare)
        return self._machine.carry

    def run(self, at: Any, inputs: list[np.ndarray]) -> Iterator[tuple[slice, list[np.ndarray]]]:
        if isinstance(at, slice):
            yield from self._machine.run(inputs)
        else:
            some = Machine(self._step, trees.select(self._machine.carry, at), 3, self._rare)
            yield from some.run(inputs)
            trees.assign(self._machine.carry, at, some.carry)


class Detection:
    """The compiled loops of a fleet. Nothing here is saved: all that lasts is in the `State`.

    Args:
        observation: Its shape: (), (features,) or (batch size, features).
    """

    def __init__(
        self, detector: Detector, observation: tuple[int, ...], calibrated: bool, key: np.ndarray
    ) -> None:
        self.observation = observation
        self._key = key
        self._given = engine.per_stream(detector, (1,))
        parameters = unfitted(self._given, observation) if calibrated else self._given
        memory = engine.zeros_for(engine.state_shapes(parameters, observation), (1,))
        self.blank = Detectors(parameters, memory, Ragged(1, observation[-1:]))
        tells = isinstance(engine.signal_shapes(parameters, observation)["detail"], dict)
        self._fields = ("detail",) * tells
        self._runner: Runner | None = None
        self._adjusting = _Loop(adjusted)
        self._sudden = _Loop(sudden.step, rare=True)

    def release(self, state: State) -> None:
        """Bring the detectors' memory back into `state`. The back end keeps it between steps, perhaps on a GPU."""
        if self._runner is not None:
            state.detectors = state.detectors._replace(memory=self._runner.state())
            self._runner = None

    def _runner_of(self, parameters: Detector, memory: Any, count: int) -> Runner:
        backend = choose_backend(parameters, ("drift", *self._fields), None)
        return runner_for(backend, parameters, memory, self._key, (count, *self.observation))

    def calibrated(
        self,
        rows: np.ndarray,
        sizes: np.ndarray,
        run_length: Any,
        hints: Hints,
        direct: bool,
    ) -> tuple[Detector, np.ndarray]:
        """The detectors for some streams' `rows` (rows, streams, ...), and the notes on them.

        Args:
            direct: As for `calibrate_fleet`.
        """
        parameters = self.as_given(len(sizes))
        reference = self._batched(rows, sizes)
        return calibrate_fleet(parameters, reference, run_length, self._key, hints, direct=direct)

    def as_given(self, count: int) -> Detector:
        return jax.tree.map(lambda leaf: engine.padded(leaf, count), self._given)

    def begin(self, state: State, places: np.ndarray, parameters: Detector) -> None:
        """Start the streams `places` afresh with these detectors."""
        memory = self._runner_of(parameters, None, len(places)).state()
        self.release(state)
        trees.assign(state.detectors[:2], places, (parameters, memory))

    def on_numbers(self, state: State, observations: Observations, with_sudden: bool) -> Detected:
        """Take out the trend and the cycles, and then run the detectors."""
        at = observations.at
        traits = state.baseline.traits
        values = observations.values
        profile, noise = cycles_at(state.baseline, at, observations.clock)
        shape = profile
        if traits.trending[at].any():
            trend = trees.select(state.baseline.trend, at)
            level = traits.usual.level[at]
            values = trend.removed(values, observations.clock)
            shape = np.where(trend.in_use, trend.added(level + profile, observations.clock) - level, profile)

        steady = values
        if traits.cycle[at].any():
            state.baseline = state.baseline._replace(
                adjusting=self._adjusting.adopt(state.baseline.adjusting)
            )
            steady = np.empty(values.shape)
            for steps, (output,) in self._adjusting.run(at, [values, profile, noise]):
                steady[steps] = output

        events = []
        if with_sudden:
            state.sudden = self._sudden.adopt(state.sudden)
            for steps, (happened, event, age, *_) in self._sudden.run(at, [values, profile, noise]):
                if happened.any():
                    where = np.nonzero(happened)
                    events.append(
                        Alarms(where[0] + steps.start, where[1], {"event": event[where], "age": age[where]})
                    )
        return Detected(shape, self._run(state, steady, at), events)

    def on_vectors(self, state: State, rows: Rows, start: np.ndarray) -> list[Alarms]:
        """Run a detector of vectors or of batches over each stream's `rows` from `start` on."""
        chosen = (rows.steps >= start) & (rows.steps < rows.lengths)
        if len(self.observation) < 2:
            return self._run(state, np.where(chosen[..., None], rows.values, np.nan), rows.at)
        held = state.detectors.batch
        size = self.observation[0]
        lanes = np.flatnonzero(start < rows.lengths)
        places = listed_places(rows.at)[lanes]
        first_steps = start[lanes] - held.sizes[places]
        held.add(places, rows.values[:, lanes], chosen[:, lanes])
        sizes = held.sizes[places]
        if sizes.max() < size:
            return []
        values = held.read(places)
        held.clear(places)
        steps = np.arange(len(values))[:, None]
        held.add(places, values, (steps >= sizes // size * size) & (steps < sizes))
        # A batch's alarm belongs to its last row.
        return [
            Alarms(first_steps[streams] + (batches + 1) * size - 1, lanes[streams], fields)
            for batches, streams, fields in self._run(state, self._batched(values, sizes), places)
        ]

    def _batched(self, rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """`rows` (rows, streams, ...) as the detector's observations, with NaN for an incomplete batch."""
        if len(self.observation) < 2:
            return rows
        size = self.observation[0]
        batches = rows[: len(rows) // size * size].reshape(-1, size, *rows.shape[1:]).swapaxes(1, 2).copy()
        batches[np.arange(len(batches))[:, None] >= sizes // size] = np.nan
        return batches

    def _run(self, state: State, values: np.ndarray, at: Any) -> list[Alarms]:
        if self._runner is None:
            self._runner = self._runner_of(
                state.detectors.parameters, state.detectors.memory, len(state.review)
            )
        rows = engine.Rows(values, engine.Layout(len(values), values.shape[1:2], self.observation))
        if isinstance(at, slice):
            found = self._runner.alarms(rows, self._fields)
        else:
            found = self._runner.alarms_among(at, rows, self._fields)
        return [alarms for alarms in found if len(alarms.steps)]
