"""From the references of some streams to their detectors."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdrift._core import trees
from jaxdrift._core.durations import duration, is_duration, time_between
from jaxdrift.calibration.calibrate import calibrate_fleet
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.contract import State as Memory
from jaxdrift.detectors.interface import caution_of, fitted, threshold_of
from jaxdrift.detectors.level_shift import CLIP, LevelShift
from jaxdrift.engine.fleet import per_stream
from jaxdrift.engine.run import run
from jaxdrift.models.judge.watch import NOTES, Limits, Progress, Snapshots, Tally, Watch
from jaxdrift.models.options import FEWEST_WINDOWS, ModelOptions
from jaxdrift.models.state import State
from jaxdrift.models.table import NEVER, keys_of, ranks_in_runs, run_starts, streams_of
from jaxdrift.monitor import sudden

OVERSHOOT = 1.166  # deviations by which a Gaussian sum passes its barriers, in Siegmund's approximation
MOST_DEPENDENCE = 0.5  # a correlation from one window to the next. A higher one is a trend, and no noise.
LARGEST = 1e30  # of the numbers that a detector is given, which float32 must hold
# About this share of a feature's false alarms are as large as `min_effect`, and so are reported.
LARGE_ENOUGH = 0.5
BY_NO_CHANCE = "[labelled]"  # which must move by far more than chance moves it
# The power of the detector's caution that is taken. Allowing for dependence and skew raises thresholds too, and with
# all of it, generated fleets had a third of the false alarms that were asked for.
CAUTION = 0.75


class References(NamedTuple):
    """The numbers that some streams' references gave. Arrays are for each stream."""

    streams: np.ndarray
    models: np.ndarray
    start: np.ndarray
    values: np.ndarray  # (streams, windows), with NaN after a stream's last
    tally: Tally
    least_scale: np.ndarray  # the least deviation that is believed
    rises_only: np.ndarray
    wander: np.ndarray


