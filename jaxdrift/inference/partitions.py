"""The best cuts among some candidates, for series that are steps or lines plus AR(1) noise.

With noise of coefficient phi, e = x - phi * (the row before) is independent around a mean of its own in each segment,
or a line. A segment's first row is left to the jump. With phi = 1 the series wanders, and a cut is a jump or a
new drift.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxdrift.inference.candidates import SHORTEST, Series

FLOOR = 1e-4  # of the variance, in units of the noise; it keeps a series with no noise finite
LINE, DRIFT = 2.0, 1.5  # how much more a cut must explain between lines, and between drifts


class Fit(NamedTuple):
    """For each series."""

    cuts: np.ndarray  # a bool for each candidate
    score: np.ndarray  # minus twice the log likelihood, with a penalty for each cut
    phi: np.ndarray  # (series, features): as the residuals show it


def penalty(level: float, rows: np.ndarray, features: int) -> np.ndarray:
    """What one cut must explain, so that a search through noise finds one with a chance under `level`."""
    # Each further feature is free in its mean and in the first row, which a cut leaves out.
    return scipy.special.chdtri(2 * features - 1, level / (4 * np.log(rows) ** 2 + rows / 50))


class Sums:
    """Running sums of 1, t, x and the row before, and of their products, at each candidate and at the row after it."""

    def __init__(self, series: Series, places: np.ndarray) -> None:
        x, rows = series.values, series.places.shape[1]
        t = (series.places / rows - 0.5)[:, None]
        # A row after a gap has no row just before it.
        usable = series.present & (np.diff(series.places, axis=1, prepend=-9) == 1)[:, None]
        usable = np.where(
            usable.sum(axis=2, keepdims=True) < 0.5 * series.lengths[:, None, None], series.present, usable
        )
        one, before = usable.astype(float), np.concatenate([x[..., :1], x[..., :-1]], axis=2)
        t, x, before = t * one, x * one, before * one
        terms = one, t, t * t, x, before, t * x, t * before, x * x, x * before, before * before
        at = np.minimum(np.stack([places, places + 1], axis=1), series.lengths[:, None, None]).reshape(
            len(x), 1, -1
        )
        sums = [
            np.take_along_axis(np.cumsum(term, axis=2), np.maximum(at - 1, 0), axis=2) * (at > 0)
            for term in terms
        ]
        both = np.stack(np.broadcast_arrays(*sums)).reshape(len(terms), *x.shape[:2], 2, -1)
        self.ends, self.starts, self.places, self.lengths = (
            both[..., 0, :],
            both[..., 1, :],
            places,
            series.lengths,
        )

    def _spans(self, cuts: np.ndarray) -> np.ndarray:
        """The sums over each segment, at the candidate that ends it, and 0 elsewhere."""
        previous = np.maximum.accumulate(np.where(cuts, np.arange(cuts.shape[1])[None], 0), axis=1)
        previous = np.pad(previous[:, :-1], ((0, 0), (1, 0)))
        ending = cuts.copy()
        ending[:, -1] = True
        return (self.ends - np.take_along_axis(self.starts, previous[None, :, None], axis=3)) * ending[
            None, :, None
        ]

    def fit(self, phi: np.ndarray, lines: np.ndarray, level: float) -> Fit:
        """`phi` is (series, features), and `lines` a bool for each series."""
        rows, features = self.ends[0, :, 0, -1].clip(2), phi.shape[1]
        cost = penalty(level, self.lengths, features) * np.where(
            lines, LINE, 1 + (DRIFT - 1) * phi.max(axis=1)
        )
        cuts, variance = np.zeros(self.places.shape, bool), np.ones(phi.shape) * (1 + phi**2).clip(1, 1.3)
        starts, ends = (_whitened(sums, phi[..., None]) for sums in (self.starts, self.ends))
        for _ in range(2):  # the second pass knows the variance
            cuts = self._best(starts, ends, variance, lines, cost)
            left = _residual(_whitened(self._spans(cuts), phi[..., None]), lines).sum(axis=2)
            free = (rows - cuts.sum(axis=1)).clip(1)
            variance = np.maximum(
                left / (free - (1 + lines) * (1 + cuts.sum(axis=1))).clip(1)[:, None], FLOOR
            )
        score = rows * np.log(np.maximum(left / free[:, None], FLOOR)).sum(axis=1) + cost * cuts.sum(axis=1)
        return Fit(cuts, score + lines * cost / 2, self._phi(cuts, lines, rows))

    def _best(
        self, starts: np.ndarray, ends: np.ndarray, variance: np.ndarray, lines: np.ndarray, cost: np.ndarray
    ) -> np.ndarray:
        """Optimal partitioning (Jackson et al., 2005)."""
        places, lanes = self.places, np.arange(len(cost))
        total, previous = np.zeros(places.shape), np.zeros(places.shape, int)
        kept = slice(None) if lines.any() else [0, 3, 5]
        starts, ends = starts[kept], ends[kept]
        for end in range(1, places.shape[1]):
            left = (_residual(ends[..., end, None] - starts[..., :end], lines) / variance[..., None]).sum(
                axis=1
            )
            options = np.where(
                places[:, end, None] - places[:, :end] >= SHORTEST,
                total[:, :end] + left + cost[:, None],
                np.inf,
            )
            previous[:, end] = options.argmin(axis=1)
            total[:, end] = options[lanes, previous[:, end]]
        cuts, at = np.zeros(places.shape, bool), previous[:, -1]
        while at.any():
            cuts[lanes, at], at = at > 0, previous[lanes, at]
        return cuts

    def _phi(self, cuts: np.ndarray, lines: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The residuals' lag-1 coefficient, with what fitting takes from it put back, and half an error more."""
        spans = self._spans(cuts)
        later, both, earlier = (
            _residual(_whitened(spans, np.array(phi)), lines).sum(axis=2) for phi in (0, 1, -1)
        )
        product, earlier = (earlier - both) / 4, (earlier + both) / 2 - later
        phi = np.clip(product / np.maximum(earlier, 1e-9), 0, 1)
        phi += (1 + 3 * phi) * ((1 + cuts.sum(axis=1)) * (1 + lines) / rows)[:, None] + 0.5 * np.sqrt(
            (1 - phi**2) / rows[:, None]
        )
        return np.minimum(phi, 1)


def _whitened(sums: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Those of 1, t, t^2, e, t e and e^2."""
    one, t, tt, x, before, tx, t_before, xx, x_before, before_before = sums
    return np.stack(
        [one, t, tt, x - phi * before, tx - phi * t_before, xx - 2 * phi * x_before + phi**2 * before_before]
    )


def _residual(sums: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The sum of squares about a mean, or a line. Without lines, `sums` may hold just those of 1, e and e^2."""
    rows, e, squares = np.maximum(sums[0], 1), sums[len(sums) // 2], sums[-1]
    left = squares - e * e / rows
    if lines.any():
        left -= (
            lines[:, None, None]
            * (sums[4] - sums[1] * e / rows) ** 2
            / np.maximum(sums[2] - sums[1] ** 2 / rows, 1e-14)
        )
    return np.maximum(left, 0)
