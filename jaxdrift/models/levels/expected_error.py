"""`[expected error]`: the error that a model's scores or inputs imply, with no wait for labels.

A regressor's is in `implied.py`. For a classifier, the reference's labels say how often each bin of scores is
right, which is the idea of NannyML's confidence-based performance estimation. Both follow a change in the inputs, and
are blind to a change in what they mean.
"""

from typing import NamedTuple

import numpy as np

from jaxdrift.models.levels.outcomes import BINS
from jaxdrift.models.levels.record import Record, once_for_each_record
from jaxdrift.models.levels.series import Level, Series, Sides, means, ratio, relative_change
from jaxdrift.models.table import sum_by
from jaxdrift.report.findings import Cause, Finding

FEWEST_LABELS = 100  # in the reference
NEARLY_ALL = 0.9  # of a window's rows
SMALLEST = 0.1  # the share by which a regressor's must change, to be more than the error of its fit
AS_GOOD = 1.02  # a ratio of Brier scores. A model that always predicts one class fits both readings of its score alike.


def other_class(labels: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """In each bin, the labels of a binary model's second class."""
    return misses[..., 0, :] + labels[..., 1, :] - misses[..., 1, :]


def isotonic(hits: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The rising rates (models, bins) that fit best: the greatest over starts of the least over ends of a run's rate.

    An empty bin lies halfway between its neighbours.
    """
    hits, rows = (np.pad(each.cumsum(axis=1), ((0, 0), (1, 0))) for each in (hits, rows))
    sizes = rows[:, None, 1:] - rows[:, :-1, None]  # (models, start, end)
    rates = (hits[:, None, 1:] - hits[:, :-1, None]) / np.where(sizes > 0, sizes, np.nan)
    least = np.fmin.accumulate(rates[..., ::-1], axis=2)[..., ::-1]
    fit = np.fmax.reduce(np.where(np.tri(BINS, dtype=bool).T, least, np.nan), axis=1)
    fit = np.where(np.diff(rows) > 0, fit, np.nan)
    below, above = np.fmax.accumulate(fit, axis=1), np.fmin.accumulate(fit[:, ::-1], axis=1)[:, ::-1]
    return np.nan_to_num((np.fmin(below, above) + np.fmax(below, above)) / 2)


def _monotone(hits: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The chance of a hit in each bin, rising or falling with the score, whichever fits better."""
    fits = np.array([isotonic(hits, rows), isotonic(hits[:, ::-1], rows[:, ::-1])[:, ::-1]])
    rising, falling = (rows * fits**2 - 2 * hits * fits).sum(axis=2)
    return np.where((rising <= falling)[:, None], *fits)


class Calibration(NamedTuple):
    """For each model."""

    known: np.ndarray  # whether its reference is closed, and has labels enough
    chances: np.ndarray  # (models, 2, bins), of a miss
    binary: (
        np.ndarray
    )  # whether the score is that of one class of two, and not the confidence in the predicted one


@once_for_each_record
def calibration(record: Record) -> Calibration:
    scores = record.scores
    is_labelled = record.shut & scores[:, 1].any(axis=(1, 2))
    reference = record.reference(is_labelled)
    sums = record.by_model(scores.reshape(len(scores), 6 * BINS), reference).reshape(-1, 3, 2, BINS)
    labels, misses = sums[:, 1], sums[:, 2]
    is_closed = record.reference_end(is_labelled) <= record.closed
    known = (labels.sum(axis=(1, 2)) >= FEWEST_LABELS) & is_closed & ~record.is_regressor

    def brier(chances: np.ndarray) -> np.ndarray:
        return (misses * (1 - chances) ** 2 + (labels - misses) * chances**2).sum(axis=(1, 2))

    confidence = np.repeat(_monotone(misses.sum(axis=1), labels.sum(axis=1))[:, None], 2, axis=1)
    second = _monotone(other_class(labels, misses), labels.sum(axis=1))
    probability = np.stack([second, 1 - second], axis=1)
    classes = sum_by(record.class_model, record.by_class(record.classes.labels, reference) > 0, record.count)
    binary = (classes <= 2) & (brier(probability) <= AS_GOOD * brier(confidence))
    return Calibration(known, np.where(binary[:, None, None], probability, confidence), binary)


def _of_scores(record: Record, part: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sums of the chances of a miss, of their squares and of the rows, over a `part` of `Record.scores`."""
    fitted = calibration(record)
    chances = (fitted.chances * fitted.known[:, None, None]).astype(np.float32)[record.model]
    counts = record.scores[:, part]
    sums = (
        np.einsum("rcb,rcb->r", counts, chances, dtype=float),
        np.einsum("rcb,rcb,rcb->r", counts, chances, chances, dtype=float),
    )
    return *sums, counts.sum(axis=(1, 2), dtype=float) * fitted.known[record.model]


@once_for_each_record
def expected_errors(record: Record) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each window's sums: of expected errors, of their squares, and of its rows. All 0 where that is not known."""
    errors, squares, rows = _of_scores(record, 0)
    has_implied = record["implied"] > 0
    implied_squares = record["implied"] ** 2 / record["rows"].clip(
        1
    )  # which leaves all the variance between windows
    own = record["implied"], implied_squares, record["rows"]
    errors, squares, rows = (
        np.where(has_implied, *pair) for pair in zip(own, (errors, squares, rows), strict=True)
    )
    return errors, squares, rows


@once_for_each_record
def expected_of_labelled(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """As `expected_errors`, of the rows that have labels. A regressor's is known only where nearly all have."""
    errors, _, rows = _of_scores(record, 1)
    is_whole = (record["implied"] > 0) & (record["labelled"] >= NEARLY_ALL * record["rows"])
    return np.where(is_whole, record["implied"], errors), np.where(is_whole, record["rows"], rows)


def real_errors(record: Record) -> np.ndarray:
    """Each window's sum."""
    return np.where(record.is_regressor[record.model], record["gap"], record["wrong"])


def _series(record: Record) -> Series:
    points, traits = means(record, record.shut, expected_errors(record), record.closed)
    return Series(
        points,
        traits._replace(
            relative=record.is_regressor, least_scale=SMALLEST / 3 * traits.usual * record.is_regressor
        ),
    )


def _is_borne_out(record: Record, sides: Sides, rise: float) -> bool:
    """False if the labels have come, and the real error has not risen by half as much."""
    masks = sides.masks(record, record.ripe)
    if min(mask.sum() for mask in masks) < record.options.horizon // 2:
        return True
    first, second = (ratio(real_errors(record), record["labelled"], mask) for mask in masks)
    return second - first >= rise / 2


def _describe(record: Record, series: Series, sides: Sides) -> Finding:
    errors, _, rows = expected_errors(record)
    first, second = (ratio(errors, rows, mask) for mask in sides.masks(record, record.shut))
    finding = Finding("expected error", first, second, abs(second - first))
    if record.is_regressor[sides.model]:
        finding = Finding("expected absolute error", first, second, float(relative_change(first, second)))
    if (
        second <= first
    ):  # that may only mean that the model has stopped flagging anything, so it gets no verdict
        return finding
    if _is_borne_out(record, sides, second - first):
        return finding._replace(worse=True)
    return finding._replace(cause=Cause("refuted"))


EXPECTED_ERROR = Level("[expected error]", _series, _describe, waits_for_labels=False, seasons="own")
