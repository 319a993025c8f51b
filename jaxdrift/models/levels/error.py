"""`[error]`: a classifier's error rate, or a regressor's absolute error."""

import numpy as np

from jaxdrift.models.levels.balanced_error import with_verdict
from jaxdrift.models.levels.expected_error import expected_errors, expected_of_labelled, real_errors
from jaxdrift.models.levels.record import Record
from jaxdrift.models.levels.series import Level, Series, Sides, means, ratio, relative_change
from jaxdrift.report.findings import Cause, Finding

EXPECTED, STALE = 2 / 3, 1 / 3  # the shares of a rise that the scores must imply, at least and at most
FEWER = 0.2  # the part of its labels that a model must have lost, for the rest to be a selection
UNEXPLAINED = 0.02  # an error rate too small to matter


def _series(record: Record) -> Series:
    is_regressor = record.is_regressor
    losses = (
        np.where(is_regressor[record.model], record[name], record["wrong"]) for name in ("gap", "squares")
    )
    series = means(record, record.ripe, (*losses, record["labelled"]), record.ripe_until)
    return series._replace(traits=series.traits._replace(relative=is_regressor)).with_least_step(
        1.0 * ~is_regressor
    )


def _rise(sums: tuple[np.ndarray, np.ndarray], masks: tuple[np.ndarray, np.ndarray]) -> tuple[float, float]:
    """In an expected error, and what it has become. NaN if that is not known."""
    first, second = (ratio(*sums, mask) if sums[1][mask].any() else np.nan for mask in masks)
    return second - first, second


def _cause(record: Record, masks: tuple[np.ndarray, np.ndarray], rise: float) -> Cause | None:
    """Whether a change in the error was to be expected, on the very rows that have labels."""
    foreseen, implied = _rise(expected_of_labelled(record), masks)
    errors, _, rows = expected_errors(record)
    if foreseen / rise > EXPECTED and _rise((errors, rows), masks)[0] / rise < STALE:
        return Cause("selected", implied)
    if rise < 0 or np.isnan(foreseen):
        return None
    return Cause(
        "harder" if foreseen > EXPECTED * rise else "stale" if foreseen < STALE * rise else "both", implied
    )


def _describe(record: Record, series: Series, sides: Sides) -> Finding:
    masks = sides.masks(record, record.ripe)
    first, second = (ratio(real_errors(record), record["labelled"], mask) for mask in masks)
    cause = _cause(record, masks, second - first) if second != first else None
    if record.is_regressor[sides.model]:
        effect = float(relative_change(first, second))
        return Finding("absolute error", first, second, effect, worse=second > first, cause=cause)
    finding = Finding("error", first, second, abs(second - first), cause=cause)
    return with_verdict(finding, record, sides, second > first)


def has_selected_labels(record: Record, sides: Sides) -> bool:
    """Whether far fewer rows have labels than before, and a classifier does as its scores imply on those."""
    masks = sides.masks(record, record.ripe)
    first, second = (ratio(record["labelled"], record["predicted"], mask) for mask in masks)
    errors, _, rows = expected_errors(record)
    of_labelled, of_all = (_rise(sums, masks)[0] for sums in (expected_of_labelled(record), (errors, rows)))
    real = np.diff([ratio(real_errors(record), record["labelled"], mask) for mask in masks]).item()
    return bool(
        second < (1 - FEWER) * first and abs(real - of_labelled) < UNEXPLAINED and not of_all > UNEXPLAINED
    )


ERROR = Level("[error]", _series, _describe, better=-1, seasons="expected")
