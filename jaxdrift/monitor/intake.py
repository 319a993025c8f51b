"""Turning what a user gives a monitor into blocks, with every check that could refuse it."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdrift._core.forks import check_process
from jaxdrift._core.precision import check_range
from jaxdrift.baseline.ignored import is_dated as names_dates
from jaxdrift.detectors.interface import check_values
from jaxdrift.monitor import replay
from jaxdrift.monitor.fleet import Fleet
from jaxdrift.tables.blocks import Arrivals, Block, from_array
from jaxdrift.tables.counters import named_counters
from jaxdrift.tables.frame_reader import Choice, FrameReader
from jaxdrift.tables.frames import from_series, is_frame
from jaxdrift.tables.streams import STREAM

_KINDS = {None: "no times", "integer": "numbers", "number": "numbers", "datetime": "dates", "utc": "dates"}


class Intake:
    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet
        self.vectors = fleet.detector.observation_ndim > 0
        self.reader = FrameReader(self.vectors, self._watched, self._last_times)

    def _watched(self) -> list[str]:
        """The names of the features, or else of the streams."""
        return self.fleet.features or self.fleet.names.listed

    def _last_times(self, names: Sequence[str]) -> np.ndarray:
        state = self.fleet.state
        return replay.last_times(state.replay, state.counts, self.fleet.names.known(names))

    def admit(self, frame: Any, choice: Choice, to_watch: bool = True) -> Arrivals:
        """Rows that are not `to_watch` are a reference, whose times may be of another kind."""
        check_process()
        fleet = self.fleet
        arrivals = self._read(frame, choice)
        if self.vectors and arrivals.counters:
            raise ValueError(
                f"counter is not allowed with {type(fleet.detector).__name__}, which takes vectors"
            )
        self._check_times(arrivals.time_kind, to_watch)
        if fleet.has_begun and arrivals.features != fleet.features:
            raise ValueError(f"the features are {arrivals.features}, but earlier rows had {fleet.features}")
        for block in arrivals.blocks:
            check_values(fleet.detector, block.values, functools.partial(self._describe, block))
            check_range(block.values)
        if not fleet.steps or (to_watch and arrivals.time_kind in ("number", "utc")):
            fleet.time_kind = arrivals.time_kind
        if arrivals.keys and list(arrivals.keys) != [STREAM]:
            fleet.keys = list(arrivals.keys)
        if not fleet.steps:
            fleet.zone = fleet.zone or arrivals.zone
        return arrivals

    def _read(self, frame: Any, choice: Choice) -> Arrivals:
        time, stream = choice.time, choice.stream
        if not self.vectors:
            frame, time, stream = from_series(frame, time, stream)
        if is_frame(frame):
            return self.reader.read(frame, choice._replace(time=time, stream=stream))
        arrivals = from_array(frame, time, stream, self.vectors, self._last_times)
        if choice.counter is None:
            return arrivals
        return arrivals._replace(counters=named_counters(Choice(counter=choice.counter).listed().counter))

    def _check_times(self, time_kind: str | None, to_watch: bool) -> None:
        fleet = self.fleet
        options = fleet.options
        kind = _KINDS[time_kind]
        before = _KINDS[fleet.time_kind]
        traits = fleet.state.baseline.traits
        if kind != before and ((to_watch and fleet.steps) or traits.cycle.any() or traits.trending.any()):
            raise ValueError(f"the rows have {kind} as times, but earlier rows had {before}")
        if kind != "dates" and (option := options.needing_dates()):
            raise ValueError(
                f"{option} needs rows with dates, and these have {kind}; give a count of rows instead"
            )
        for period in options.ignore:
            if names_dates(period) != (kind == "dates"):
                raise ValueError(
                    f"ignore holds {period!r}, which does not fit rows that have {kind} as times"
                )
        if options.absent == "alarm" and time_kind is None and to_watch:
            raise ValueError("absent='alarm' needs rows with times, and these have none")

    def _describe(self, block: Block, at: tuple[int, ...]) -> str:
        name = str(block.names[at[1]])
        place = self.fleet.names.places.get(name)
        state = self.fleet.state
        earlier = 0 if place is None or state.replay.to_skip[place] else state.counts.rows[place]
        return f"stream {name!r}, row {earlier + at[0]}"
