"""`[rows]`: a model's traffic, empty windows included."""

import numpy as np

from jaxdrift.models.levels.record import Record
from jaxdrift.models.levels.series import Level, Points, Series, Sides, Traits, profile_of, relative_change
from jaxdrift.models.table import keys_of, places_in, ranges
from jaxdrift.report.findings import Finding

SMALLEST = 0.1  # the share by which traffic must change to be worth an alarm
IDLE = 0.25  # rows that are expected of a window at the least


def _windows(record: Record, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The model and the number of every window of the references, and of those that are wanted after them."""
    first = record.state.models.first[record.models]
    starts = np.column_stack([first, np.maximum(end, record.since)]).ravel()
    stops = np.column_stack([np.minimum(end, record.closed), record.closed]).ravel()
    sizes = (stops - starts).clip(0)
    windows = ranges(starts, sizes)
    model = np.repeat(np.arange(len(starts)) // 2, sizes)
    if record.options.clock is None:
        return model, windows
    is_countable = record.options.clock.countable(windows)
    return model[is_countable], windows[is_countable]


def _series(record: Record) -> Series:
    """Traffic changes by a factor, so its level is the ratio of the rows to those that are expected."""
    end = record.reference_end(np.ones(len(record.model), bool))
    model, windows = _windows(record, end)
    order = np.argsort(record.table.keys)
    places = places_in(record.table.keys[order], keys_of(windows, record.models[model]))
    rows = np.append(record["rows"][order], 0)[places]
    reference = windows < end[model]

    def mean(values: np.ndarray) -> np.ndarray:
        sizes = np.bincount(model[reference], minlength=record.count)
        return np.bincount(model[reference], values[reference], record.count) / sizes.clip(1)

    # The root of a count is about as noisy by night as by day.
    profile, profiles = profile_of(record, model, windows, np.sqrt(rows), np.ones(len(rows)), reference)
    shape = np.maximum((mean(np.sqrt(rows))[model] + profile).clip(0) ** 2, IDLE)
    weights = shape / mean(shape).clip(IDLE)[model]
    usual = mean(rows)
    points = Points(model, windows, rows, rows, usual[model] * weights, rows / weights, weights)
    no = np.zeros(record.count, bool)
    # With that least scale, a change too small to tell of seldom uses up the detector's one alarm.
    return Series(points, Traits(end, record.closed, usual, SMALLEST / 3 * usual, no, ~no, profiles.shapes))


def _departure(values: np.ndarray, level: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """On the scale of roots, and then in rows again."""
    return 2 * (np.sqrt(values) - np.sqrt(level)) * np.sqrt(np.maximum(level, IDLE) * weights)


def _describe(record: Record, series: Series, sides: Sides) -> Finding:
    """The second figure is the mean of its windows. The first is what those would have had at the earlier level."""
    points = series.points
    before, after = (
        (points.model == sides.model) & (points.windows >= a) & (points.windows < b) for a, b in sides[1:]
    )
    if not (before.any() and after.any()):
        return Finding("unknown")
    first = float(points.rows[before].sum() / points.weights[before].sum() * points.weights[after].mean())
    second = float(points.rows[after].mean())
    return Finding("rows", round(first, 1), round(second, 1), float(relative_change(first, second)))


ROWS = Level(
    "[rows]", _series, _describe, waits_for_labels=False, least_change=SMALLEST, departure=_departure
)
