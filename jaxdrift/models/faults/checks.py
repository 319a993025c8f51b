"""The kinds of fault. Each is a pure function of some windows' signs, and of what was usual just before them.

The world moves a column slowly, or together with the others. A broken pipeline does at once what the world does not.
A check's *score* is 1 where a window has gone just far enough, if the next ones do the same.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxdrift.models.faults.signs import Signs
from jaxdrift.report.findings import FaultKind, Finding

CONFIRMED = 3  # windows that must show a fault, unless the first leaves no doubt
ERRORS = 5.0  # standard errors by which those must differ from the recent past
MARGIN = 1.5  # times the furthest that a window of the recent past went
LEAST_SHARE = 0.1  # of the rows, that must have become empty
LEAST_DEFAULT = 0.15  # or have taken one value,
MORE_COMMON = 2.0  # and this many times those that had it, since a common value may well become more so
LEAST_OUTSIDE = 0.01  # of the rows, that must have gone far outside the reference
OTHER_VALUES = 4.0  # rows of a window that should have had another value, for it to be stuck
RESCALED = np.log(1.3)  # the least change of spread, where the mean has jumped too
RESCALED_ALONE = np.log(4)  # and where it has not
SWINGS = 4.0  # and likewise this many times the deviation of the spread in the recent past
JUMP = 3.0  # deviations by which the mean must then jump
BULK = 0.15  # the share beyond the reference's range, from which more than a few outliers have grown
LEAST_SWAP = 0.5  # deviations by which the means of two swapped columns differ
MOST = 0.8  # of the rows that are out of range. If one value has this share, it is named.
LOST = 0.55  # the share of its correlations that an unrelated column has lost


class Usual(NamedTuple):
    """What the windows before some others were like: the mean of each sign, and how far it went."""

    missing: np.ndarray
    most_missing: np.ndarray
    unreadable: np.ndarray
    outside: np.ndarray
    most_outside: np.ndarray
    value: np.ndarray  # that of the window which they come before
    share: np.ndarray  # of that value
    most_share: np.ndarray
    any_share: np.ndarray  # of each window's own commonest
    stuck: np.ndarray  # whether any was
    mean: np.ndarray
    mean_range: np.ndarray
    spread: np.ndarray
    spread_range: np.ndarray
    spread_deviation: np.ndarray
    kept: np.ndarray
    least_kept: np.ndarray
    other_mean: np.ndarray  # of the column that it may have changed places with, or NaN
    other_spread: np.ndarray
    other: np.ndarray  # that one's stream

    @classmethod
    def of(cls, past: Signs, counts: np.ndarray, now: Signs) -> "Usual":
        """`past` is (windows, earlier windows), of which only some `counts`."""

        def mean(values: np.ndarray) -> np.ndarray:
            known = counts & np.isfinite(values)
            return np.where(known, values, 0).sum(axis=1) / np.where(
                known.any(axis=1), known.sum(axis=1), np.nan
            )

        def most(values: np.ndarray) -> np.ndarray:
            return np.fmax.reduce(np.where(counts, values, np.nan), axis=1)

        outside = past.below + past.above
        share = np.maximum(past.share * (past.value == now.value[:, None]), now.usual_share[:, None])
        level, spread = mean(past.mean), mean(past.spread)
        swings = np.abs(past.spread - spread[:, None])
        return cls(
            missing=mean(past.missing),
            most_missing=most(past.missing),
            unreadable=mean(past.unreadable),
            outside=mean(outside),
            most_outside=most(outside),
            value=now.value,
            share=mean(share),
            most_share=most(share),
            any_share=mean(past.share),
            stuck=most(past.stuck) > 0,
            mean=level,
            mean_range=most(np.abs(past.mean - level[:, None])),
            spread=spread,
            spread_range=most(swings),
            spread_deviation=np.sqrt(mean(swings**2)),
            kept=mean(past.kept),
            least_kept=-most(-past.kept),
            other_mean=np.full(len(level), np.nan),
            other_spread=np.full(len(level), np.nan),
            other=np.full(len(level), -1),
        )


def _excess(
    share: np.ndarray, usual: np.ndarray, most: np.ndarray, rows: np.ndarray, least: np.ndarray | float
) -> np.ndarray:
    """How far a `share` of so many `rows` has risen, where 1 is more than chance and the recent past explain."""
    rows = CONFIRMED * rows
    chance = ERRORS * np.sqrt((usual + 1 / rows) * np.abs(1 - usual) / rows)
    return (share - usual) / np.maximum(np.maximum(chance, least), MARGIN * (most - usual))


def wrong_type(now: Signs, usual: Usual) -> np.ndarray:
    return _excess(now.unreadable, usual.unreadable, usual.unreadable, now.rows, LEAST_SHARE)


def empty(now: Signs, usual: Usual) -> np.ndarray:
    return _excess(now.missing, usual.missing, usual.most_missing, now.rows, LEAST_SHARE)


def constant(now: Signs, usual: Usual) -> np.ndarray:
    """A column that has been constant of late, as rain is in a dry month, may be so again."""
    return np.where(usual.stuck, 0, now.stuck / OTHER_VALUES)


def jump(now: Signs, usual: Usual, deviations: float) -> np.ndarray:
    """How far the mean has moved, where 1 is so many `deviations`, and beyond the recent past."""
    return np.abs(now.mean - usual.mean) / np.maximum(
        deviations * np.exp(usual.spread), MARGIN * usual.mean_range
    )


def apart(
    mean: np.ndarray, spread: np.ndarray, other_mean: np.ndarray, other_spread: np.ndarray
) -> np.ndarray:
    """How unlike two sets of numbers are: their means in the larger deviation, and their spreads by their ratio."""
    return np.abs(mean - other_mean) / np.exp(np.maximum(spread, other_spread)) + np.abs(
        spread - other_spread
    )


def _rescaled(now: Signs, usual: Usual) -> np.ndarray:
    """How far the spread has changed, where 1 is too far for any drift."""
    swing = np.maximum(SWINGS * usual.spread_deviation, MARGIN * usual.spread_range)
    return np.abs(now.spread - usual.spread) / np.maximum(RESCALED_ALONE, swing)


def moved(now: Signs, usual: Usual) -> np.ndarray:
    """How surely a column is no longer itself."""
    return np.fmax(jump(now, usual, LEAST_SWAP), _rescaled(now, usual))


def swapped(now: Signs, usual: Usual) -> np.ndarray:
    from_other = apart(now.mean, now.spread, usual.other_mean, usual.other_spread)
    return (from_other < apart(now.mean, now.spread, usual.mean, usual.spread)) * moved(now, usual)


def scale(now: Signs, usual: Usual) -> np.ndarray:
    """A change of unit changes the spread. It moves the mean too, unless that is near 0."""
    change = np.abs(now.spread - usual.spread) / np.maximum(RESCALED, 2 * usual.spread_deviation)
    return np.fmax(np.minimum(change, jump(now, usual, JUMP)), _rescaled(now, usual))


def _bulk_has_moved(now: Signs, usual: Usual) -> np.ndarray:
    """Outliers, or one odd value, also make a spread grow. They leave the rest in place, and the mean behind."""
    growth = now.spread - usual.spread
    keeps_its_shape = np.abs(np.log(now.mean / usual.mean) - growth) < RESCALED_ALONE / 2
    is_one_value = now.share * (now.usual_share == 0) >= MOST * now.beyond
    return (
        (growth < 0)
        | (keeps_its_shape & (now.beyond == 0))
        | (~is_one_value & (keeps_its_shape | (now.beyond >= BULK)))
    )


def out_of_range(now: Signs, usual: Usual) -> np.ndarray:
    return _excess(now.below + now.above, usual.outside, usual.most_outside, now.rows, LEAST_OUTSIDE)


def default(now: Signs, usual: Usual) -> np.ndarray:
    """Where rows follow one another closely, every window has some common value."""
    least = np.maximum(LEAST_DEFAULT, np.maximum(MORE_COMMON * usual.share, MARGIN * usual.any_share))
    return _excess(now.share * (now.value == usual.value), usual.share, usual.most_share, now.rows, least)


def unrelated(now: Signs, usual: Usual) -> np.ndarray:
    chance = SWINGS / np.sqrt(CONFIRMED * now.kept_rows)
    margin = np.maximum(np.maximum(LOST * usual.kept, chance), usual.kept - usual.least_kept)
    return (usual.kept - now.kept) / margin


def _share(values: np.ndarray, now: Signs) -> float:
    return float((values * now.rows).sum() / now.rows.sum())


def _tell_type(now: Signs, usual: Usual) -> Finding:
    return Finding("type", float(usual.unreadable), _share(now.unreadable, now))


def _tell_empty(now: Signs, usual: Usual) -> Finding:
    return Finding("missing", float(usual.missing), _share(now.missing, now))


def _tell_constant(now: Signs, usual: Usual) -> Finding:
    return Finding("constant", float(usual.mean), float(usual.value))


def _mean(now: Signs) -> float:
    weights = now.rows * (1 - now.missing) * np.isfinite(now.mean)
    return float((np.nan_to_num(now.mean) * weights).sum() / weights.sum())


def _tell_swapped(now: Signs, usual: Usual) -> Finding:
    return Finding("swapped", float(usual.mean), _mean(now))


def _tell_scale(now: Signs, usual: Usual) -> Finding:
    """Where the mean is far from 0, it gives the factor more exactly than the spread does."""
    factor, before, after = (
        float(np.exp(np.nanmean(now.spread) - usual.spread)),
        float(usual.mean),
        _mean(now),
    )
    of_mean = after / before if abs(before) > np.exp(usual.spread) / 2 else None
    if of_mean is None or abs(np.log(max(of_mean, 1e-300) / factor)) < RESCALED:
        return Finding("scale", before, after, edge=of_mean or factor)
    return Finding("unit", before, after, edge=factor)


def _tell_range(now: Signs, usual: Usual) -> Finding:
    below, above = _share(now.below, now), _share(now.above, now)
    of_value = _share(now.share * (now.value == usual.value), now)
    is_one_value = MOST * max(below, above) < of_value <= max(below, above) + 1e-6
    figures = float(usual.outside), max(below, above)
    return Finding(
        "far below" if below > above else "far above",
        *figures,
        edge=float(usual.value if is_one_value else np.nan),
    )


def _tell_default(now: Signs, usual: Usual) -> Finding:
    has_it = now.value == usual.value
    share = _share(now.share[has_it], now.at(has_it))
    return Finding("default", float(now.usual_share[0]), share, edge=float(usual.value))


def _tell_unrelated(now: Signs, usual: Usual) -> Finding:
    return Finding("unrelated", float(usual.kept), float(np.nanmean(now.kept)))


def _always(now: Signs, usual: Usual) -> np.ndarray:
    return np.ones(len(now.rows), bool)


class Check(NamedTuple):
    kind: FaultKind
    score: Callable[[Signs, Usual], np.ndarray]
    tell: Callable[[Signs, Usual], Finding]  # from the windows of one fault
    may_begin: Callable[[Signs, Usual], np.ndarray] = _always  # what its first window must show besides
    at_once: float = 5.0  # the score from which one window is enough
    of_outputs: bool = False  # whether a model's output can have it. Any other move in one may be meant.


# Where several fit a window, the first names it.
CHECKS = (
    Check("type", wrong_type, _tell_type, of_outputs=True),
    Check("empty", empty, _tell_empty, of_outputs=True),
    Check("constant", constant, _tell_constant, at_once=10.0, of_outputs=True),
    Check("swapped", swapped, _tell_swapped),
    Check("scale", scale, _tell_scale, _bulk_has_moved),
    # A column that has moved as a whole, and kept its spread, has drifted.
    Check("range", out_of_range, _tell_range, lambda now, _: now.beyond <= 0.5),
    # One large order may give a day many equal rows.
    Check("default", default, _tell_default, at_once=np.inf),
    Check("unrelated", unrelated, _tell_unrelated, lambda now, usual: (now.leads > 0) & (usual.kept > 0.5)),
)
CHECK_OF = {check.kind: check for check in CHECKS}
