"""`[balanced error]`: the mean of a classifier's miss rates over its classes."""

from typing import NamedTuple

import numpy as np

from jaxdrift.models.levels.record import Record
from jaxdrift.models.levels.series import Level, Series, Sides, steadied
from jaxdrift.models.table import sum_by
from jaxdrift.report.findings import Finding

FEWEST = 10  # labels of a class in the reference, for its miss rate to count
COLLAPSED = 0.5  # the share of its recall that a class must have lost
CLEAR = 2.0  # standard errors by which it must have


class _Recalls(NamedTuple):
    """Of every class, on both sides of a change."""

    before: np.ndarray
    after: np.ndarray
    evidence: np.ndarray  # the change in standard errors, or 0 for a class that a side lacks

    @classmethod
    def of(cls, record: Record, sides: Sides) -> "_Recalls":
        masks = sides.masks(record, record.ripe)
        labels, misses = (
            np.array([record.by_class(each, mask) for mask in masks])
            for each in (record.classes.labels, record.classes.misses)
        )
        before, after = 1 - misses / labels.clip(1)
        pooled = (misses.sum(axis=0) + 0.5) / (labels.sum(axis=0) + 1)
        error = np.sqrt(pooled * (1 - pooled) * (1 / labels.clip(1)).sum(axis=0))
        return cls(before, after, np.where(labels.all(axis=0), (after - before) / error, 0))

    def finding(self, record: Record, weights: np.ndarray) -> Finding:
        """Of the class with the largest weight."""
        chosen = max(np.flatnonzero(weights == weights.max()), key=record.class_name)
        before, after = float(self.before[chosen]), float(self.after[chosen])
        return Finding("recall", before, after, abs(after - before), names=(record.class_name(chosen),))

    def collapse(self, record: Record) -> Finding | None:
        lost = (self.after < (1 - COLLAPSED) * self.before) & (self.evidence < -CLEAR)
        return self.finding(record, lost * (self.before - self.after)) if lost.any() else None


def with_verdict(finding: Finding, record: Record, sides: Sides, worse: bool) -> Finding:
    """Nothing is better while a class's recall has collapsed."""
    lost = None if worse else _Recalls.of(record, sides).collapse(record)
    return finding._replace(worse=worse or lost is not None, also=lost)


def _series(record: Record) -> Series:
    """A rare class is absent from many windows. So each miss beyond a class's usual rate is weighed by how rare the
    class is in the reference, which gives the same mean and is always defined."""
    classes, owner = record.classes, record.class_model
    rows = np.bincount(classes.rows, classes.labels, len(record.model))
    mask = record.ripe & (rows > 0) & ~record.is_regressor[record.model]
    reference = record.reference(mask)
    usual = record.by_class(classes.labels, reference)
    is_counted = usual >= FEWEST
    rates = record.by_class(classes.misses, reference) / usual.clip(1)
    counted, total = (sum_by(owner, each, record.count) for each in (is_counted, usual))
    weights = is_counted * (total / counted.clip(1))[owner] / usual.clip(1)

    def mean(values: np.ndarray) -> np.ndarray:
        return sum_by(owner, values * is_counted, record.count) / counted.clip(1)

    beyond = (classes.misses - rates[classes.ids] * classes.labels) * weights[classes.ids]
    values = mean(rates)[record.model] + np.bincount(classes.rows, beyond, len(rows)) / rows.clip(1)
    variance = mean(rates * (1 - rates) * weights)
    series = steadied(record, mask & (counted >= 2)[record.model], values, rows, variance, record.ripe_until)
    heaviest = np.zeros(record.count)
    np.maximum.at(heaviest, owner[is_counted], weights[is_counted])
    return series._replace(
        points=series.points._replace(values=series.points.values.clip(0, 1))
    ).with_least_step(heaviest)


def _describe(record: Record, series: Series, sides: Sides) -> Finding:
    recalls = _Recalls.of(record, sides)
    if not recalls.evidence.any():
        return Finding("unknown")
    lost = recalls.collapse(record)
    worse = bool(((recalls.after - recalls.before) * (recalls.evidence != 0)).sum() < 0) or lost is not None
    return (lost or recalls.finding(record, -recalls.evidence if worse else recalls.evidence))._replace(
        worse=worse
    )


BALANCED_ERROR = Level("[balanced error]", _series, _describe, better=-1)
