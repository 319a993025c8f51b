"""Telling clocks, row numbers and running counts from metrics, by how they rise."""

import numpy as np

from jaxdrift.tables.roles.names import CLOCK, COUNTER, PLAINLY_COUNTER, named_like

EVIDENCE = 20  # rises that show what a column is, whatever its name


def rising_kind(name: str, values: np.ndarray, streams: np.ndarray) -> str | None:
    """ "counter", "clock" or "rising"; "unsure" if more rows could show one; None for an ordinary metric.

    `values` is in order of `streams`, and then of time.
    """
    known = np.isfinite(values)
    values, same = values[known], np.diff(streams[known]) == 0
    before, after = values[:-1][same], values[1:][same]
    steps, falls = after - before, after < before
    if falls.sum() > 0.1 * len(steps):
        return None
    rises, counted = steps[steps > 0], named_like(COUNTER, name)
    if (
        not falls.any()
        and named_like(CLOCK, name)
        and (
            len(rises) >= 3
            or (len(values) and name.lower() not in ("time", "runtime") and not (steps == 0).any())
        )
    ):
        return "clock"
    # A level that climbs and then stays rises in one stretch of the rows alone.
    throughout = len(np.unique(4 * np.flatnonzero(steps > 0) // max(len(steps), 1))) >= 3
    counting = named_like(PLAINLY_COUNTER, name) or (
        throughout and len(rises) >= min(EVIDENCE, len(steps) / 2)
    )
    if len(rises) and (values >= 0).all() and counted and counting:
        restarts = (after[falls] < np.maximum(before[falls] / 2, 3 * np.median(rises))).all()
        if len(rises) >= 5 + 5 * falls.sum() and restarts and falls.mean() <= 0.05:
            return "counter"
    if len(rises) >= 5 and throughout and not falls.any() and (rises == 1).all():
        return "clock"
    if len(rises) >= max(EVIDENCE, len(steps) / 2):
        even = np.ptp(rises) <= 1e-6 * rises[0]
        if not falls.any():
            return "clock" if even else "rising"
        if falls.mean() <= 0.02 and (values >= 0).all() and (after[falls] <= 3 * np.median(rises)).all():
            return "clock" if even else "counter"
    few = len(steps) < EVIDENCE * (1 + np.count_nonzero(~same))
    return "unsure" if few and not falls.any() and (counted or len(rises) == len(steps) > 0) else None


def is_schedule(values: np.ndarray) -> bool:
    """Whether the values move without noise, as those that a program sets do."""
    steps = np.diff(values[np.isfinite(values)])
    directions = np.sign(steps[steps != 0])
    return len(directions) > 0 and int(np.count_nonzero(np.diff(directions))) <= 0.1 * len(steps)
