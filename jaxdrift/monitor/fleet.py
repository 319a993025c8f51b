"""A monitor's parts, and the passage of an update through them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import polars as pl

from jaxdrift._core.forks import check_process
from jaxdrift._core.precision import check_range
from jaxdrift.baseline.calendar import local
from jaxdrift.detectors.catalogue import name_of
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.interface import check_values
from jaxdrift.monitor import follow_up
from jaxdrift.monitor.alarms import Columns, alarm_frame
from jaxdrift.monitor.changes import ChangeLog
from jaxdrift.monitor.learning import Adviser, Learning, Rows
from jaxdrift.monitor.ledger import Ledger
from jaxdrift.monitor.options import Options
from jaxdrift.monitor.recording import Recorder
from jaxdrift.monitor.watching import Watching
from jaxdrift.tables.blocks import Arrivals, Block, from_array
from jaxdrift.tables.counters import named_counters, rates
from jaxdrift.tables.frame_reader import Choice, FrameReader
from jaxdrift.tables.frames import from_series, is_frame

_KINDS = {None: "no times", "integer": "numbers", "number": "numbers", "datetime": "dates", "utc": "dates"}


class Fleet:
    """All that a `Monitor` holds. The first rows settle the features, and with them `watching` and `learning`."""

    def __init__(self, detector: Detector, options: Options, key: np.ndarray) -> None:
        self.detector, self.options, self.key = detector, options, key
        self.ledger, self.log = Ledger(), ChangeLog()
        self.reader = FrameReader(detector.observation_ndim > 0, self.watched, self.ledger.last_times)
        self.steps = 0  # taken by the fleet, as a clock for rows with no times
        self.time_kind: str | None = None
        self.zone = options.timezone
        self.direct = False  # as in `Learning`
        self.adviser: Adviser | None = None
        self.watching: Watching | None = None
        self.learning: Learning | None = None
        self._counters: Callable[[str], bool] | None = None  # of the present update

    @property
    def dated(self) -> bool:
        return _KINDS[self.time_kind] == "dates"

    def watched(self) -> list[str]:
        """The names of the features, or else of the streams."""
        return (self.watching and self.watching.features) or self.ledger.names

    def clock(self, times: np.ndarray) -> np.ndarray:
        """The readings at `times` of the clock that cycles follow."""
        return local(times, self.time_kind, self.zone)

    def following(self) -> tuple[follow_up.Constants, follow_up.Following]:
        if self.watching is None:
            return jax.tree.map(lambda _: np.zeros(0), follow_up.blank(0))
        return self.watching.following.values

    def settings(self) -> dict[str, Any]:
        features = self.watching and self.watching.features
        return {
            "clock": self.steps,
            "time_kind": self.time_kind,
            "features": features,
            "zone": self.zone,
            "direct": self.direct,
            "roles": self.reader.stored,
        }

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"key": self.key} | self.ledger.arrays() | self.log.arrays(self.ledger.names)
        if self.watching is not None and self.learning is not None:
            arrays |= self.watching.arrays() | self.learning.arrays()
        return arrays

    def restore(self, settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        """The inverse of `settings` and `arrays`."""
        self.steps, self.time_kind, self.zone, self.direct = (
            settings[n] for n in ("clock", "time_kind", "zone", "direct")
        )
        self.reader.stored = settings["roles"]
        self.ledger.restore(arrays)
        self.log.restore(arrays)
        if "held/sizes" in arrays:
            watching, learning = self._parts(settings["features"])
            watching.restore(len(self.ledger.names), arrays)
            learning.restore(arrays)

    def keep(self, kept: np.ndarray) -> None:
        self.log.keep(kept, self.ledger.names)
        self.ledger.keep(kept)
        if self.watching is not None and self.learning is not None:
            self.watching.keep(kept)
            self.learning.clock.keep(kept)

    def update(self, frame: Any, choice: Choice) -> pl.DataFrame:
        arrivals = self._admit(frame, choice, timed=True)
        blocks = [block for block in arrivals.blocks if block.values.size]
        self.ledger.notice_replay(blocks)
        watching, learning = self._parts(arrivals.features)
        if len(blocks) > 1:  # so that each stream's calibration knows of the others
            for block in blocks:
                learning.note_starts(self._rows(block, block.values, 0), self._find(block))
        parts = [columns for block in blocks for columns in self._take(block, watching, learning)]
        self.log.tidy(self.ledger.names)
        return alarm_frame(parts, self.ledger.names, self.time_kind)

    def learn(self, frame: Any, choice: Choice) -> None:
        if not self.options.calibrated:
            raise ValueError("learn is not allowed with run_length=None: there is nothing to calibrate")
        arrivals = self._admit(frame, choice, timed=False)
        learning, blocks = self._parts(arrivals.features)[1], [b for b in arrivals.blocks if b.values.size]
        places = [np.arange(len(self.ledger.names) + len(block.names))[self._find(block)] for block in blocks]
        for block, at in zip(blocks, places, strict=True):
            # Rows with no times are taken to end just before each stream's next.
            values, lanes = block.values, self.ledger["counter"][at]
            if lanes.any():
                times = np.arange(len(values))[:, None] if block.times is None else block.times
                values = np.where(
                    lanes, rates(values, times, _KINDS[arrivals.time_kind] == "dates")[0], values
                )
            rows = self._rows(block, values, self.ledger["rows"][at] - block.lengths, arrivals.time_kind)
            learning.replace(rows, at)

    def _parts(self, features: list[str] | None) -> tuple[Watching, Learning]:
        if self.watching is None or self.learning is None:
            self.watching = Watching(self.detector, features, self.options, self.key)
            self.learning = Learning(self.options, self.ledger, self.watching, self.direct, self.adviser)
        return self.watching, self.learning

    def _admit(self, frame: Any, choice: Choice, timed: bool) -> Arrivals:
        """The input as blocks, after every check that could refuse it."""
        check_process()
        vectors, time, stream = self.detector.observation_ndim > 0, choice.time, choice.stream
        if not vectors:
            frame, time, stream = from_series(frame, time, stream)
        if is_frame(frame):
            arrivals = self.reader.read(frame, choice._replace(time=time, stream=stream))
        else:
            arrivals = from_array(frame, time, stream, vectors, self.ledger.last_times)
            if choice.counter is not None:
                arrivals = arrivals._replace(
                    counters=named_counters(Choice(counter=choice.counter).listed().counter)
                )
        if vectors and arrivals.counters:
            raise ValueError(
                f"counter is not allowed with {type(self.detector).__name__}, which takes vectors"
            )
        kind, before = _KINDS[arrivals.time_kind], _KINDS[self.time_kind]
        if kind != before and (
            (timed and self.steps) or (self.watching is not None and self.watching.cycles.in_use)
        ):
            raise ValueError(f"the rows have {kind} as times, but earlier rows had {before}")
        if kind != "dates" and (option := self.options.needing_dates()):
            raise ValueError(
                f"{option} needs rows with dates, and these have {kind}; give a count of rows instead"
            )
        if self.watching is not None and arrivals.features != self.watching.features:
            raise ValueError(
                f"the features are {arrivals.features}, but earlier rows had {self.watching.features}"
            )
        for block in arrivals.blocks:
            check_values(self.detector, block.values, functools.partial(self._describe, block))
            check_range(block.values)
        if not self.steps or (timed and arrivals.time_kind in ("number", "utc")):
            self.time_kind = arrivals.time_kind
        if not self.steps:
            self.zone = self.zone or arrivals.zone
        self._counters = arrivals.counters
        return arrivals

    def _describe(self, block: Block, at: tuple[int, ...]) -> str:
        name = str(block.names[at[1]])
        place = self.ledger.places.get(name)
        earlier = 0 if place is None or self.ledger.to_skip[place] else self.ledger["rows"][place]
        return f"stream {name!r}, row {earlier + at[0]}"

    def _find(self, block: Block) -> Any:
        assert self.watching is not None and self.learning is not None
        known, at = len(self.ledger.names), self.ledger.find(block.names)
        if self._counters is not None:
            self.ledger["counter"][known:] = list(map(self._counters, self.ledger.names[known:]))
        self.watching.resize(len(self.ledger.names))
        self.learning.resize(len(self.ledger.names))
        return at

    def _clock(self, block: Block, first_rows: Any, kind: str | None) -> np.ndarray:
        if block.times is not None:
            return local(block.times, kind, self.zone)
        first_rows = np.atleast_1d(first_rows)
        return (
            np.arange(len(block.values), dtype=float)[:, None]
            + first_rows[: None if np.ptp(first_rows) else 1]
        )

    def _rows(self, block: Block, values: np.ndarray, first_rows: Any, kind: str | None = None) -> Rows:
        kind = kind or self.time_kind
        return Rows(
            values,
            _present(values),
            block.times,
            self._clock(block, first_rows, kind),
            _KINDS[kind] == "dates",
        )

    def _with_rates(self, block: Block, values: np.ndarray, at: Any, start: np.ndarray) -> np.ndarray:
        """`values` with each running count turned into its rate."""
        ledger = self.ledger
        if not ledger["counter"].any():
            return values
        lanes = np.flatnonzero(ledger["counter"][at])
        places, values = np.arange(len(ledger.names))[at][lanes], values.astype(np.float64)
        if block.times is None:
            times = np.arange(len(values))[:, None] + (ledger["rows"][places] - start[lanes])[None]
        else:
            times = block.times[:, lanes * (block.times.shape[1] > 1)]
        last = np.stack([ledger["last_count"][places], ledger["last_count_time"][places]])
        values[:, lanes], last = rates(values[:, lanes], times, self.dated, last)
        ledger["last_count"][places], ledger["last_count_time"][places] = last
        return values

    def _take(self, block: Block, watching: Watching, learning: Learning) -> list[Columns]:
        ledger, at = self.ledger, self._find(block)
        next_step = ledger.is_next_step(block, at)
        start = np.zeros(len(block.lengths), np.int8) if next_step else ledger.seen_rows(block, at)
        values, watch_from = self._with_rates(block, _from(block.values, start), at, start), start
        if not ledger["ready"][at].all():
            rows = self._rows(block, values, ledger["rows"][at] - start)
            learning.note_starts(
                rows._replace(present=_present(_from(block.values, start)))
                if ledger["counter"].any()
                else rows,
                at,
            )
            watch_from = learning.gather(rows, np.arange(len(ledger.names))[at], start, block.lengths)
        clock = None
        if watching.cycles.in_use:
            clock = self._clock(
                block, ledger["rows"][at] - start if block.times is None else 0, self.time_kind
            )
        alarms, events = watching.advance(_from(values, watch_from), clock, at, watch_from, block.lengths)

        self.steps += 1 if next_step else int((block.lengths - start).max())
        if next_step:
            jumps = ledger.record_step(block, at, _present(values), self.steps)
        else:
            jumps = list(ledger.count_missing(_present(values), at, start, block.lengths))
            ledger.record(block, at, start, self.steps)
        recorder = Recorder(ledger, self.log, block, at)
        for found in events:
            recorder.events(found)
        found_alarms = [recorder.alarms(found, name_of(self.detector), values.ndim == 2) for found in alarms]
        return [recorder.jumps(*jump) for jump in jumps] + found_alarms


def _present(values: np.ndarray) -> np.ndarray:
    finite = np.isfinite(values)
    return finite if values.ndim == 2 else finite.all(axis=2)


def _from(values: np.ndarray, start: np.ndarray) -> np.ndarray:
    """`values` with NaN before each stream's `start`."""
    if not start.any():
        return values
    values = values.astype(np.float64)
    values[np.arange(len(values))[:, None] < start] = np.nan
    return values