def by_stream(streams: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """A row for each stream with its finite `values` in their order, and then NaN."""
    rows = np.flatnonzero(np.isfinite(values))
    rows = rows[np.argsort(streams[rows].astype(np.min_scalar_type(count)), kind="stable")]
    ranks = ranks_in_runs(run_starts(streams[rows]), len(rows))
    packed = np.full((count, ranks.max(initial=0) + 1), np.nan)
    packed[streams[rows], ranks] = values[rows].clip(-LARGEST, LARGEST)
    return packed


def tally_of(streams: np.ndarray, windows: np.ndarray, values: np.ndarray, count: int) -> Tally:
    first, last = np.full(count, NEVER), np.full(count, -NEVER)
    np.minimum.at(first, streams, windows)
    np.maximum.at(last, streams, windows)
    missing = np.bincount(streams[~np.isfinite(values)], minlength=count)
    return Tally(np.bincount(streams, minlength=count), missing, first, last)


def reported_shares(options: ModelOptions, is_feature: np.ndarray) -> np.ndarray:
    """Of each column's false alarms."""
    return np.where(is_feature & (options.min_effect > 0), LARGE_ENOUGH, 1.0)


def _levels_of_a_model(options: ModelOptions) -> int:
    """About how many can alarm by chance. A model whose task is not known counts as a classifier."""
    lacking = {BY_NO_CHANCE} if options.task == "regression" else {BY_NO_CHANCE, "[bias]"}
    lacking |= set() if options.scores or options.task == "regression" else {"[expected error]"}
    return len(set(options.levels) - lacking)


def _run_lengths(state: State, models: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The windows between false alarms, for streams of these `models` that are watched from `start` on."""
    options = state.options
    if options.false_alarms is not None:
        # Each model that had begun gets an equal share of the false alarms, which its streams share in turn.
        columns = np.zeros(len(state.names))
        for group in state.groups.values():
            columns += np.bincount(
                group.kind.model, reported_shares(options, group.uses.feature), len(columns)
            )
        siblings = np.where(state.models.fitted, columns, len(state.reader.columns)) + _levels_of_a_model(
            options
        )
        begun = np.searchsorted(np.sort(state.models.first), start)
        between = time_between("false_alarms", options.false_alarms) * np.maximum(begun * siblings[models], 1)
    elif is_duration(options.run_length):
        between = np.full(len(models), duration("run_length", options.run_length))
    else:
        return np.full(len(models), options.run_length or np.nan, float)
    return np.clip(between / state.intervals(models, start), 2, 1e9)


def _with_leaves(detector: LevelShift, **of_each_stream: Any) -> LevelShift:
    return dataclasses.replace(detector, **of_each_stream)


def _fitted_shifts(references: References, sizes: np.ndarray) -> LevelShift:
    """The default detector, with each stream's level and scale. References of one size are fitted together."""
    mean, scale = np.zeros(len(sizes)), np.ones(len(sizes))
    for size in np.unique(sizes[sizes >= 3]).tolist():
        some = np.flatnonzero(sizes == size)
        given = _with_leaves(LevelShift(), least_scale=references.least_scale[some])
        fit = fitted(given, references.values[some, :size], np.ones(len(some)))
        mean[some], scale[some] = fit.mean, fit.scale
    scale = np.where(sizes >= 3, scale, np.inf)
    falls = 1.0 - references.rises_only
    return _with_leaves(LevelShift(), least_scale=references.least_scale, falls=falls, mean=mean, scale=scale)


def cusum_thresholds(deviations: np.ndarray, allowance: float, run_length: np.ndarray) -> np.ndarray:
    """For a one-sided sum, by Siegmund's approximation, allowing for skew and for dependence.

    `deviations` are the references, standardised, as (streams, windows).
    """
    clipped = np.nan_to_num(deviations.clip(-CLIP, CLIP))
    sizes = np.isfinite(deviations).sum(axis=1).clip(1)
    correlation = (clipped[:, 1:] * clipped[:, :-1]).sum(axis=1) / (clipped**2).sum(axis=1).clip(1e-12)
    # Each counts only beyond its standard error, or noise would raise every threshold.
    dependence = np.clip(correlation - np.sqrt(1 / sizes), 0, MOST_DEPENDENCE)
    skew = np.clip((clipped**3).sum(axis=1) / sizes - np.sqrt(6 / sizes), 0, None)
    variance = (1 + dependence) / (1 - dependence)
    # The sum's tail falls at the rate for which the cumulants up to the third balance the allowance.
    rate = 4 * allowance / (variance + np.sqrt(variance**2 + 8 / 3 * skew * allowance))
    return np.log1p(rate * allowance * run_length) / rate - OVERSHOOT


def _far(deviations: np.ndarray, sizes: np.ndarray, run_length: np.ndarray) -> np.ndarray:
    """As in a `Monitor`'s test for sudden changes. With an exponential tail, the highest of n grows as log n."""
    furthest = np.nan_to_num(np.abs(deviations)).max(axis=1)
    margin = np.maximum(sudden.MARGIN, np.log(run_length / sudden.SHARE) / np.log(sizes.clip(2)))
    least = sudden.FAR * (1 + sudden.FEWEST_ROWS / sizes.clip(1))
    return np.where(sizes >= sudden.FEWEST_ROWS, np.maximum(least, margin * furthest), np.inf)


def fresh_memory(state: State, parameters: Detector, values: np.ndarray | None = None) -> Memory:
    """Of detectors that have seen nothing, or only these `values` (windows, streams)."""
    values = np.zeros((0, len(jax.tree.leaves(parameters)[0]))) if values is None else values
    return run(parameters, values, seed=np.array(state.seed, np.uint32)).state


def calibrated(state: State, watch: Watch, references: References) -> Watch:
    """With these streams ready to be judged from the end of their references, as if they never had been."""
    options, detector, streams = state.options, state.detector, references.streams
    sizes = np.isfinite(references.values).sum(axis=1)
    run_length = _run_lengths(state, references.models, references.start)
    shifts = _fitted_shifts(references, sizes)
    level, scale = np.asarray(shifts.mean), np.maximum(shifts.scale, 1 / LARGEST)
    deviations = (references.values - level[:, None]) / scale[:, None]
    notes = np.select([sizes == 0, sizes < FEWEST_WINDOWS], ["empty", "short"], "")
    parameters: Detector = per_stream(detector, (len(streams),))
    if isinstance(detector, LevelShift):
        aim = (
            run_length
            * caution_of(detector, sizes.clip(1), run_length) ** CAUTION
            * (2 - references.rises_only)
        )
        threshold = cusum_thresholds(deviations, detector.allowance, aim).clip(
            threshold_of(detector).least or 0
        )
        threshold = np.where(notes == "", threshold, detector.threshold)
        parameters = per_stream(_with_leaves(shifts, threshold=threshold), (len(streams),))
    elif options.calibrated:
        is_shared = options.false_alarms is None and not is_duration(options.run_length)
        asked, seed = run_length[0] if is_shared else run_length, np.array(state.seed, np.uint32)
        parameters, notes = calibrate_fleet(parameters, references.values.T, asked, seed)
    limits = Limits(
        ready=np.ones(len(streams), bool),
        start=references.start,
        reference_rows=references.tally.rows,
        level=level,
        scale=scale,
        far=_far(deviations, sizes, run_length) if options.sudden else np.full(len(streams), np.inf),
        rises_only=references.rises_only,
        wander=references.wander,
        run_length=run_length,
        note=np.argmax(notes[:, None] == np.array(NOTES), axis=1).astype(np.int8),
    )
    memory = fresh_memory(state, parameters, None if options.calibrated else references.values.T)
    progress = Progress(
        memory, np.full(len(streams), NEVER), np.isin(streams, list(watch.logs)), references.tally
    )
    return begun(watch, streams, (limits, parameters), references.start, progress, options.horizon)


def begun(
    watch: Watch,
    streams: np.ndarray,
    settled: tuple[Limits, Detector],
    at: np.ndarray,
    progress: Progress,
    horizon: int,
) -> Watch:
    """With these streams' detectors about to take the windows from `at` on."""
    whole = watch.limits, watch.parameters, watch.done, watch.fed_from, watch.tally
    limits, parameters, done, fed_from, tally = trees.replaced(
        whole, streams, (*settled, at, at, progress.tally)
    )
    others = watch.snapshots.take(~np.isin(streams_of(watch.snapshots.keys), streams))
    snapshots = others.plus([Snapshots(keys_of(at // horizon * horizon, streams), progress)])
    return watch._replace(
        limits=limits, parameters=parameters, done=done, fed_from=fed_from, tally=tally, snapshots=snapshots
    )
