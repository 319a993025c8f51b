"""From complete references to baselines. Pure: nothing here touches a monitor's state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdrift._core import trees
from jaxdrift._core.durations import DAY, WEEK
from jaxdrift.baseline.cycles import Cycles, day_in_rows, learn_cycles, tolerance_of
from jaxdrift.baseline.expectation import HORIZON, Baseline, Traits, cycles_at
from jaxdrift.baseline.noise import usual_of
from jaxdrift.baseline.steps import step_offsets
from jaxdrift.baseline.trend import Trend, fit_trend
from jaxdrift.calibration.calibrate import Hints
from jaxdrift.engine.threads import spread
from jaxdrift.monitor.options import Options
from jaxdrift.monitor.sudden import Sudden, fit_sudden

TILE = 2**18  # observations that are worked on at once
CYCLES_WANTED = 3  # in a reference that is lengthened for a cycle
LEAST_HORIZON = 14  # observations: two weeks of daily rows


class References(NamedTuple):
    """Some streams' references. The arrays are (rows, streams, ...), with NaN after each stream's `sizes`."""

    values: np.ndarray
    clock: np.ndarray
    sizes: np.ndarray
    dated: bool
    phased: bool = True  # False for rows from elsewhere with no times, which say nothing of when cycles peak

    def among(self, lanes: np.ndarray) -> "References":
        return self._replace(
            values=self.values[:, lanes], clock=self.clock[:, lanes], sizes=self.sizes[lanes]
        )


class Learned(NamedTuple):
    baseline: Baseline
    steady: np.ndarray  # the references without their steps and trend
    adjusted: np.ndarray  # and without their cycles too, as the detector will see the streams
    held_out: tuple[np.ndarray, np.ndarray]  # as in `Cycles`
    hints: Hints
    short: np.ndarray  # whether a reference is too short for a cycle that seems to be there
    stepped: np.ndarray  # whether it held a step
    growth: np.ndarray  # the sign of its trend, even if that is not taken out


def by_size(work: Callable[..., Any], sizes: np.ndarray, *arrays: np.ndarray) -> Any:
    """`work(lanes, *rectangles)` for each set of streams with one size, joined. Rectangles are (streams, rows)."""
    groups = [
        some
        for size in np.unique(sizes).tolist()
        for group in [np.flatnonzero(sizes == size)]
        for some in np.array_split(group, min(len(group), -(-len(group) * size // TILE)))
    ]
    parts = [
        work(some, *(np.ascontiguousarray(a[: sizes[some[0]], some].T) for a in arrays)) for some in groups
    ]
    order = np.argsort(np.concatenate(groups))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[order], *parts)


def intervals(references: References) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the usual time between each stream's rows. 1 if unknown."""
    mean, usual = np.ones((2, len(references.sizes)))
    clock = references.clock
    alike = ((clock[:, 1:] == clock[:, :-1]) | np.isnan(clock[:, 1:])).all(axis=0)
    alike &= references.sizes[1:] == references.sizes[:-1]
    fresh = np.append(True, ~alike)[: len(mean)]  # most streams have their neighbour's times
    for stream in np.flatnonzero(fresh).tolist():
        size = references.sizes[stream]
        gaps = np.diff(clock[:size, stream])
        if (gaps > 0).any():
            mean[stream] = max(gaps.mean(), gaps.max() / size)
            usual[stream] = np.median(gaps[gaps > 0][:999])
    source = np.maximum.accumulate(np.arange(len(mean)) * fresh)
    return mean[source], usual[source]


def _periods_by_count(references: References, interval: np.ndarray) -> np.ndarray:
    """For rows with no dates, the day and the week that each stream seems to have, as (2, streams)."""
    periods = np.full((2, len(interval)), np.nan)
    for stream, size in enumerate(references.sizes.tolist()):
        clock = references.clock[:size, stream]
        rows = np.round((clock - clock[0]) / interval[stream]).astype(int)
        if rows[-1] < 20 * size:
            regular = np.full(rows[-1] + 1, np.nan)
            regular[rows] = references.values[:size, stream]
            day = day_in_rows(regular)
            periods[:, stream] = day * interval[stream] * np.array([1, np.nan if day == 7 else 7])
    return periods


