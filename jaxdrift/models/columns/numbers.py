"""Columns of numbers, counted in bins that the reference sets."""

import dataclasses
import functools
from typing import Self

import jax
import numpy as np
import polars as pl

from jaxdrift.explanation.conditions import ranges
from jaxdrift.models.columns import repeats
from jaxdrift.models.columns.bins import EDGES, LEAST, OUTER, QUANTILES, SLOTS, Bins, fit_bins
from jaxdrift.models.columns.distances import Array
from jaxdrift.models.columns.kind import (
    MISSING,
    Kind,
    Shares,
    Summed,
    Values,
    emptied,
    named,
    no_streams,
    proportions,
    ranks_of,
)
from jaxdrift.report.findings import Finding, plain
from jaxdrift.tables.cells.kinds import UNREADABLE

CENTRAL = 0.1, 0.9  # the ranks in the reference between which the bins can place a median
MEDIAN_TELLS = 0.6  # the share of the effect by which the median must have moved, to speak for it
FEW_VALUES = 5  # among the percentiles. A column with no more has no useful median.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Numbers(Kind):
    """The sums are the counts of missing values and in each bin, and then the first two moments about the centre."""

    binning: Bins
    quantiles: np.ndarray
    usual: np.ndarray  # the reference's share in each bin
    binary: np.ndarray  # whether the reference has only 0 and 1
    ranks: np.ndarray  # of each slot

    totals = 2

    @property
    def slots(self) -> int:
        return SLOTS

    @classmethod
    def blank(cls, slots: int = SLOTS) -> Self:
        return cls.fit(no_streams()[0], "", np.zeros((0, 1)), np.zeros(0))

    @classmethod
    def fit(cls, models: np.ndarray, column: str, values: np.ndarray, window_rows: np.ndarray) -> Self:
        """As `fit_bins`."""
        bins, quantiles = fit_bins(values, window_rows)
        below = (quantiles[:, None, :] <= bins.edges[:, :, None]).mean(axis=2)
        usual = np.diff(below, prepend=0, append=1)
        binary = ((values == 0) | (values == 1) | np.isnan(values)).all(axis=1)
        return cls(*named(models, column), bins, quantiles, usual, binary, ranks_of(usual))

    def summarise(self, values: Values) -> Summed:
        numbers = values.cells.cast(pl.Float64).to_numpy()
        sums, scaled = summed(self.binning, numbers, values)
        if (
            not values.is_feature and self.binary[values.streams].all()
        ):  # it may well predict one class all day
            return sums
        present = values.tiles.sizes - sums.counts[:, MISSING]
        cells = repeats.may_repeat(scaled, values.tiles, present) | self._repeats_outside(
            sums.counts, values.streams
        )
        if not cells.any():
            return sums
        cell, value, rows = repeats.counted(numbers, values.tiles, cells)
        streams, share = values.streams[cell], rows / present[cell]
        is_outside = (rows > 1) & self.is_outside(streams, value)
        kept = np.flatnonzero((share == 1) | ((rows > 1) & (share >= repeats.LEAST_SHARE)) | is_outside)
        usual = self.usual_shares(streams[kept], value[kept])
        kept = kept[(share[kept] == 1) | is_outside[kept] | repeats.is_unusual(share[kept], usual)]
        found = repeats.as_frame(streams[kept], values.tiles.windows[cell[kept]], value[kept], rows[kept])
        return sums._replace(repeats=(*sums.repeats, found))

    @functools.cached_property
    def _highest_slots(self) -> np.ndarray:
        """Of the references' greatest values."""
        return np.isfinite(self.binning.edges).sum(axis=1) - len(OUTER)

    def _repeats_outside(self, counts: np.ndarray, streams: np.ndarray) -> np.ndarray:
        """Which cells have several rows in one bin outside the reference's range, as a code such as -999 would."""
        cell, slot = np.nonzero(counts > 1)
        is_outside = (slot != MISSING) & ((slot <= LEAST + 1) | (slot > self._highest_slots[streams][cell]))
        return np.bincount(cell[is_outside], minlength=len(counts)) > 0

    def usual_shares(self, streams: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Of the references' rows that have these values, to a percentile. One percentile alone may be any value."""
        return ((self.quantiles[streams] == values[:, None]).sum(axis=1) - 1).clip(0) / (len(QUANTILES) - 1)

    def has_few_values(self, streams: np.ndarray) -> np.ndarray:
        """As a flag or a small count has. A move from one of them to another is ordinary drift."""
        own, places = np.unique(streams, return_inverse=True)
        return (np.count_nonzero(np.diff(self.quantiles[own]), axis=1) < FEW_VALUES)[places]

    def is_outside(self, streams: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Whether values lie clearly outside the references' ranges, or below 0 where those never do."""
        least, greatest = self.quantiles[streams, 0], self.quantiles[streams, -1]
        margin = OUTER[0] * self.binning.unit[streams]
        return (values < least - margin) | (values > greatest + margin) | ((values < 0) & (least >= 0))

    @staticmethod
    def bins(sums: Array) -> Array:
        return sums[..., :SLOTS]

    @classmethod
    def effect(cls, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The Kolmogorov-Smirnov distance at the edges, with missing values below every number."""
        gains = proportions(after[..., :SLOTS]) - proportions(before[..., :SLOTS])
        return np.abs(gains.cumsum(axis=-1)).max(axis=-1)

    def means(self, streams: np.ndarray, sums: np.ndarray) -> np.ndarray:
        present = sums[:, 1:SLOTS].sum(axis=1)
        return self.binning.centre[streams] + sums[:, SLOTS] / np.where(present > 0, present, np.nan)

    def mean(self, sums: np.ndarray) -> float:
        return float(self.binning.centre + sums[SLOTS] / max(sums[1:SLOTS].sum(), 1))

    def _median_rank(self, spread: np.ndarray) -> float:
        """The share of the reference that lies below the median of rows that have these shares in the bins."""
        place = min(int(np.searchsorted(spread.cumsum(), 0.5)), len(spread) - 1)
        within = (0.5 - spread[:place].sum()) / max(spread[place], 1e-12)
        return float(self.usual[:place].sum() + self.usual[place] * within)

    def describe(self, before: np.ndarray, after: np.ndarray, quotes: pl.DataFrame) -> Finding:
        sides = proportions(before[1:SLOTS]), proportions(after[1:SLOTS])
        gaps = np.cumsum(sides[1] - sides[0])
        largest = np.abs(gaps).max()
        if finding := emptied(self.bins(before), self.bins(after), largest):
            return finding
        first, second = self.mean(before), self.mean(after)
        in_their_bins = min(side[self.binning.edges.searchsorted([0, 1])].sum() for side in sides) > 1 - 1e-9
        if self.binary and in_their_bins and max(first, second) < 1 + 1e-9:
            return Finding("ones", *np.clip([first, second], 0, 1).tolist())
        ranks = np.array([self._median_rank(side) for side in sides])
        if not ((ranks > CENTRAL[0]) & (ranks < CENTRAL[1])).all():
            return Finding("mean", first, second)
        medians = self.quantiles[np.searchsorted(QUANTILES, ranks - 0.005)]
        has_moved = medians[0] != medians[1] and np.ptp(ranks) > MEDIAN_TELLS * largest
        if has_moved and len(np.unique(self.quantiles)) > FEW_VALUES:
            return Finding("median", *medians.tolist())
        edge = int(np.abs(gaps).argmax())
        if edge <= LEAST:
            first, second = (float(side[: LEAST + 1].sum()) for side in sides)
            return Finding("below", first, second, edge=float(self.quantiles[0]), digits=self._digits)
        first, second = (float(side[edge + 1 :].sum()) for side in sides)
        return Finding("above", first, second, edge=float(self.binning.edges[edge]), digits=self._digits)

    @property
    def _inner(self) -> np.ndarray:
        edges = self.binning.edges
        return edges[np.isfinite(edges)][LEAST + 1 : -len(OUTER)]

    @property
    def _digits(self) -> int:
        """Enough to tell the edges apart."""
        inner = self._inner
        return next((n for n in range(4, 15) if len({plain(edge, n) for edge in inner}) == len(inner)), 4)

    def conditions(self) -> list[tuple[int, int, str]]:
        """The ranges of slots that a segment may name."""
        edges = {LEAST + 2 + at: plain(edge, self._digits) for at, edge in enumerate(self._inner)}
        if self.binary:
            found = [(slot, slot, f"{self.column}={edge}") for slot, edge in edges.items()]
        else:
            found = [
                (max(low, 1), high, text)
                for _, low, high, text in ranges(0, str(self.column), edges, EDGES + 1)
            ]
        return [*found, (MISSING, MISSING, f"{self.column}=(empty)")]

    def distribution(self, before: np.ndarray, after: np.ndarray, quotes: pl.DataFrame) -> Shares:
        edges = [plain(edge, self._digits) for edge in (self.quantiles[0], *self._inner)]
        inner = [edge if self.binary else f"≤ {edge}" for edge in edges[1:]]
        names = [f"< {edges[0]}", *inner, f"> {edges[-1]}", "(missing)"]
        starts = np.r_[MISSING, 1, LEAST + 2 + np.arange(len(edges))]
        sides = (np.roll(np.add.reduceat(proportions(side[:SLOTS]), starts), -1) for side in (before, after))
        return dict(zip(names, zip(*sides, strict=True), strict=True))


def summed(bins: Bins, numbers: np.ndarray, values: Values) -> tuple[Summed, np.ndarray]:
    """The sums of `numbers`, which stand for the cells of `values`, and those numbers as `Placed.scaled`."""
    tiles, unreadable = values.tiles, []
    if np.fmax.reduce(numbers, initial=0) >= UNREADABLE or np.fmin.reduce(numbers, initial=0) == -np.inf:
        unreadable.append(repeats.unreadable_cells(numbers == UNREADABLE, tiles, values.streams))
        numbers = np.where(np.abs(numbers) < UNREADABLE, numbers, np.nan)
    slots, centred, scaled = bins.slots(numbers, tiles, values.streams)
    with np.errstate(over="ignore", invalid="ignore"):
        moments = np.einsum("tr->t", centred), np.einsum("tr,tr->t", centred, centred)
    totals = np.column_stack(list(map(tiles.totals, moments)))
    return Summed(tiles.counts(slots, SLOTS), totals, slots, repeats=tuple(unreadable)), scaled
