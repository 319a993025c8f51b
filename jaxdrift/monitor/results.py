"""What a monitor knows, as frames."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift._core.durations import written
from jaxdrift.baseline.expectation import expected_at
from jaxdrift.detectors.interface import threshold_of
from jaxdrift.lifecycle.incidents import incident_frame
from jaxdrift.monitor.changes import Table, is_wanted, join_gaps
from jaxdrift.monitor.common import with_common
from jaxdrift.monitor.describe import reviewed
from jaxdrift.monitor.fleet import Fleet
from jaxdrift.monitor.follow import latest_changes
from jaxdrift.monitor.history import past_of
from jaxdrift.monitor.kinds import ABSENT, KINDS, LASTING, LEVEL_DOWN, OUTCOMES
from jaxdrift.monitor.measure import NEGLIGIBLE, Change
from jaxdrift.monitor.record import numbered_changes
from jaxdrift.monitor.reference import NOTES
from jaxdrift.monitor.streams import silent
from jaxdrift.tables.blocks import given_times, is_dated, time_series

JUST_BEFORE = 300  # rows that show the level before a change
BAND = 2.0  # deviations either side of the expected value


def _cycle_words(fleet: Fleet) -> list[str | None]:
    periods = np.nan_to_num(fleet.state.baseline.periods)
    if not periods.any():
        return [None] * len(periods)
    sets, number = np.unique(periods, axis=0, return_inverse=True)
    write = written if is_dated(fleet.time_kind) else "{:g}".format
    words = [",".join(write(period) for period in each if period) or None for each in sets]
    return [words[each] for each in number.tolist()]


def status(fleet: Fleet) -> pl.DataFrame:
    counts, learning = jax.tree.map(np.copy, (fleet.state.counts, fleet.state.learning))
    cases = [counts.rows == counts.missing, ~learning.ready, counts.drifted]
    threshold = np.nan
    if fleet.has_begun:
        threshold = getattr(fleet.state.detectors.parameters, threshold_of(fleet.detector).name, np.nan)
    return pl.DataFrame(
        [
            pl.Series("stream", fleet.names.listed, pl.String),
            pl.Series("status", np.select(cases, ["no data", "learning", "drifted"], "watching"), pl.String),
            pl.Series("silent", silent(counts, fleet.steps, fleet.time_kind is not None)),
            pl.Series("alarms", counts.alarms),
            pl.Series("rows", counts.rows),
            pl.Series("missing", counts.missing),
            pl.Series("reference_rows", learning.rows),
            pl.Series("repeated", counts.repeated),
            time_series("last_time", counts.last_time, fleet.time_kind),
            pl.Series(
                "threshold", np.where(learning.ready, threshold, np.nan).astype(float), nan_to_null=True
            ),
            pl.Series("note", [NOTES[note] or None for note in learning.note.tolist()], pl.String),
            pl.Series("cycles", _cycle_words(fleet), pl.String),
            pl.Series("missing_alarms", counts.missing_alarms),
            time_series("first_time", counts.first_time, fleet.time_kind),
        ]
    )


def expected_alarms(fleet: Fleet) -> float | None:
    counts, learning = fleet.state.counts, fleet.state.learning
    observed = (counts.rows - learning.rows) * (1 - (counts.missing + counts.ignored) / counts.rows.clip(1))
    steps = observed / (fleet.options.batch_size if fleet.detector.observation_ndim == 2 else 1)
    return float(np.nansum(steps / learning.run_length)) if fleet.options.calibrated else None


def _expected(fleet: Fleet, place: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The expected values and their deviations. Until a lasting change is learned, its level is allowed for."""
    state = fleet.state
    at = np.array([place])
    change, traits = trees.select((state.change, state.baseline.traits), at)
    if change.followed[0]:
        change = reviewed(past_of(state.history, at), traits, change)
    # A stream that is gathering a new reference has left its baseline, even if its latest change has not lasted.
    moved = (
        state.renewal.stale[place] and not traits.trending[0] and change.boundary.number[0] >= traits.since[0]
    )
    level = change.before.level if moved else traits.usual.level
    if change.figures.outcome[0] == LASTING:
        level = np.where(
            times < change.boundary.time, level if traits.trending[0] else change.before.level, change.level
        )
    return expected_at(state.baseline, place, fleet.clock(times), level)


def _band(middle: np.ndarray, deviation: np.ndarray) -> pl.DataFrame:
    columns = {"expected": middle, "low": middle - BAND * deviation, "high": middle + BAND * deviation}
    return pl.DataFrame(columns, nan_to_null=True)


def expected(fleet: Fleet, place: int, times: Any) -> pl.DataFrame:
    return _band(*_expected(fleet, place, given_times(times)[0]))


class _Points(NamedTuple):
    """Values that may each be the mean of several rows."""

    time: np.ndarray  # of the first
    value: np.ndarray
    size: np.ndarray

    @classmethod
    def kept(cls, fleet: Fleet, place: int) -> "_Points":
        past = past_of(fleet.state.history, np.array([place]))
        held = past.size[0] > 0
        return cls(past.entries.time[0, held], past.entries.value[0, held], past.size[0, held])

    def means(self, of_times: Callable[[np.ndarray], Any]) -> list[np.ndarray]:
        """Of each array that `of_times` gives, over each point's rows, which are taken to be evenly spaced."""
        point = np.repeat(np.arange(len(self.size)), self.size)
        within = (np.arange(len(point)) - (np.cumsum(self.size) - self.size)[point]) / self.size[point]
        times = self.time[point] + within * np.diff(self.time, append=self.time[-1:])[point]
        return [np.bincount(point, each) / self.size for each in of_times(times)]


