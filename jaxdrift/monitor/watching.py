"""The way of a watched stream's rows: out go its cycles, then comes the detector, then the follow-up."""

from typing import Any, NamedTuple

import numpy as np

from jaxdrift.detectors.contract import Detector
from jaxdrift.monitor import follow_up
from jaxdrift.monitor.alarms import Columns, explained
from jaxdrift.monitor.cycles import CycleRemoval
from jaxdrift.monitor.detection import Detection
from jaxdrift.monitor.follow_up import UNTOLD, Event
from jaxdrift.monitor.options import Options
from jaxdrift.monitor.recurrence import FleetRecurrence


class Found(NamedTuple):
    """Places in a block, and what happened there."""

    steps: np.ndarray
    lanes: np.ndarray
    what: Any


class Watching:
    """Every part has a place for each of the ledger's streams."""

    def __init__(
        self, detector: Detector, features: list[str] | None, options: Options, key: np.ndarray
    ) -> None:
        observation = (options.batch_size, len(features or ()))[2 - detector.observation_ndim :]
        self.features = features
        self.detection = Detection(
            detector, observation, options.reference_rows[1] if options.calibrated else None, key
        )
        self.cycles = CycleRemoval(options.cycle_count)
        self.following = FleetRecurrence(follow_up.followed, follow_up.blank(options.min_change or 0.0), 5)
        self.count = 0

    def resize(self, count: int) -> None:
        if count > self.count:
            self.count = count
            for part in (self.detection, self.cycles, self.following):
                part.resize(count)

    def keep(self, kept: np.ndarray) -> None:
        self.count = int(kept.sum())
        for part in (self.detection, self.cycles, self.following):
            part.keep(kept)

    def arrays(self) -> dict[str, np.ndarray]:
        return self.detection.arrays() | self.cycles.arrays() | self.following.arrays("follow_up")

    def restore(self, count: int, arrays: dict[str, np.ndarray]) -> None:
        self.resize(count)
        self.detection.restore(arrays)
        self.cycles.restore(arrays)
        self.following.restore("follow_up", arrays)

    def advance(
        self, values: np.ndarray, clock: Any, at: Any, start: np.ndarray, lengths: np.ndarray
    ) -> tuple[list[Found], list[Found]]:
        """The alarms, with their columns, and the follow-up's events.

        `values` is NaN outside each stream's rows from `start` to `lengths`. `clock` is needed if cycles are in use.
        """
        if (start >= lengths).all():
            return [], []
        if values.ndim == 2 and not isinstance(at, slice) and len(values) <= 8 and 4 * len(at) >= self.count:
            return self._advance_all(values, clock, at)
        if clock is not None:
            values = self.cycles.adjust(values, clock, at)
        alarms = [
            Found(steps, lanes, explained(fields.get("detail", {}), self.features))
            for steps, lanes, fields in self.detection.advance(values, at, start, lengths)
            if len(steps)
        ]
        return self._follow(values, alarms, at) if values.ndim == 2 else (alarms, [])

    def _advance_all(
        self, values: np.ndarray, clock: Any, places: np.ndarray
    ) -> tuple[list[Found], list[Found]]:
        """For a few steps of much of the fleet, gaps for the others cost less than moving the states."""

        def spread(rows: np.ndarray, blank: Any) -> np.ndarray:
            whole = np.full((len(rows), self.count), blank)
            whole[:, places] = rows
            return whole

        lanes = spread(np.arange(len(places))[None], 0)[0]
        if clock is not None and clock.shape[1] > 1:
            clock = spread(clock, clock[0, 0])
        alarms, events = self.advance(
            spread(values, np.nan), clock, slice(0, self.count), np.zeros(1), np.ones(1)
        )
        return tuple([each._replace(lanes=lanes[each.lanes]) for each in found] for found in (alarms, events))  # type: ignore[return-value]

    def _follow(self, values: np.ndarray, alarms: list[Found], at: Any) -> tuple[list[Found], list[Found]]:
        """The alarms that reach `min_change`, and the events."""
        events, reported = [], [np.ones(len(each.steps), bool) for each in alarms]
        with self.following.running(at) as machine:
            for first in range(0, len(values), machine.longest):
                rows = values[first : first + machine.longest]
                buffers, marked = machine.input_buffers(len(rows), rare=True)[1:], []
                for (steps, lanes, columns), flags in zip(alarms, reported, strict=True):
                    some = slice(*np.searchsorted(steps, (first, first + len(rows))))
                    if some.stop > some.start:
                        marked.append(((steps[some] - first, lanes[some]), flags[some]))
                        for buffer, name, blank in zip(
                            buffers, ("kind", "age", "before", "after"), (UNTOLD, 1, 0, 0), strict=True
                        ):
                            buffer[marked[-1][0]] = columns[name][some] if "kind" in columns else blank
                event = Event(*machine.advance(len(rows), [rows, None, None, None, None], rare=True))
                for where, flags in marked:
                    flags[:], buffers[0][where] = event.reported[where], 0
                where = np.divmod(np.flatnonzero(event.happened), rows.shape[1])
                if len(where[0]):
                    events.append(
                        Found(where[0] + first, where[1], Event(*(field[where] for field in event)))
                    )
        return [
            _only(each, flags) for each, flags in zip(alarms, reported, strict=True) if flags.any()
        ], events


def _only(alarms: Found, chosen: np.ndarray) -> Found:
    if chosen.all():
        return alarms
    columns: Columns = {name: column[chosen] for name, column in alarms.what.items()}
    return Found(alarms.steps[chosen], alarms.lanes[chosen], columns)
