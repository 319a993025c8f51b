"""`[auc]`: the area under a binary classifier's ROC curve, from the counts in the bins of its score."""

import numpy as np

from jaxdrift.models.diagnose.told import Told
from jaxdrift.models.levels.balanced_error import verdict
from jaxdrift.models.levels.expected_error import by_score, calibration, other_class
from jaxdrift.models.levels.level import Level, Record, Series, steadied, with_least_step


def area(positives: np.ndarray, negatives: np.ndarray) -> np.ndarray:
    """The chance that a positive lies in a higher bin than a negative, with ties as a half."""
    below = negatives.cumsum(axis=-1) - negatives / 2
    return (positives * below).sum(axis=-1) / np.maximum(positives.sum(axis=-1) * negatives.sum(axis=-1), 1)


def _sides(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Positives and negatives, (windows, bins). The positive class is the one with higher scores in the reference."""
    labels = by_score(record, "score labels")
    second = other_class(labels, by_score(record, "score misses"))
    first = labels.sum(axis=1) - second
    reference = record.reference(record.ripe & labels.any(axis=(1, 2)))
    rising = area(second[reference].sum(axis=0), first[reference].sum(axis=0)) >= 0.5
    return (second, first) if rising else (first, second)


class Auc(Level):
    name = "[auc]"

    def series(self, record: Record) -> Series | None:
        fitted = calibration(record)
        if fitted is None or not fitted.binary:
            return None
        positives, negatives = _sides(record)
        sizes = positives.sum(axis=1), negatives.sum(axis=1)
        rows = sizes[0] * sizes[1] / (sizes[0] + sizes[1]).clip(1)  # about the rows of the rarer class
        mask = record.ripe & (rows > 0)
        reference = record.reference(mask)
        usual = float(area(positives[reference].sum(axis=0), negatives[reference].sum(axis=0)))
        variance = usual * (1 - usual) / 3  # exact where the scores tell nothing
        return with_least_step(steadied(record, mask, area(positives, negatives), rows, variance), 0.5)

    def describe(self, record: Record, before: np.ndarray, after: np.ndarray) -> tuple[Told, float]:
        sides = _sides(record)
        first, second = (
            float(area(*(side[mask & record.ripe].sum(axis=0) for side in sides))) for mask in (before, after)
        )
        told = Told(f"AUC {first:.3f} to {second:.3f}", first, second)
        return told.followed_by(verdict(record, before, after, second < first)), abs(second - first)


AUC = Auc()
