"""Local times with no zone, through the night when clocks go back and an hour comes twice."""

import numpy as np

from jaxdrift._core.durations import HOUR

# The months and the hours in which some country puts its clocks back.
_MONTHS, _HOURS = np.isin(np.arange(1, 13), (2, 3, 4, 9, 10, 11)), np.isin(np.arange(24), (23, 0, 1, 2, 3))


def may_repeat(times: np.ndarray) -> np.ndarray:
    """Which of `times`, in microseconds, are in an hour that may come twice."""
    hours = (np.where(np.abs(times) < 1e18, times, 0) // HOUR).astype(np.int64)
    months = hours.astype("datetime64[h]").astype("datetime64[M]").astype(np.int64)
    return _HOURS[hours % 24] & _MONTHS[months % 12]


def in_file_order(
    times: np.ndarray, streams: np.ndarray | None = None, last: np.ndarray | None = None
) -> np.ndarray:
    """`times` with an hour's second pass held at the end of its first, so that a stable sort keeps the rows' order.

    Args:
        streams: Each row's stream, numbered from 0.
        last: Each stream's time before these rows, or NaN.
    """
    streams = np.zeros(len(times), int) if streams is None else streams
    earlier = np.flatnonzero(np.nan_to_num(last) % HOUR >= HOUR / 2) if last is not None else np.zeros(0, int)
    every = times if last is None else np.concatenate([last[earlier], times])
    owners = np.concatenate([earlier, streams])
    order = np.argsort(owners, kind="stable")
    ordered, same = every[order], np.diff(owners[order]) == 0
    back = same & (np.diff(ordered) < 0)
    # Rows in no order, or in reverse, are simply to be sorted.
    if not back.any() or back.sum() > max(0.02 * len(times), owners.max() + 1):
        return times
    starts = np.flatnonzero(np.r_[True, ~same | (np.diff(ordered // HOUR) != 0), True])
    for run in np.unique(
        np.searchsorted(starts, np.flatnonzero(back & may_repeat(ordered[1:])) + 1, "right") - 1
    ):
        rows = slice(starts[run], starts[run + 1])
        ordered[rows] = np.maximum.accumulate(ordered[rows])
    result = np.empty(len(every))
    result[order] = ordered
    return result[len(earlier) :]
