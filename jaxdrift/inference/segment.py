"""Finding every change in a series."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxdrift._core.display import as_html
from jaxdrift._core.parameters import check_number, is_traced
from jaxdrift._core.randomness import Seed, host_generator
from jaxdrift.engine.threads import spread
from jaxdrift.inference.candidates import SHORTEST, Series, candidates, cleaned
from jaxdrift.inference.partitions import Fit, Sums
from jaxdrift.inference.pruning import large_steps, plain_steps
from jaxdrift.inference.refinement import WANDERS, hardly_sloping, refined
from jaxdrift.inference.stretches import SHORTEST_STRETCH, spread_cuts
from jaxdrift.inference.windows import as_windows, whole_rows

WALKS = 0.9  # the noise's coefficient from which the moves of a series are its course, and say nothing of its spread
SPREAD_SHARE = 0.2  # of `level`, for changes of spread
BATCH = 2**17  # numbers worked on at once
# The noise's coefficient, and whether segments are lines.
STARTS = (
    (0.0, False),
    (0.7, False),
    (1.0, False),
    (0.0, True),
)


@dataclasses.dataclass(frozen=True)
class Segmentation:
    """The result of `segment`.

    Attributes:
        indices: The first row after each change, in order. With many series, a list that has those of each.
        dropped: Rows left out for holding a missing value. `indices` still count them.
    """

    indices: Any
    dropped: Any

    def _repr_html_(self) -> str:
        each = self.indices if isinstance(self.indices, list) else [self.indices]
        rows = [[len(rows), ", ".join(map(str, rows[:12])) + ", …" * (len(rows) > 12)] for rows in each]
        line = f"{sum(map(len, each)):,} change(s) in {len(each):,} series."
        return as_html("Segmentation", [line], ["changes", "first row after each"], rows)


def segment(series: Any, level: float = 0.05, *, seed: Seed = 0, min_change: float = 0.0) -> Segmentation:
    """Find every change in the level, the trend or the spread of a series, or of a table's features together.

    Each series is fitted as steps and as lines, with noise that may depend on its past or wander, and the fit that
    explains it best for its number of changes is kept. So a steady trend, or a random walk, is not cut up. A doubtful
    result must also stand out among those of the same rows in random orders. Where the noise doubles or halves,
    that is a change, and each stretch is fitted by itself.

    Args:
        series: (rows,), (rows, features) or (series, rows, features), in time order. Rows with NaN are left out.
        level: The most chance of reporting any change in independent noise.
        seed: An int or a JAX key.
        min_change: Report only changes that move a level by this share of what it was, such as 0.05.

    Example:
        >>> import numpy as np, jaxdrift as jd
        >>> values = np.repeat([0, 5, 2], 100) + np.random.default_rng(0).normal(size=300)
        >>> jd.segment(values).indices.tolist()
        [100, 200]
    """
    check_number("level", level, "(0, 1)")
    check_number("min_change", min_change, "[0, inf)")
    values, axes = as_windows("series", series)
    if is_traced((values, seed)):
        raise ValueError(
            "series is traced, which is not allowed: the number of changes is not known ahead; use locate"
        )
    whole = whole_rows(values)
    lengths, found = whole.sum(axis=1), [np.zeros(0, int) for _ in values]
    if axes < 3 and lengths[0] < 2 * SHORTEST:
        raise ValueError(
            f"series has {lengths[0]} rows with no missing value, which is too short: it takes {2 * SHORTEST}"
        )
    usable, step = np.flatnonzero(lengths >= 2 * SHORTEST), max(1, BATCH // values[0].size)

    def work(first: int) -> None:
        some = usable[first : first + step]
        order = np.argsort(~whole[some], axis=1, kind="stable")
        places = np.take_along_axis(
            order, np.minimum(np.arange(order.shape[1])[None], lengths[some, None] - 1), axis=1
        )
        rows = np.take_along_axis(values[some].astype(float).swapaxes(1, 2), places[:, None], axis=2)
        batch = Series(rows, places, lengths[some])
        for lane, fitted in enumerate(_level_cuts(batch, level, seed)):
            one = batch.part(lane, 0, batch.lengths[lane])
            edges = _by_own_noise(one, fitted, level, seed)
            edges = large_steps(one.values[0], edges, min_change) if min_change else edges
            found[some[lane]] = one.places[0, edges[1:-1]]

    spread(work, range(0, len(usable), step), per_core=1)
    dropped = values.shape[1] - lengths
    return Segmentation(found, dropped) if axes == 3 else Segmentation(found[0], dropped[0])


def _better(first: Any, second: Any, wins: np.ndarray) -> Any:
    return [np.where(wins.reshape(-1, *[1] * (a.ndim - 1)), b, a) for a, b in zip(first, second, strict=True)]


def _fitted(series: Series, level: float) -> tuple[np.ndarray, Fit, np.ndarray, np.ndarray]:
    """The candidates, the best fit, whether it is of lines, and how much its cuts explain."""
    places = candidates(series)
    sums, shape = Sums(series, places), series.values.shape[:2]
    best: Any = None
    for phi, lines in STARTS:
        tried = *sums.fit(np.full(shape, phi), np.full(shape[0], lines), level), np.full(shape[0], lines)
        best = tried if best is None else _better(best, tried, tried[1] < best[1])
    fit, lines = Fit(*best[:3]), best[3]
    for _ in range(2):
        fit = sums.fit(fit.phi, lines, level)
    return (
        places,
        fit,
        lines,
        np.where(fit.cuts.any(axis=1), sums.fit(fit.phi, lines, 1e-300).score - fit.score, -np.inf),
    )


class _Fitted(NamedTuple):
    cuts: list[int]
    steps: bool  # whether the segments are flat, and do not trend or wander
    walks: bool


def _level_cuts(raw: Series, level: float, seed: Seed) -> list[_Fitted]:
    """The changes of level or trend in each series, taking its noise to be the same throughout."""
    series = cleaned(raw)
    places, fit, lines, gain = _fitted(series, level)
    found = []
    for number, cuts in enumerate(fit.cuts):
        one = series.take(np.array([number]))
        phi = fit.phi[number].max()
        real = cuts.any() and (
            _plainly_ordered(one) or _stands_out(raw.take(np.array([number])), gain[number], level, seed)
        )
        rows = refined(one, places[number, cuts], phi, lines[number]) if real else []
        flat = not lines[number] or hardly_sloping(one, rows)
        found.append(_Fitted(rows, steps=flat and phi <= WANDERS, walks=phi >= WALKS))
    return found


def _by_own_noise(series: Series, whole: _Fitted, level: float, seed: Seed) -> list[int]:
    """One series' edges, from 0 to its length, once the noise may differ between stretches."""
    values = series.values[0]
    rows = values.shape[1]
    values = values - values[:, :1]
    values /= np.abs(values).max(axis=1, keepdims=True) + 1e-300
    edges = [0, *whole.cuts, rows]
    edges = plain_steps(values, edges) if whole.steps and whole.cuts else edges
    if whole.walks:
        return edges
    # A step dates a change of noise that comes with it far better than the noise does.
    nearest = {
        cut: min(edges[1:-1], key=lambda edge: abs(edge - cut), default=cut)
        for cut in spread_cuts(values, SPREAD_SHARE * level)
    }
    borders = sorted(
        {edge if abs(edge - cut) < SHORTEST_STRETCH // 2 else cut for cut, edge in nearest.items()}
    )
    if not borders:
        return edges
    edges, kept = [0], set(borders)
    for first, last in itertools.pairwise([0, *borders, rows]):
        if last - first >= 2 * SHORTEST:
            fitted = _level_cuts(series.part(0, first, last), level * (last - first) / rows, seed)[0]
            edges += [first + cut for cut in fitted.cuts]
            kept.update(() if fitted.steps else (first + cut for cut in fitted.cuts))
        edges.append(last)
    return plain_steps(values, edges, kept)


def _plainly_ordered(series: Series) -> bool:
    """Whether no random order would put neighbours so close, or the high rows so much to one side."""
    values = series.values[0, :, : series.lengths[0]]
    rows, signs = (
        values.shape[1],
        np.sign(values - np.median(values[:, :: max(1, values.shape[1] // 64)], axis=1, keepdims=True)),
    )
    signs = (signs - signs.mean(axis=1, keepdims=True)) / np.maximum(signs.std(axis=1, keepdims=True), 0.5)
    bound = math.log(1e5 * len(values)) * rows
    return bool(
        ((signs[:, 1:] * signs[:, :-1]).sum(axis=1).clip(0) ** 2 > 2 * bound).any()
        or (np.cumsum(signs, axis=1) ** 2 > bound / 2).any()
    )


def _stands_out(series: Series, gain: float, level: float, seed: Seed) -> bool:
    """A permutation test, which keeps the level where the noise is far from Gaussian."""
    rows, count, random = series.lengths[0], min(math.ceil(2 / level) - 1, 999), host_generator(seed)
    step = max(1, BATCH // series.values.size)
    for first, last in itertools.pairwise([0, *range(min(step, 8), count, step), count]):  # most fail at once
        size = last - first
        values = series.values[0][:, random.permuted(np.tile(np.arange(rows), (size, 1)), axis=1)].swapaxes(
            0, 1
        )
        shuffled = Series(values, np.tile(series.places[:, :rows], (size, 1)), np.full(size, rows))
        if (_fitted(cleaned(shuffled), level)[3] >= gain).any():
            return False
    return True
