"""Running counts, such as requests_total, watched as their rates."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxdrift._core.durations import SECOND


def named_counters(names: Iterable[str]) -> Callable[[str], bool] | None:
    """Whether a stream has one of `names`: as its whole name, its end, a part between slashes, or its metric."""
    known = set(names)

    def named(stream: str) -> bool:
        ends = (stream.split("/", cuts)[-1] for cuts in range(stream.count("/") + 1))
        return not (known.isdisjoint(ends) and known.isdisjoint(re.split(r"/|\{.*", stream)))

    return named if known else None


def rates(
    counts: np.ndarray, times: np.ndarray, dated: bool, last: Any = np.nan
) -> tuple[np.ndarray, np.ndarray]:
    """The rise of `counts` (rows, streams) since each stream's previous count: per second if `dated`.

    A first count, and one that falls at a restart, has no rate. `last` holds each stream's count before these rows,
    and its time. The same for the next rows is also returned.
    """
    rows, last = np.arange(len(counts) + 1)[:, None], np.broadcast_to(last, (2, counts.shape[1]))
    clock = np.vstack([last[1], np.broadcast_to(times, counts.shape)])
    counts = np.vstack([last[0], np.where(np.isfinite(counts), counts, np.nan)])
    latest = np.maximum.accumulate(np.where(np.isnan(counts), 0, rows))
    before, since = (np.take_along_axis(a, latest, axis=0) for a in (counts, clock))
    rise, took = counts[1:] - before[:-1], clock[1:] - since[:-1]
    return rise / np.where((rise >= 0) & (took > 0), took / (SECOND if dated else 1), np.nan), np.stack(
        [before[-1], since[-1]]
    )
