"""Columns of vectors, such as embeddings, watched along a few random directions."""

import dataclasses
from typing import Self

import jax
import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift.models.columns.bins import SLOTS, Bins, fit_bins
from jaxdrift.models.columns.distances import Array, chi_square, standardized
from jaxdrift.models.columns.kind import Kind, Shares, Summed, Values, emptied, named, no_streams, proportions
from jaxdrift.models.columns.numbers import Numbers, summed
from jaxdrift.report.findings import Finding, plain
from jaxdrift.tables.cells.kinds import UNREADABLE

PROJECTIONS = 16


def directions_of(width: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(PROJECTIONS, width))


def projected(cells: pl.Series) -> np.ndarray:
    """(directions, rows), with NaN for an empty cell."""
    if not cells.count():
        return np.full((PROJECTIONS, len(cells)), np.nan)
    vectors = cells.to_numpy()
    is_unreadable = vectors[:, 0] == UNREADABLE
    numbers = directions_of(vectors.shape[1]) @ np.where(is_unreadable[:, None], 0, vectors).T
    return np.where(cells.is_null().to_numpy(), np.nan, np.where(is_unreadable, UNREADABLE, numbers))


def _by_direction(sums: Array) -> Array:
    return sums[..., : PROJECTIONS * SLOTS].reshape(*sums.shape[:-1], PROJECTIONS, SLOTS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Vectors(Kind):
    """The sums are the counts of each projection in turn, as for numbers."""

    binning: Bins  # with an axis of directions after that of streams

    @property
    def slots(self) -> int:
        return PROJECTIONS * SLOTS

    @classmethod
    def blank(cls, slots: int) -> Self:
        return cls.fit(no_streams()[0], "", np.zeros((PROJECTIONS, 0, 1)), np.zeros(0))

    @classmethod
    def fit(cls, models: np.ndarray, column: str, values: np.ndarray, window_rows: np.ndarray) -> Self:
        """`values` are projected: (directions, streams, rows)."""
        parts = [fit_bins(each, window_rows)[0] for each in values]
        return cls(*named(models, column), jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *parts))

    def summarise(self, values: Values) -> Summed:
        parts = [
            summed(trees.select(self.binning, (slice(None), direction)), numbers, values)[0]
            for direction, numbers in enumerate(projected(values.cells))
        ]
        counts = np.hstack([part.counts for part in parts])
        return Summed(counts, np.zeros((len(counts), 0)), repeats=parts[0].repeats)

    @staticmethod
    def bins(sums: Array) -> Array:
        return sums[..., :SLOTS]

    @classmethod
    def distance(cls, before: Array, after: Array) -> Array:
        moments = chi_square(_by_direction(after), _by_direction(before))
        return standardized(*(moment.sum(axis=-1) for moment in moments))

    @classmethod
    def effect(cls, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return Numbers.effect(np.asarray(_by_direction(before)), np.asarray(_by_direction(after))).mean(
            axis=-1
        )

    def describe(self, before: np.ndarray, after: np.ndarray, quotes: pl.DataFrame) -> Finding:
        finding = emptied(self.bins(before), self.bins(after), float(self.effect(before, after)) / 2)
        return finding or Finding("vectors")

    def distribution(self, before: np.ndarray, after: np.ndarray, quotes: pl.DataFrame) -> Shares:
        """Along the direction in which they have moved most."""
        first, second = (proportions(np.asarray(_by_direction(side))) for side in (before, after))
        direction = int(Numbers.effect(first, second).argmax())
        edges = self.binning.edges[direction]
        edges = edges[np.isfinite(edges)]
        names = ["(missing)", *(f"≤ {plain(edge)}" for edge in edges), f"> {plain(edges[-1])}"]
        return dict(zip(names, zip(first[direction], second[direction], strict=True), strict=False))
