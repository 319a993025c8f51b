"""`[auc]`: the area under a binary classifier's ROC curve, from the counts in the bins of its score."""

import numpy as np

from jaxdrift.models.levels.balanced_error import with_verdict
from jaxdrift.models.levels.expected_error import calibration, other_class
from jaxdrift.models.levels.record import Record, once_for_each_record
from jaxdrift.models.levels.series import Level, Series, Sides, steadied
from jaxdrift.report.findings import Cause, Finding


def area(positives: np.ndarray, negatives: np.ndarray) -> np.ndarray:
    """The chance that a positive lies in a higher bin than a negative, with ties as a half."""
    below = negatives.cumsum(axis=-1) - negatives / 2
    return (positives * below).sum(axis=-1) / np.maximum(positives.sum(axis=-1) * negatives.sum(axis=-1), 1)


@once_for_each_record
def labels_by_score(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Positives and negatives, (rows, bins). The positive class is the one with higher scores in the reference."""
    labels, misses = (record.scores[:, part].astype(np.int32) for part in (1, 2))
    second = other_class(labels, misses)
    first = labels[:, 0] + labels[:, 1] - second
    reference = record.reference(record.ripe & labels.any(axis=(1, 2)))
    is_rising = (area(*(record.by_model(each, reference) for each in (second, first))) >= 0.5)[
        record.model, None
    ]
    return np.where(is_rising, second, first), np.where(is_rising, first, second)


def _series(record: Record) -> Series:
    fitted = calibration(record)
    positives, negatives = labels_by_score(record)
    sizes = positives.sum(axis=1, dtype=float), negatives.sum(axis=1, dtype=float)
    rows = sizes[0] * sizes[1] / (sizes[0] + sizes[1]).clip(1)  # about the rows of the rarer class
    mask = record.ripe & (rows > 0) & (fitted.known & fitted.binary)[record.model]
    usual = area(*(record.by_model(each, record.reference(mask)) for each in (positives, negatives)))
    variance = usual * (1 - usual) / 3  # exact where the scores tell nothing
    series = steadied(record, mask, area(positives, negatives), rows, variance, record.ripe_until)
    points, traits = series.with_least_step(0.5)
    return Series(points._replace(rows=(sizes[0] + sizes[1])[mask]), traits)


def _ties(positives: np.ndarray, negatives: np.ndarray) -> float:
    """The most by which the bins could make an area too small."""
    return float(positives @ negatives / max(positives.sum() * negatives.sum(), 1) / 2)


def _describe(record: Record, series: Series, sides: Sides) -> Finding:
    masks = sides.masks(record, record.ripe)
    before, after = (
        [each[mask].sum(axis=0, dtype=float) for each in labels_by_score(record)] for mask in masks
    )
    first, second = float(area(*before)), float(area(*after))
    finding = Finding("auc", first, second, abs(second - first))
    if 0 < first - second < _ties(*after) - _ties(*before):
        return finding._replace(cause=Cause("coarse"))
    return with_verdict(finding, record, sides, second < first)


AUC = Level("[auc]", _series, _describe, better=1)
