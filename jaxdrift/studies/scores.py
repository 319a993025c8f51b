"""Scores for estimators and detectors, with 95% confidence intervals, as tidy frames."""

import math
from typing import Any

import numpy as np
import polars as pl
from scipy import stats

from jaxdrift._core.arrays import as_numbers
from jaxdrift._core.parameters import check_number

Interval = tuple[float, float, float]  # value, low, high
UNKNOWN = (math.nan,) * 3
RESAMPLES = 200


def _share(hits: int, trials: int) -> Interval:
    if not trials:
        return UNKNOWN
    low, high = stats.binomtest(int(hits), int(trials)).proportion_ci(method="wilson")
    return hits / trials, low, high


def _frame(scores: dict[str, Interval]) -> pl.DataFrame:
    schema = {"score": pl.String, "value": pl.Float64, "low": pl.Float64, "high": pl.Float64}
    return pl.DataFrame(
        [(name, *map(float, interval)) for name, interval in scores.items()], schema, orient="row"
    )


def _by_threshold(drifted: np.ndarray, permuted: np.ndarray, level: float) -> list[float]:
    bounds = np.concatenate([drifted, permuted])

    def at_most(values: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(values), bounds, side="right") / len(values)

    apart = drifted > permuted
    between = (at_most(permuted[apart]) - at_most(drifted[apart])).max() * apart.mean() if apart.any() else 0
    balanced = (1 + (at_most(permuted) - at_most(drifted)).max()) / 2
    return [between, balanced, (drifted > np.quantile(permuted, 1 - level, method="higher")).mean()]


def exceeds(first: np.ndarray, second: np.ndarray) -> Interval:
    """The share of repetitions in which `first` is larger by more than rounding."""
    return _share(int((first - second > 1e-6 * np.abs(first)).sum()), len(first))


def estimator_scores(
    drifted: Any, permuted: Any, displaced: Any = None, *, level: float = 0.05
) -> pl.DataFrame:
    """Score an estimator from its distances over many repetitions (Hinder et al., 2022, Section 5).

    The scores are "p_perm", P(drifted > permuted); "p_thre", the largest P(drifted > b >= permuted) over
    b, as the paper prints it; "balanced_accuracy" at the best threshold, which is what its table shows;
    "power" against the permuted distances' quantile at `level`; and "precision_accuracy",
    P(drifted > displaced). Intervals are Wilson's for shares, and by bootstrap where a threshold is chosen.

    Args:
        drifted: (repetitions,), the distance at the true change.
        permuted: The distance at that split of the same rows, shuffled.
        displaced: The distance at some other split of the unshuffled rows, or None.
        level: The false positive rate for "power".

    Returns:
        The columns `score`, `value`, `low` and `high`.
    """
    check_number("level", level, "(0, 1)")
    given = {"drifted": drifted, "permuted": permuted} | (
        {} if displaced is None else {"displaced": displaced}
    )
    arrays = {name: as_numbers(name, values).astype(float) for name, values in given.items()}
    drifted, permuted = arrays["drifted"], arrays["permuted"]
    for name, values in arrays.items():
        if values.ndim != 1 or values.shape != drifted.shape or not len(values) or np.isnan(values).any():
            raise ValueError(
                f"{name} of shape {values.shape} is not allowed: each must be (repetitions,), with no NaN"
            )

    picks = np.random.default_rng(0).integers(len(drifted), size=(RESAMPLES, len(drifted)))
    margins = 1.96 * np.std([_by_threshold(drifted[pick], permuted[pick], level) for pick in picks], axis=0)
    # The bootstrap sees no spread when every repetition agrees.
    margins = np.maximum(margins, 3 / len(drifted))
    scores = {"p_perm": exceeds(drifted, permuted)}
    for name, value, margin in zip(
        ("p_thre", "balanced_accuracy", "power"),
        _by_threshold(drifted, permuted, level),
        margins,
        strict=True,
    ):
        scores[name] = value, max(value - margin, 0), min(value + margin, 1)
    if displaced is not None:
        scores["precision_accuracy"] = exceeds(drifted, arrays["displaced"])
    return _frame(scores)