def history(fleet: Fleet, place: int) -> pl.DataFrame:
    points = _Points.kept(fleet, place)
    own = [time_series("time", points.time, fleet.time_kind or "integer"), pl.Series("value", points.value)]
    return pl.DataFrame(own).hstack(_band(*points.means(lambda times: _expected(fleet, place, times))))


def band_before(fleet: Fleet, place: int, times: Any, values: Any, began: Any) -> pl.DataFrame:
    """The band if the stream had stayed at the level that its `values` show just before it `began`.

    The present baseline gives only the shape, because it may have been learned after the change. With no `times`,
    the values are those of the history.
    """
    baseline = fleet.state.baseline
    usual = baseline.traits.usual.level[place]
    points = _Points.kept(fleet, place)
    if times is not None:
        points = _Points(given_times(times)[0], values, np.ones(len(values), int))
    middle, deviation = points.means(lambda at: expected_at(baseline, place, fleet.clock(at), usual))
    gain = points.means(lambda at: expected_at(baseline, place, fleet.clock(at), usual + 1))[0] - middle
    earlier = np.flatnonzero((points.time < given_times(began)[0][0]) & np.isfinite(points.value))
    earlier = earlier[np.cumsum(points.size[earlier][::-1])[::-1] - points.size[earlier] < JUST_BEFORE]
    if not len(earlier) or not np.isfinite(usual):
        return _band(middle, deviation)
    # A median, in which busy hours count for more.
    shifts = (points.value - middle)[earlier] / np.maximum(gain[earlier], 1e-9)
    order = np.argsort(shifts)
    weights = np.cumsum((gain * points.size)[earlier][order])
    return _band(middle + gain * shifts[order[np.searchsorted(weights, weights[-1] / 2)]], deviation)


def _grown(fleet: Fleet, change: Change) -> None:
    """A rise that goes on has become its stream's trend. Tell it by where that has got to."""
    state = fleet.state
    traits = state.baseline.traits
    places = np.flatnonzero(change.figures.ongoing & ~change.followed & (change.figures.kind <= LEVEL_DOWN))
    places = places[traits.trending[places]]
    if len(places):
        past = past_of(state.history, places)
        latest = past.size == 1
        after = (past.entries.value * latest).sum(axis=1) / latest.sum(axis=1)
        figures = change.figures
        growth = (after - figures.before[places]) / (figures.after - figures.before)[places]
        for field in (figures.size, figures.rank):
            field[places] *= np.maximum(growth, 1)
        figures.after[places] = np.where(growth > 1, after, figures.after[places])


def _judged(fleet: Fleet) -> Table:
    """The changes that are worth telling of, with their present figures."""
    state = fleet.state
    table = jax.tree.map(np.copy, numbered_changes(fleet))
    origin, figures = table
    latest = latest_changes(state)
    _grown(fleet, latest)
    current = np.flatnonzero(origin.current & (origin.serial > 0))
    trees.assign(figures, current, trees.select(latest.figures, origin.place[current]))
    now = np.fmax.reduce(state.counts.last_time, initial=-np.inf)
    overdue = now - origin.began_time > origin.interval * state.baseline.traits.horizon[origin.place]
    figures.outcome[origin.current & (origin.kind == ABSENT) & overdue] = LASTING
    remains = join_gaps(table, state.missing.share)
    wanted = is_wanted(figures, state.direction[origin.place], fleet.options.min_change or 0.0)
    # A nearly constant stream wobbles by many of its own deviations, and by nothing that anyone would notice.
    wobble = (
        (figures.share < NEGLIGIBLE)
        & (figures.outcome != LASTING)
        & ~figures.sudden
        & (figures.kind <= LEVEL_DOWN)
    )
    return trees.select(table, remains & wanted & ~wobble)


def full_changes(fleet: Fleet) -> pl.DataFrame:
    """With times still as numbers, with each one's first alarm, and with what incidents are weighed by."""
    origin, figures = _judged(fleet)
    numbers = {name: getattr(figures, name) for name in ("ended_time", "before", "after", "size")}
    return pl.DataFrame(
        [
            pl.Series("stream", [fleet.names.listed[place] for place in origin.place.tolist()], pl.String),
            pl.Series("change", KINDS[figures.kind].tolist(), pl.String),
            pl.Series("began", origin.began),
            pl.Series("began_time", origin.began_time),
            pl.Series("outcome", OUTCOMES[figures.outcome].tolist(), pl.String),
            *(pl.Series(name, column, nan_to_null=True) for name, column in numbers.items()),
            pl.Series("incident", origin.incident),
            pl.Series("kind", np.where(figures.sudden, "sudden", "drift").tolist(), pl.String),
            pl.Series("ongoing", figures.ongoing),
            pl.Series("rank", figures.rank),
            pl.Series("length", figures.length),
            pl.Series("index", origin.row),
            pl.Series("time", origin.time),
            pl.Series("interval", origin.interval),
        ]
    )


def with_times(frame: pl.DataFrame, kind: str | None) -> pl.DataFrame:
    names = [name for name in frame.columns if name.endswith("time")]
    return frame.with_columns(time_series(name, frame[name].to_numpy(), kind or "integer") for name in names)


def changes(fleet: Fleet) -> pl.DataFrame:
    return with_times(
        full_changes(fleet).drop("rank", "length", "index", "time", "interval"), fleet.time_kind
    )


def incidents(fleet: Fleet, keys: list[str]) -> pl.DataFrame:
    found = full_changes(fleet)
    return with_times(with_common(incident_frame(found), found, fleet.names.listed, keys), fleet.time_kind)
