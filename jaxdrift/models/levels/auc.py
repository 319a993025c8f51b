"""`[auc]`: the area under a binary classifier's ROC curve, from the counts in the bins of its score."""

import numpy as np

from jaxdrift.models.levels.balanced_error import with_verdict
from jaxdrift.models.levels.expected_error import calibration, other_class
from jaxdrift.models.levels.record import Record, once_for_each_record
from jaxdrift.models.levels.series import Level, Series, Sides, steadied
from jaxdrift.report.findings import Finding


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
    return steadied(
        record, mask, area(positives, negatives), rows, variance, record.ripe_until
    ).with_least_step(0.5)


def _describe(record: Record, series: Series, sides: Sides) -> Finding:
    first, second = (
        float(area(*(each[mask].sum(axis=0) for each in labels_by_score(record))))
        for mask in sides.masks(record, record.ripe)
    )
    return with_verdict(Finding("auc", first, second, abs(second - first)), record, sides, second < first)


AUC = Level("[auc]", _series, _describe)
