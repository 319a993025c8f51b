"""What a stream's complete reference says about it, apart from its threshold."""

from typing import NamedTuple

import jax
import numpy as np

from jaxdrift._core.durations import DAY
from jaxdrift.baseline.cycles import Cycles, day_in_rows, learn_cycles
from jaxdrift.engine.threads import spread
from jaxdrift.monitor.follow_up import HORIZON
from jaxdrift.monitor.options import Options

TILE = 2**18  # observations whose cycles are learned at once
RUN = 16  # observations whose mean shows how much they depend on one another


def intervals(clock: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the usual time between the rows of each stream in `clock` (rows, streams). 1 if unknown."""
    mean, usual = np.ones((2, len(sizes)))
    for stream, size in enumerate(sizes.tolist()):
        gaps = np.diff(clock[:size, stream])
        if (gaps > 0).any():
            mean[stream], usual[stream] = max(gaps.mean(), gaps.max() / size), np.median(gaps[gaps > 0][:999])
    return mean, usual


def cycles_of(
    options: Options, values: np.ndarray, clock: np.ndarray, interval: np.ndarray, dated: bool
) -> Cycles:
    """The cycles of each stream in `values` (rows, streams), which has NaN after a stream's last row."""
    periods = options.periods(interval)
    if options.cycles == "auto" and not dated:
        for stream, step in enumerate(interval):
            known = np.isfinite(values[:, stream])
            rows = np.round((clock[known, stream] - clock[0, stream]) / step).astype(int)
            day = np.nan
            if known.any() and rows[-1] < 20 * len(rows):
                regular = np.full(rows[-1] + 1, np.nan)
                regular[rows] = values[known, stream]
                day = day_in_rows(regular)
            periods[:, stream] = day * step, (np.nan if day == 7 else 7 * day * step)
    width, parts = max(1, min(TILE // len(values), 128)), {}

    def work(first: int) -> None:
        part = np.s_[..., first : first + width]
        parts[first] = learn_cycles(values[part], clock[part], periods[part], interval[part])

    spread(work, range(0, len(interval), width), per_core=1)
    return jax.tree.map(
        lambda *pieces: np.concatenate(pieces, axis=-1), *(parts[first] for first in sorted(parts))
    )


class Usual(NamedTuple):
    """Each stream's reference, once its cycles are out."""

    level: np.ndarray
    scale: np.ndarray
    move: np.ndarray  # the mean difference between consecutive observations
    dependence: np.ndarray  # how many observations are worth one independent one


def usual_of(reference: np.ndarray, sizes: np.ndarray) -> Usual:
    """For `reference` (rows, streams), with spikes clipped."""
    found = np.zeros((4, len(sizes)))
    for size in np.unique(sizes[sizes > 0]).tolist():
        group = np.flatnonzero(sizes == size)
        for some in np.array_split(group, -(-len(group) * size // TILE))[: len(group)]:
            rows = np.ascontiguousarray(reference[:size, some].T)
            origin = np.median(rows, axis=1, keepdims=True)
            distances = np.abs(rows - origin)
            fence = np.partition(distances, size - 1 - size // 500 - (size > 20), axis=1)[
                :, [size - 1 - size // 500 - (size > 20)]
            ]
            x = np.clip(rows - origin, -fence, fence)
            scale, runs = x.std(axis=1), x[:, : size // RUN * RUN].reshape(len(some), -1, RUN)
            dependence = (
                RUN * runs.mean(axis=2).var(axis=1) / (scale**2 + 1e-300)
                if size >= 4 * RUN
                else 1 + 0 * scale
            )
            move = np.abs(np.diff(x, axis=1)).sum(axis=1) / max(size - 1, 1)
            found[:, some] = origin[:, 0] + x.mean(axis=1), scale, move, dependence
    found[3] = np.maximum(found[3], 1)
    return Usual(*found)


def horizon_of(cycle: np.ndarray, interval: np.ndarray, dated: bool) -> np.ndarray:
    """The observations for which a change must hold to be lasting. `cycle` is those of the shortest cycle, or 0."""
    plain = np.clip(2 * DAY / interval, 14, HORIZON) if dated else HORIZON
    return np.where(cycle > 0, np.maximum(2 * cycle, 14), plain)
