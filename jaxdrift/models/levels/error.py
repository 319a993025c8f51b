"""`[error]`: a classifier's error rate, or a regressor's absolute error."""

import numpy as np

from jaxdrift.models.levels.balanced_error import with_verdict
from jaxdrift.models.levels.expected_error import expected_errors
from jaxdrift.models.levels.record import Record
from jaxdrift.models.levels.series import Level, Series, Sides, means, ratio, relative_change
from jaxdrift.report.findings import Cause, Finding

EXPECTED, STALE = 2 / 3, 1 / 3  # the shares of a rise that the scores must imply, at least and at most


def _series(record: Record) -> Series:
    is_regressor = record.is_regressor
    losses = (
        np.where(is_regressor[record.model], record[name], record["wrong"]) for name in ("gap", "squares")
    )
    series = means(record, record.ripe, (*losses, record["labelled"]), record.ripe_until)
    return series._replace(traits=series.traits._replace(relative=is_regressor)).with_least_step(
        1.0 * ~is_regressor
    )


def _cause(record: Record, masks: tuple[np.ndarray, np.ndarray], rise: float) -> Cause | None:
    """Whether the scores foresaw a `rise` in the error."""
    errors, _, rows = expected_errors(record)
    if not all(rows[mask].any() for mask in masks):
        return None
    first, second = (ratio(errors, rows, mask) for mask in masks)
    if second - first > EXPECTED * rise:
        return Cause("harder", second)
    return Cause("stale" if second - first < STALE * rise else "both", second)


def _describe(record: Record, series: Series, sides: Sides) -> Finding:
    masks, is_regressor = sides.masks(record, record.ripe), record.is_regressor[sides.model]
    first, second = (
        ratio(record["gap" if is_regressor else "wrong"], record["labelled"], mask) for mask in masks
    )
    if is_regressor:
        return Finding(
            "absolute error", first, second, float(relative_change(first, second)), worse=second > first
        )
    cause = _cause(record, masks, second - first) if second > first else None
    return with_verdict(
        Finding("error", first, second, abs(second - first), cause=cause), record, sides, second > first
    )


ERROR = Level("[error]", _series, _describe)