def cycles_of(options: Options, references: References) -> Cycles | None:
    """None if no cycle is looked for."""
    if not options.cycles or (options.cycles == "auto" and not references.phased):
        return None
    values, clock = references.values, references.clock
    mean_interval, interval = intervals(references)
    counted = options.cycles == "auto" and not references.dated
    periods = _periods_by_count(references, interval) if counted else options.periods(interval)
    width = max(1, min(TILE // len(values), 128))
    parts = {}

    def work(first: int) -> None:
        part = np.s_[..., first : first + width]
        parts[first] = learn_cycles(values[part], clock[part], periods[part], interval[part])

    spread(work, range(0, len(interval), width), per_core=1)
    cycles = jax.tree.map(lambda *pieces: np.concatenate(pieces, axis=-1), *(parts[n] for n in sorted(parts)))
    if options.cycles == "auto":
        return cycles
    return cycles._replace(
        wanted=np.where(references.sizes * mean_interval < 1.95 * periods[-1], periods[-1], 0)
    )


def rows_wanted(options: Options, references: References, cycles: Cycles) -> np.ndarray:
    """The observations that each reference would need for a cycle that it hints at, or 0."""
    interval = intervals(references)[0]
    wanted = np.minimum(np.ceil(CYCLES_WANTED * cycles.wanted / interval), options.reference_rows[1])
    wanted[wanted * interval < 2 * cycles.wanted] = 0
    if references.dated and options.cycles == "auto":  # only a whole week shows whether its end differs
        week = np.ceil(WEEK / interval)
        unseen = (
            np.isfinite(cycles.periods[0]) & (references.sizes < 0.95 * week) & (week <= options.spare_rows)
        )
        wanted = np.maximum(wanted, week * unseen)
    return wanted


def horizon_of(cycle: np.ndarray, interval: np.ndarray, dated: bool) -> np.ndarray:
    """The observations for which a change must hold to be lasting: two cycles, or up to two days."""
    plain = np.clip(2 * DAY / interval, LEAST_HORIZON, HORIZON) if dated else HORIZON
    return np.where(cycle > 0, np.maximum(2 * cycle, LEAST_HORIZON), plain)


def _steadied(options: Options, references: References, cycles: Cycles | None) -> tuple[Any, ...]:
    """The references without their trends or steps, those trends, and which of them held a step."""
    values, clock, sizes = references[:3]
    adjusted = values if cycles is None else cycles.reference
    cyclic = np.zeros(len(sizes), bool) if cycles is None else cycles.constants.rate > 0
    proportional = cyclic & (np.nanmin(values, axis=0) >= 0)
    profile = np.zeros(values.shape)
    if cycles is not None and cyclic.any():
        # Not the held-out profile: a week that is measured against the others alone seems to have grown more.
        baseline = _with_cycles(Baseline.blank(len(sizes), options.cycle_count), cycles)
        profile += cycles_at(baseline, np.arange(len(sizes)), np.nan_to_num(clock))[0]

    def trend_of(lanes: np.ndarray, rows: np.ndarray, times: np.ndarray, shape: np.ndarray) -> Trend:
        return fit_trend(rows, times, shape, proportional[lanes])

    def padded_offsets(_: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.pad(step_offsets(rows), ((0, 0), (0, len(values) - rows.shape[1])))

    trend = by_size(trend_of, sizes, values, clock, profile)
    offsets = by_size(padded_offsets, sizes, adjusted).T * ~trend.in_use
    if offsets.any():
        values = values - offsets
    if options.trend == "auto" and trend.in_use.any():
        values = trend.removed(values, clock)
    return values, trend, offsets.any(axis=0)


def learn_baseline(options: Options, references: References, cycles: Cycles | None, adapts: bool) -> Learned:
    """`cycles` are those of the references as they came. A monitor that `adapts` allows for trends and steps."""
    values = references.values
    count = len(references.sizes)
    baseline = Baseline.blank(count, options.cycle_count)
    trend = baseline.trend
    stepped = np.zeros(count, bool)
    if adapts:
        values, trend, stepped = _steadied(options, references, cycles)
        if values is not references.values:
            cycles = cycles_of(options, references._replace(values=values))
    growth = np.sign(trend.slope + trend.rate)
    if options.trend == "none":
        trend = baseline.trend

    interval = intervals(references)[0]
    cycle = np.zeros(count)
    if cycles is not None:
        cycle = np.nan_to_num(np.fmin.reduce(cycles.periods, axis=0) / interval)
        baseline = _with_cycles(baseline, cycles)
    adjusted = values if cycles is None else cycles.reference
    traits: Traits = baseline.traits._replace(
        interval=interval,
        cycle=cycle,
        horizon=horizon_of(cycle, interval, references.dated),
        trending=trend.in_use,
    )
    if values.ndim == 2:
        usual = by_size(lambda _, rows: usual_of(rows), references.sizes, adjusted)
        # The profile is measured from a level of its own, which adds up with it to the expected value.
        usual = usual._replace(level=np.where(cycle > 0, baseline.adjusting.constants.level, usual.level))
        never_negative = (np.nanmin(references.values, axis=0) >= 0) & (usual.level > 0)
        traits = traits._replace(usual=usual, proportional=never_negative & ((cycle > 0) | (trend.rate != 0)))
    none = np.broadcast_to(np.float32(0), values.shape)
    return Learned(
        baseline=baseline._replace(traits=traits, trend=trend),
        steady=values,
        adjusted=adjusted,
        held_out=(none, none) if cycles is None else cycles.held_out,
        hints=Hints() if cycles is None else Hints(None, np.round(cycle), tolerance_of(cycles)),
        short=np.zeros(count, bool) if cycles is None else cycles.wanted > 0,
        stepped=stepped,
        growth=growth,
    )


def _with_cycles(baseline: Baseline, cycles: Cycles) -> Baseline:
    cyclic = np.flatnonzero(cycles.constants.rate > 0)
    for held, tables in ((baseline.profile, cycles.profiles), (baseline.noise, cycles.noises)):
        slots = np.concatenate(tables)[:, cyclic]
        held.add(cyclic, slots, np.ones(slots.shape, bool))
    trees.assign(baseline.adjusting.constants, cyclic, trees.select(cycles.constants, cyclic))
    return baseline._replace(periods=cycles.periods.T)


def learn_sudden(learned: Learned, sizes: np.ndarray, run_length: np.ndarray) -> Sudden:
    """The test for sudden changes, with `run_length` observations between its false alarms."""

    def work(lanes: np.ndarray, values: np.ndarray, profile: np.ndarray, noise: np.ndarray) -> Sudden:
        traits = trees.select(learned.baseline.traits, lanes)
        gain = learned.baseline.adjusting.constants.gain[lanes]
        return fit_sudden(values, profile, noise, gain, traits, run_length[lanes])

    return by_size(work, sizes, learned.steady, *learned.held_out)
