"""`[expected error]`: the error that a classifier's scores imply, with no wait for labels.

The reference's labels say how often each bin of scores is right. This is the idea of NannyML's confidence-based
performance estimation. It follows a change in the inputs, and is blind to a change in what they mean.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from jaxdrift.models.columns.bins import bins_of
from jaxdrift.models.diagnose.told import WORSE, Told, shares
from jaxdrift.models.levels.balanced_error import class_counts
from jaxdrift.models.levels.level import Level, Outcomes, Record, Series, Tally, means, ratio

# The score's percentiles that are edges of its bins. They are closer at the ends, where a rare class lies.
PERCENTILES = [1, 2, 3, *range(5, 100, 5), 97, 98, 99]
BINS = len(PERCENTILES) + 1
FEWEST_LABELS = 100  # in the reference


def score_tallies(outcomes: Outcomes, quantiles: np.ndarray) -> dict[str, Tally]:
    """Counts by the score's bin, first where the model's first class is predicted and then where another is."""
    scored = np.isfinite(outcomes.score)
    slots = bins_of(quantiles[PERCENTILES], outcomes.score) + BINS * (outcomes.predicted_class != 0)
    sign = outcomes.labelled * scored
    amounts = {
        "scores": outcomes.predicted & scored,
        "score labels": sign,
        "score misses": sign * outcomes.wrong,
    }
    return {name: Tally(each, slots, 2 * BINS) for name, each in amounts.items()}


def by_score(record: Record, name: str) -> np.ndarray:
    """(windows, 2, bins)"""
    return record.wide(name, 2 * BINS).reshape(-1, 2, BINS)


def other_class(labels: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """In each bin, the labels of a binary model's second class."""
    return misses[..., 0, :] + labels[..., 1, :] - misses[..., 1, :]


def _monotone(hits: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The chance of a hit in each bin, rising or falling with the score, whichever fits better."""
    held = np.flatnonzero(rows)
    rates = hits[held] / rows[held]
    fits = [isotonic_regression(rates, weights=rows[held], increasing=way).x for way in (True, False)]
    best = min(fits, key=lambda fit: (rows[held] * (fit - rates) ** 2).sum())
    return np.interp(np.arange(BINS), held, best)


class Calibration(NamedTuple):
    chances: np.ndarray  # (2, bins), of a miss
    binary: bool  # whether the score is that of one class of two, and not the confidence in the predicted one


def calibration(record: Record) -> Calibration | None:
    """From the labels of the reference, once its windows are closed."""
    labels, misses = by_score(record, "score labels"), by_score(record, "score misses")
    labelled = labels.any(axis=(1, 2))
    reference = record.reference(record.shut & (labelled.cumsum() > 0))
    labels, misses = labels[reference].sum(axis=0), misses[reference].sum(axis=0)
    if labels.sum() < FEWEST_LABELS or not (record.shut & ~reference)[labelled.argmax() :].any():
        return None
    if record.is_regressor:
        return None

    def brier(chances: np.ndarray) -> float:
        return float((misses * (1 - chances) ** 2 + (labels - misses) * chances**2).sum())

    confidence = np.tile(_monotone(misses.sum(axis=0), labels.sum(axis=0)), (2, 1))
    second = _monotone(other_class(labels, misses), labels.sum(axis=0))
    probability = np.array([second, 1 - second])
    two_classes = class_counts(record)[0][reference].any(axis=0).sum() <= 2
    # A model that always predicts one class fits both alike.
    binary = bool(two_classes and brier(probability) <= 1.02 * brier(confidence))
    return Calibration(probability if binary else confidence, binary)


class Expected(NamedTuple):
    """Sums for each window."""

    errors: np.ndarray
    squares: np.ndarray
    rows: np.ndarray


def expected_errors(record: Record) -> Expected | None:
    fitted = calibration(record)
    if fitted is None:
        return None
    scores = by_score(record, "scores")
    return Expected(*((scores * fitted.chances**power).sum(axis=(1, 2)) for power in (1, 2, 0)))


class ExpectedError(Level):
    name = "[expected error]"

    def series(self, record: Record) -> Series | None:
        expected = expected_errors(record)
        return None if expected is None else means(record, record.shut, *expected)

    def describe(self, record: Record, before: np.ndarray, after: np.ndarray) -> tuple[Told, float]:
        errors, _, rows = expected_errors(record) or Expected(*np.zeros((3, len(before))))
        first, second = (ratio(errors, rows, mask & record.shut) for mask in (before, after))
        # Fewer errors may only mean that the model has stopped flagging anything, so a fall gets no verdict.
        return shares("expected error", first, second).followed_by(WORSE * (second > first)), abs(
            second - first
        )


EXPECTED_ERROR = ExpectedError()
