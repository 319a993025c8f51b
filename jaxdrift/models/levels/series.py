"""Streams of one number a window, such as an error rate, for all the models of a record."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from jaxdrift.lifecycle.segments import Span
from jaxdrift.models.judge.cycles import Profiles, cycles_of, fit_profiles
from jaxdrift.models.levels.record import Record
from jaxdrift.report.findings import Finding


class Points(NamedTuple):
    """Windows, in order of model and window."""

    model: np.ndarray
    windows: np.ndarray
    values: np.ndarray  # as a person would see them
    rows: np.ndarray
    expected: np.ndarray  # by the reference
    adjusted: np.ndarray  # the values without their cycles
    weights: np.ndarray  # how much each says, where a usual window has 1


class Traits(NamedTuple):
    """For each model."""

    end: np.ndarray  # the window after the reference
    frontier: np.ndarray  # the window before which all can be judged
    usual: np.ndarray  # the reference's level
    least_scale: np.ndarray  # the least deviation that is believed of it
    rises_only: np.ndarray
    relative: np.ndarray  # whether the values have units, so that an effect is a share of their size
    shapes: np.ndarray  # as in `Profiles`


class Series(NamedTuple):
    points: Points
    traits: Traits

    @property
    def in_reference(self) -> np.ndarray:
        return self.points.windows < self.traits.end[self.points.model]

    def with_least_step(self, step: np.ndarray | float) -> "Series":
        """For a share, which one row moves by `step` over the rows. No single row is then an alarm."""
        models, count = self.points.model[self.in_reference], len(self.traits.end)
        rows = np.bincount(models, self.points.rows[self.in_reference], count)
        least = step / 2 * np.bincount(models, minlength=count) / np.where(rows > 0, rows, np.inf)
        return self._replace(traits=self.traits._replace(least_scale=least))


class Sides(NamedTuple):
    """The windows of one model of a record, before a change and after it."""

    model: int
    before: Span
    after: Span

    def masks(self, record: Record, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return record.between(self.model, *self.before) & within, record.between(
            self.model, *self.after
        ) & within


def plain_departure(values: np.ndarray, level: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Small windows' departures are shrunk, and large ones' stretched, to those of a window of the usual size."""
    return (values - level) * np.sqrt(weights)


class Level(NamedTuple):
    name: str
    series: Callable[[Record], Series]
    describe: Callable[[Record, Series, Sides], Finding]
    waits_for_labels: bool = True
    least_change: float = 0.0  # the share by which it must move, to be worth an alarm
    departure: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] = plain_departure
    better: int = 0  # 1 if a rise is for the better, and -1 if a fall is
    # Whether doing as in an earlier year raises no alarm: never, by its `own` values, or only as `expected` too.
    seasons: Literal["own", "expected"] | None = None


def ratio(totals: np.ndarray, counts: np.ndarray, mask: np.ndarray) -> float:
    return float(totals[mask].sum() / max(counts[mask].sum(), 1))


def relative_change(before: np.ndarray | float, after: np.ndarray | float) -> np.ndarray:
    return np.minimum(
        np.abs(after - before) / np.maximum(np.maximum(np.abs(before), np.abs(after)), 1e-300), 1
    )


def profile_of(
    record: Record,
    model: np.ndarray,
    windows: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    reference: np.ndarray,
) -> tuple[np.ndarray, Profiles]:
    """How far each of some windows is expected to lie from its model's level, by the cycles in their `reference`."""
    cycles = cycles_of(record.options)
    own = (each[reference] for each in (model, windows, values, weights))
    profiles, held_out = fit_profiles(cycles, record.count, *own)
    profile = profiles.at(cycles, model, windows)
    profile[reference] = held_out
    return profile, profiles


def steadied(
    record: Record,
    mask: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    variance: np.ndarray,
    frontier: np.ndarray,
) -> Series:
    """The series of `values` in the windows of `mask`, each the mean of so many `rows`.

    A window's variance is its model's `variance` of a row over their number, and then its own from day to day.
    """
    end = record.reference_end(mask)
    model, windows, values, rows = (each[mask] for each in (record.model, record.windows, values, rows))
    reference = windows < end[model]

    def summed(amounts: np.ndarray) -> np.ndarray:
        return np.bincount(model[reference], amounts[reference], record.count)

    variance = np.fmax(variance, 1e-12)
    total, count = summed(rows).clip(1e-300), summed(np.ones(len(rows)))
    usual = summed(values * rows) / total
    between = np.fmax(
        (summed(rows * (values - usual[model]) ** 2) - (count - 1).clip(0) * variance) / total, 0
    )
    weights = np.nan_to_num(
        (variance * count / total + between)[model] / (variance[model] / rows + between[model]), nan=1
    )
    profile, profiles = profile_of(record, model, windows, values, weights, reference)
    points = Points(model, windows, values, rows, usual[model] + profile, values - profile, weights)
    no = np.zeros(record.count, bool)
    return Series(points, Traits(end, frontier, usual, np.zeros(record.count), no, no, profiles.shapes))


def means(record: Record, mask: np.ndarray, sums: tuple[np.ndarray, ...], frontier: np.ndarray) -> Series:
    """The series of a mean over rows, from each window's `sums`: of the values, of their squares, and of the rows."""
    mask = mask & (sums[2] > 0)
    total, squares, rows = record.by_model(np.column_stack(sums), record.reference(mask)).T
    variance = squares / rows.clip(1) - (total / rows.clip(1)) ** 2
    return steadied(record, mask, sums[0] / sums[2].clip(1), sums[2], variance, frontier)
