"""`[error]`: a classifier's error rate, or a regressor's absolute error."""

import numpy as np

from jaxdrift.models.diagnose.told import BETTER, WORSE, Told, numbers, shares
from jaxdrift.models.levels.balanced_error import verdict
from jaxdrift.models.levels.expected_error import expected_errors
from jaxdrift.models.levels.level import (
    Level,
    Outcomes,
    Record,
    Series,
    Tally,
    means,
    ratio,
    with_least_step,
)

EXPECTED, STALE = 2 / 3, 1 / 3  # the shares of a rise that the scores must imply, at least and at most


class Error(Level):
    name = "[error]"

    def tallies(self, outcomes: Outcomes) -> dict[str, Tally]:
        sign = outcomes.labelled
        gap = np.abs(outcomes.prediction - outcomes.label)
        numeric = np.isfinite(gap)
        gap = np.where(numeric, gap, 0)
        # A probability that stands in for the prediction of a 0 or a 1 does not make a regressor.
        fraction = (outcomes.prediction > np.floor(outcomes.prediction)) & (outcomes.predicted_class < 0)
        fraction |= outcomes.label > np.floor(outcomes.label)
        return {
            "predicted": Tally(outcomes.predicted),
            "labelled": Tally(sign),
            "wrong": Tally(sign * outcomes.wrong),
            "gaps": Tally(sign * numeric),
            "gap": Tally(sign * gap),
            "squares": Tally(sign * gap**2),
            "fractions": Tally(sign * fraction),
        }

    def series(self, record: Record) -> Series | None:
        losses, squares = (record[name if record.is_regressor else "wrong"] for name in ("gap", "squares"))
        series = means(record, record.ripe, losses, squares, record["labelled"])
        return series if record.is_regressor else with_least_step(series)

    def describe(self, record: Record, before: np.ndarray, after: np.ndarray) -> tuple[Told, float]:
        losses = record["gap" if record.is_regressor else "wrong"]
        first, second = (ratio(losses, record["labelled"], mask & record.ripe) for mask in (before, after))
        if record.is_regressor:
            told = numbers("absolute error", first, second).followed_by(WORSE if second > first else BETTER)
            return told, abs(second - first) / max(first, second, 1e-300)
        told = shares("error", first, second)
        if second > first:
            told = told.followed_by(_cause(record, before & record.ripe, after & record.ripe, second - first))
        return told.followed_by(verdict(record, before, after, second > first)), abs(second - first)


def _cause(record: Record, before: np.ndarray, after: np.ndarray, rise: float) -> str:
    """Whether the scores foresaw a `rise` in the error."""
    expected = expected_errors(record)
    if expected is None or not (expected.rows[before].any() and expected.rows[after].any()):
        return ""
    first, second = (ratio(expected.errors, expected.rows, mask) for mask in (before, after))
    if second - first > EXPECTED * rise:
        return ", as expected from the scores: the cases are harder"
    if second - first < STALE * rise:
        return f", where the scores imply {second:.0%}: the model has gone stale"
    return f", of which the scores imply {second:.0%}"


ERROR = Error()
