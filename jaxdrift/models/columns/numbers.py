"""A column of numbers, counted in bins that the reference sets."""

import dataclasses
from typing import Self

import numpy as np
import polars as pl

from jaxdrift.explanation.conditions import ranges
from jaxdrift.models.columns.bins import bins_of
from jaxdrift.models.columns.kind import Column, Rows, emptied, proportions
from jaxdrift.models.diagnose.told import Told, numbers, plain, shares

QUANTILES = np.linspace(0, 1, 101)
ROWS_IN_A_BIN = 12  # of a usual window
FEWEST_BINS, MOST_BINS = 4, 14
# Further edges on each side of the reference's range, in interquartile ranges. Without them, a column that had
# left that range could move on unseen.
OUTER = 0.5 * 1.6 ** np.arange(12)


def with_outer_edges(inner: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    spread = (quantiles[75] - quantiles[25]) or np.ptp(quantiles) or abs(quantiles[50]) or 1.0
    return np.concatenate([inner[0] - spread * OUTER[::-1], inner, inner[-1] + spread * OUTER])


@dataclasses.dataclass
class Numbers(Column):
    """Its sums are the count in each bin, then of missing values, and then the sum of the values less the median."""

    name: str
    edges: np.ndarray  # a bin takes in its upper edge
    quantiles: np.ndarray
    usual: np.ndarray  # the reference's share in each bin
    binary: bool  # whether the reference has only 0 and 1

    @classmethod
    def fit(cls, name: str, values: np.ndarray, window_rows: float) -> Self:
        """`values` must hold a finite one. `window_rows` is the size of a usual window."""
        ordered = np.sort(values[np.isfinite(values)])
        bins = int(np.clip(window_rows // ROWS_IN_A_BIN, FEWEST_BINS, MOST_BINS))
        inner, quantiles = (
            ordered[(shares * (len(ordered) - 1)).astype(int)]
            for shares in (np.linspace(0, 1, bins + 1), QUANTILES)
        )
        inner[0] = np.nextafter(inner[0], -np.inf)
        edges = with_outer_edges(np.unique(inner), quantiles)
        counts = np.diff(np.searchsorted(ordered, edges, "right"), prepend=0, append=len(ordered))
        binary = ordered[0] >= 0 and ordered[-1] <= 1 and np.isin(ordered, (0, 1)).all()
        return cls(name, edges, quantiles, counts / len(ordered), bool(binary))

    @property
    def width(self) -> int:
        return len(self.edges) + 3

    def sums(self, rows: Rows) -> np.ndarray:
        return self.sums_of(rows.cells(self.name, pl.Float64).to_numpy(), rows)

    def codes(self, rows: Rows) -> np.ndarray:
        return self._slots(rows.cells(self.name, pl.Float64).to_numpy())

    def _slots(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), bins_of(self.edges, values), len(self.edges) + 1)

    def conditions(self) -> list[tuple[int, int, str]]:
        edges = {len(OUTER) + 1 + at: plain(edge, self._digits) for at, edge in enumerate(self._inner)}
        last = len(self.edges)
        found = [each[1:] for each in ranges(0, self.name, edges, last)]
        if self.binary:
            found = [(code, code, f"{self.name}={edge}") for code, edge in edges.items()]
        return [*found, (last + 1, last + 1, f"{self.name}=(empty)")]

    def sums_of(self, values: np.ndarray, rows: Rows) -> np.ndarray:
        present = np.isfinite(values)
        slots = rows.slots[self.name] = self._slots(values)
        sums = rows.counts(slots, self.width).astype(float)
        sums[:, -1] = np.bincount(
            rows.places, np.where(present, values - self.quantiles[50], 0), rows.windows
        )
        return sums

    def counts(self, sums: np.ndarray) -> np.ndarray:
        return sums[..., :-1]

    def effect(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The Kolmogorov-Smirnov distance at the edges, with missing values below every number."""
        gains = proportions(self.counts(after)) - proportions(self.counts(before))
        return np.abs(np.roll(gains, 1, axis=-1).cumsum(axis=-1)).max(axis=-1)

    def mean(self, sums: np.ndarray) -> float:
        return float(self.quantiles[50] + sums[-1] / max(sums[:-2].sum(), 1))

    def _median_rank(self, spread: np.ndarray) -> float:
        """The share of the reference that lies below the median of rows that have these shares in the bins."""
        slot = min(int(np.searchsorted(spread.cumsum(), 0.5)), len(spread) - 1)
        within = (0.5 - spread[:slot].sum()) / max(spread[slot], 1e-12)
        return float(self.usual[:slot].sum() + self.usual[slot] * within)

    def describe(self, before: np.ndarray, after: np.ndarray) -> Told:
        sides = proportions(before[:-2]), proportions(after[:-2])
        gaps = np.cumsum(sides[1] - sides[0])
        largest = np.abs(gaps).max()
        if told := emptied(self.counts(before), self.counts(after), largest):
            return told
        means = self.mean(before), self.mean(after)
        if (
            self.binary
            and sides[1][self.edges.searchsorted([0, 1])].sum() > 1 - 1e-9
            and max(means) < 1 + 1e-9
        ):
            return shares("share of ones", *np.clip(means, 0, 1))
        ranks = np.array([self._median_rank(side) for side in sides])
        if not ((ranks > 0.1) & (ranks < 0.9)).all():  # too far out for the bins to say
            return numbers("mean", *means)
        medians = self.quantiles[np.searchsorted(QUANTILES, ranks - 0.005)]
        if medians[0] != medians[1] and np.ptp(ranks) > 0.6 * largest and len(np.unique(self.quantiles)) > 5:
            return numbers("median", *medians)
        slot = int(np.abs(gaps).argmax())
        if slot <= len(OUTER):
            what = f"share below {plain(self.quantiles[0], self._digits)}:"
            return shares(what, *(side[: len(OUTER) + 1].sum() for side in sides))
        what = f"share above {plain(self.edges[slot], self._digits)}:"
        return shares(what, *(side[slot + 1 :].sum() for side in sides))

    @property
    def _inner(self) -> np.ndarray:
        return self.edges[len(OUTER) + 1 : -len(OUTER)]

    @property
    def _digits(self) -> int:
        """Enough to tell the edges apart."""
        return next(
            (n for n in range(4, 15) if len({plain(edge, n) for edge in self._inner}) == len(self._inner)), 4
        )

    def distribution(self, before: np.ndarray, after: np.ndarray) -> dict[str, tuple[float, float]]:
        edges = [plain(edge, self._digits) for edge in (self.quantiles[0], *self._inner)]
        inner = [edge if self.binary else f"≤ {edge}" for edge in edges[1:]]
        names = [f"< {edges[0]}", *inner, f"> {edges[-1]}", "(missing)"]
        starts = np.r_[0, len(OUTER) + 1 + np.arange(len(edges)), len(self.edges) + 1]
        sides = (np.add.reduceat(proportions(self.counts(side)), starts) for side in (before, after))
        return dict(zip(names, zip(*sides, strict=True), strict=True))