def detector_scores(alarms: Any, changes: Any, *, tolerance: int = 0, every: int = 100) -> pl.DataFrame:
    """Score alarms against the true changes, beside a baseline that alarms every `every` steps.

    The first alarm within `tolerance` steps after a change, and before the next, finds it. Every other
    alarm is false. The scores are "sensitivity"; "specificity", over the steps that are not changes;
    "f_measure"; "delay", the mean over the changes found; and "run_length", the steps per false alarm.
    The intervals take changes and steps as independent.

    Args:
        alarms: bool, (time, *streams).
        changes: The steps at which all streams change, (changes,); or each one's, (*streams, changes).
        tolerance: The longest delay that counts.
        every: The baseline's period.

    Returns:
        The columns `detector` ("detector", or "every 100 steps"), `score`, `value`, `low` and `high`.

    Example:
        >>> import numpy as np
        >>> from jaxdrift import studies
        >>> scores = studies.detector_scores(np.arange(400) == 253, [250], tolerance=60)
        >>> scores.filter(score="delay").select("detector", "value").rows()
        [('detector', 3.0), ('every 100 steps', 49.0)]
    """
    check_number("tolerance", tolerance, "[0, inf)", whole=True)
    check_number("every", every, "[1, inf)", whole=True)
    alarms, changes = np.asarray(alarms), np.atleast_1d(as_numbers("changes", changes))
    if alarms.dtype != bool or not alarms.ndim or not alarms.size:
        raise ValueError(
            f"alarms of {alarms.dtype}{list(alarms.shape)} is not allowed: it must be bool, (time, *streams)"
        )
    if changes.shape[:-1] not in ((), alarms.shape[1:]) or not np.isin(changes, np.arange(len(alarms))).all():
        raise ValueError(
            f"changes of shape {changes.shape} is not allowed: it must be steps of the alarms, (changes,) "
            "or (*streams, changes)"
        )
    flat = alarms.reshape(len(alarms), -1)
    starts = np.sort(
        np.broadcast_to(changes, (*alarms.shape[1:], changes.shape[-1]))
        .reshape(flat.shape[1], changes.shape[-1])
        .astype(int)
    )
    baseline = np.broadcast_to((np.arange(len(flat)) % every == every - 1)[:, None], flat.shape)
    frames = {
        "detector": _detector_scores(flat, starts, tolerance),
        f"every {every} steps": _detector_scores(baseline, starts, tolerance),
    }
    return pl.concat(frame.select(pl.lit(name).alias("detector"), pl.all()) for name, frame in frames.items())


def _detector_scores(alarms: np.ndarray, starts: np.ndarray, tolerance: int) -> pl.DataFrame:
    steps = len(alarms)
    raised, offsets = np.flatnonzero(alarms.T), steps * np.arange(len(starts))[:, None]
    delays = np.append(raised, alarms.size)[np.searchsorted(raised, starts + offsets)] - offsets - starts
    delays = delays[(delays <= tolerance) & (delays < np.diff(starts, append=steps))]
    found, false, quiet = len(delays), len(raised) - len(delays), alarms.size - starts.size

    mean = delays.mean() if found else math.nan
    margin = stats.t.ppf(0.975, found - 1) * delays.std(ddof=1) / found**0.5 if found > 1 else math.nan
    counts = false, stats.gamma.ppf(0.975, false + 1), stats.gamma.ppf(0.025, false) if false else 0
    scores: dict[str, Any] = {
        "sensitivity": _share(found, starts.size),
        "specificity": _share(max(quiet - false, 0), quiet),
        "f_measure": [2 * jaccard / (1 + jaccard) for jaccard in _share(found, starts.size + false)],
        "delay": (mean, mean - margin, mean + margin),
        "run_length": [quiet / count if count else math.inf for count in counts],
    }
    return _frame(scores)
