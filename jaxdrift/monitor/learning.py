"""Gathering each stream's reference, and starting to watch it when that is complete."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdrift._core.durations import WEEK, duration, is_duration, time_between
from jaxdrift._core.ragged import RowBuffer
from jaxdrift.baseline.cycles import tolerance_of
from jaxdrift.calibration.calibrate import Hints
from jaxdrift.monitor import follow_up
from jaxdrift.monitor.ledger import Ledger
from jaxdrift.monitor.options import Options
from jaxdrift.monitor.references import cycles_of, horizon_of, intervals, usual_of
from jaxdrift.monitor.watching import Watching

NOTES = ("", "empty", "short", "constant", "noisy", "quiet", "cycle")  # stored by number: add at the end only
CYCLES_WANTED = 3  # in a reference that is lengthened for a cycle
GROUP = 2**24  # observations in the references that are calibrated at once


class Rows(NamedTuple):
    """A block's rows. `times` and `clock` are (steps, streams) or (steps, 1), and `times` may be None."""

    values: np.ndarray
    present: np.ndarray
    times: Any
    clock: np.ndarray
    dated: bool


class Advice(NamedTuple):
    """What the maker of some streams knows of them when they are calibrated."""

    leaves: dict[str, np.ndarray]  # of the detector
    fleet: np.ndarray | None  # for each, the streams that share the fleet's false alarms


# From the streams' names, and the times at which their references were complete.
Adviser = Callable[[list[str], np.ndarray], Advice]


class Learning:
    """The references' values are in `watching.detection.held`, and their clock readings here.

    Args:
        direct: Calibrate as format 1 did, so that a checkpoint of that format gives the alarms that it would have.
    """

    def __init__(
        self, options: Options, ledger: Ledger, watching: Watching, direct: bool, adviser: Adviser | None
    ) -> None:
        self.adviser = adviser
        self.options, self.ledger, self.watching, self.direct = options, ledger, watching, direct
        self.held, self.clock = watching.detection.held, RowBuffer((), options.reference_rows[1])

    def resize(self, count: int) -> None:
        if count > len(self.clock.sizes):
            self.clock.resize(count)

    def arrays(self) -> dict[str, np.ndarray]:
        return dict(zip(("clock/sizes", "clock/rows"), self.clock.end_to_end(), strict=True))

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.resize(len(self.held.sizes))
        self.clock.restore(arrays["clock/sizes"], arrays["clock/rows"])

    def note_starts(self, rows: Rows, at: Any) -> None:
        """Record the time of each new stream's first observation."""
        starts = self.ledger["start_time"]
        lanes = np.flatnonzero(np.isnan(starts[at]) & rows.present.any(axis=0))
        if len(lanes) and rows.times is not None:
            first = rows.present[:, lanes].argmax(axis=0)
            starts[np.arange(len(starts))[at][lanes]] = rows.times[first, lanes * (rows.times.shape[1] > 1)]

    def replace(self, rows: Rows, places: np.ndarray) -> None:
        """Calibrate the streams `places` on all of `rows`."""
        observed = places[rows.present.any(axis=0)]
        self.held.clear(observed)
        self.clock.clear(observed)
        self._add(places, rows, rows.present)
        self.begin(
            observed, np.full(len(observed), np.inf), rows.dated, final=True, phased=rows.times is not None
        )

    def _add(self, places: np.ndarray, rows: Rows, chosen: np.ndarray) -> None:
        self.held.add(places, rows.values, chosen)
        self.clock.add(places, np.broadcast_to(rows.clock, chosen.shape), chosen)

    def gather(self, rows: Rows, places: np.ndarray, start: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Add to the references that are not complete. Returns where each stream's rows to watch begin."""
        ledger, options = self.ledger, self.options
        learning, watch_from, steps = ~ledger["ready"][places], start, np.arange(len(rows.values))[:, None]
        if not options.calibrated:
            self.watching.detection.begin(places[learning])
            ledger["ready"][places] = True
            return start
        while learning.any():  # more than once if a reference is lengthened
            lacking = (
                np.maximum(ledger["wanted_rows"][places], options.reference_rows[0]) - self.held.sizes[places]
            )
            chosen, ends = rows.present & learning & (steps >= watch_from), lengths
            if is_duration(options.reference):
                until = ledger["start_time"][places] + duration("reference", options.reference)
                ends = np.minimum((~(rows.times >= until)).sum(axis=0), lengths)
                chosen &= steps < ends
            complete = learning & (ends < lengths)
            if len(chosen) >= lacking[learning].min():
                counts = np.cumsum(chosen, axis=0, dtype=np.int32)
                chosen, full = chosen & (counts <= lacking), learning & (counts[-1] >= lacking)
                ends, complete = np.where(full, (counts < lacking).sum(axis=0) + 1, ends), complete | full
            self._add(places, rows, chosen)
            watch_from = np.where(learning, ends, watch_from)
            if not complete.any():
                break
            lanes = np.flatnonzero(complete)
            # The row that completed it: its last, or the first that came after its duration.
            last = ends[lanes] - (not is_duration(options.reference))
            if rows.times is None:
                now = (ledger["rows"][places] - start)[lanes] + 1.0 * last
            else:
                now = rows.times[np.minimum(last, len(chosen) - 1), lanes * (rows.times.shape[1] > 1)]
            self.begin(places[lanes], now, rows.dated)
            learning = complete & ~ledger["ready"][places]
        ledger["reference_rows"][places] += watch_from - start
        return watch_from

    def begin(
        self, places: np.ndarray, now: np.ndarray, dated: bool, final: bool = False, phased: bool = True
    ) -> None:
        """Calibrate the streams `places`, whose references were complete at the times `now`.

        Unless `final`, a stream whose reference is too short for a cycle may go on gathering instead. Rows from
        elsewhere that have no times are not `phased`: they say nothing of where in a cycle later rows fall.
        """
        width = max(1, GROUP // int(self.held.sizes[places].max(initial=1)))
        for first in range(0, len(places), width):
            self._begin(places[first : first + width], now[first : first + width], dated, final, phased)

    def _begin(self, places: np.ndarray, now: np.ndarray, dated: bool, final: bool, phased: bool) -> None:
        ledger, options, watching = self.ledger, self.options, self.watching
        values, clock, sizes = self.held.read(places), self.clock.read(places), self.held.sizes[places]
        interval, usual_interval = intervals(clock, sizes)
        cycle, hints, short = np.zeros(len(places)), Hints(), np.zeros(len(places), bool)
        if options.cycles and (phased or options.cycles != "auto"):
            cycles = cycles_of(options, values, clock, usual_interval, dated)
            if options.cycles != "auto":
                longest = options.periods(usual_interval)[-1]
                cycles = cycles._replace(wanted=np.where(sizes * interval < 1.95 * longest, longest, 0))
            wanted = np.minimum(np.ceil(CYCLES_WANTED * cycles.wanted / interval), options.reference_rows[1])
            wanted[wanted * interval < 2 * cycles.wanted] = 0
            if dated and options.cycles == "auto":  # only a whole week shows whether its end differs
                week = np.ceil(WEEK / interval)
                unseen = np.isfinite(cycles.periods[0]) & (sizes < 0.95 * week) & (week <= options.spare_rows)
                wanted = np.maximum(wanted, week * unseen)
            longer = (wanted > sizes) & (sizes >= options.reference_rows[0])
            if longer.any() and not final:
                ledger["wanted_rows"][places[longer]] = wanted[longer]
                places, now, sizes, interval, cycles = jax.tree.map(
                    lambda a: a[..., ~longer], (places, now, sizes, interval, cycles)
                )
                if not len(places):
                    return
            cycle = np.nan_to_num(np.fmin.reduce(cycles.periods, axis=0) / interval)
            values, short, hints = (
                cycles.reference,
                cycles.wanted > 0,
                Hints(None, np.round(cycle), tolerance_of(cycles)),
            )
            watching.cycles.assign(places, cycles)
        self.held.clear(places)
        self.clock.clear(places)

        advice = (
            Advice({}, None)
            if self.adviser is None
            else self.adviser([ledger.names[p] for p in places.tolist()], now)
        )
        run_length = self._run_length(now, interval, advice.fleet)
        notes = watching.detection.calibrate(
            places, values, sizes, run_length, hints, self.direct, advice.leaves
        )
        ledger["note"][places] = [
            NOTES.index(note) for note in np.where((notes == "") & short, "cycle", notes).tolist()
        ]
        ledger["ready"][places], ledger["run_length"][places], ledger["interval"][places] = (
            True,
            run_length,
            interval,
        )
        ledger["ready_time"][places], ledger["cycle"][places] = np.where(final, -np.inf, now), cycle
        if values.ndim == 2:
            usual, constants = usual_of(values, sizes), watching.following.blank[0]
            ledger["level"][places], ledger["scale"][places] = usual.level, usual.scale
            constants = constants._replace(
                horizon=horizon_of(cycle, interval, dated), dependence=usual.dependence
            )
            # A change that was being followed carries on, from the new reference.
            kept = jax.tree.map(lambda a: a[places], watching.following.values[1])
            n = np.where(sizes >= 16, follow_up.LEARNED, 0)
            watching.following.assign(places, constants, kept._replace(usual=follow_up.Usual(n, *usual[:3])))

    def _run_length(self, now: np.ndarray, interval: np.ndarray, fleet: Any) -> Any:
        """Steps between false alarms: one number, or one for each stream."""
        options, observation = self.options, self.watching.detection.observation
        between: Any
        if options.false_alarms is not None:
            if (
                fleet is None
            ):  # the streams that had begun by then, which no cut of the rows into updates changes
                starts = np.sort(self.ledger["start_time"])
                fleet = np.where(np.isinf(now), len(starts), np.searchsorted(starts, now))
            between = time_between("false_alarms", options.false_alarms) * np.maximum(fleet, 1)
        elif is_duration(options.run_length):
            between = duration("run_length", options.run_length)
        else:
            return options.run_length
        return np.clip(between / interval / (observation[0] if len(observation) == 2 else 1), 2, 1e9)
