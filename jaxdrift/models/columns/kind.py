"""What every kind of stream that watches a distribution must do."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import numpy as np
import polars as pl
import scipy

from jaxdrift._core import trees
from jaxdrift.models.columns.distances import Array, chi_square, standardized
from jaxdrift.models.columns.tiles import Tiles
from jaxdrift.report.findings import Finding, What

CLEAR = 2.5  # standard errors by which a bin's share must have moved at the least, to count toward an effect
MISSING = 0  # the slot of missing values
STEPS = 16  # in a deviation of a rank. Ranks are whole numbers, so that their products add up exactly.
# Texts that a description may quote. They are no part of any sum.
QUOTES = pl.Schema({"stream": pl.Int64, "window": pl.Int64, "text": pl.String, "priority": pl.UInt32})

Shares = dict[str, tuple[float, float]]  # of some named bins, before and after


class Values(NamedTuple):
    """One column of a piece of the log."""

    cells: pl.Series
    tiles: Tiles
    streams: np.ndarray  # of each of the tiles' cells
    priorities: np.ndarray  # of the rows, by which one is drawn at random
    is_feature: bool


class Summed(NamedTuple):
    """The sums of each cell."""

    counts: np.ndarray
    totals: np.ndarray
    slots: np.ndarray | None = None  # of each row, in tiles, for a kind whose rows each have one
    quotes: pl.DataFrame | None = None
    repeats: tuple[pl.DataFrame, ...] = ()  # as in `columns/repeats.py`


@dataclasses.dataclass(frozen=True)
class Kind:
    """What the references of some streams have settled. Every field has a place for each stream.

    Sums may have axes in front of their slots. `describe` and `distribution` are for one stream, from `of`.
    """

    model: np.ndarray
    column: pl.Series

    totals: ClassVar[int] = 0  # the slots that are not counts

    @property
    def slots(self) -> int:
        """Those that are counts. Streams share a table if they have as many."""
        raise NotImplementedError

    @property
    def name(self) -> str:
        return f"{type(self).__name__.lower()}-{self.slots}"

    @classmethod
    def blank(cls, slots: int) -> Self:
        """With no streams."""
        raise NotImplementedError

    def of(self, stream: int) -> Self:
        return trees.select(self, int(stream))

    def summarise(self, values: Values) -> Summed:
        raise NotImplementedError

    def ranks_at(self, streams: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """The ranks of `slots` (tiles, rows), each tile of one of `streams`, for a kind whose rows each have a slot."""
        ranks: np.ndarray = vars(self)["ranks"]
        return ranks.ravel().take((streams * ranks.shape[1]).astype(np.int32)[:, None] + slots)

    def conditions(self) -> list[tuple[int, int, str]]:
        """The ranges of slots that a segment may name, with their names."""
        return []

    @staticmethod
    def bins(sums: Array) -> Array:
        """The rows in each bin. The first is of missing values."""
        return sums

    @classmethod
    def size(cls, sums: np.ndarray) -> np.ndarray:
        """The rows behind `sums`."""
        return np.asarray(cls.bins(sums)).sum(axis=-1)

    @classmethod
    def possible(cls, sums: np.ndarray) -> np.ndarray:
        """The nearest sums that rows could have, to some that were worked out."""
        counts = sums.shape[-1] - cls.totals
        return np.concatenate([sums[..., :counts].clip(0), sums[..., counts:]], axis=-1)

    @classmethod
    def distance(cls, before: Array, after: Array) -> Array:
        """About standard normal if the rows of `after` are like those of `before`, however many they are."""
        return standardized(*chi_square(cls.bins(after), cls.bins(before)))

    @classmethod
    def effect(cls, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The size of the difference, from 0 to 1."""
        raise NotImplementedError

    @classmethod
    def evidence(cls, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Highest for the right one among the ways of splitting some windows in two."""
        first, second = cls.size(before), cls.size(after)
        return cls.effect(before, after) ** 2 * first * second / np.maximum(first + second, 1)

    def means(self, streams: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """NaN where the values have none."""
        return np.full(len(sums), np.nan)

    @classmethod
    def shares(cls, sums: np.ndarray) -> np.ndarray | None:
        """In each bin, or None if the kind has no bins."""
        return proportions(np.asarray(cls.bins(sums)))

    def describe(self, before: np.ndarray, after: np.ndarray, quotes: pl.DataFrame) -> Finding:
        raise NotImplementedError

    def distribution(self, before: np.ndarray, after: np.ndarray, quotes: pl.DataFrame) -> Shares:
        return {}

    @staticmethod
    def quotes_between(quotes: pl.DataFrame, first: int, stop: int) -> pl.DataFrame:
        """Those that may be quoted of some windows."""
        return quotes.filter(pl.col("window").is_between(first, stop - 1))

    @staticmethod
    def thinned(quotes: pl.DataFrame, is_wanted: np.ndarray) -> pl.DataFrame:
        """Those that are kept. `is_wanted` says which are of windows that may yet be described."""
        return quotes.filter(is_wanted).sort("priority", "text").unique(["stream", "window"], keep="first")


def no_streams() -> tuple[np.ndarray, pl.Series]:
    return np.zeros(0, np.int64), pl.Series(dtype=pl.String)


def named(models: np.ndarray, column: str) -> tuple[np.ndarray, pl.Series]:
    """The first two fields of a kind."""
    return models, pl.repeat(column, len(models), dtype=pl.String, eager=True).alias("")


def proportions(counts: np.ndarray) -> np.ndarray:
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)


def ranks_of(shares: np.ndarray) -> np.ndarray:
    """Each slot's rank on a normal scale, from the `shares` of those that are not missing. Missing values have 0."""
    middles = np.clip(np.cumsum(shares, axis=-1) - shares / 2, 0.02, 0.98)
    return np.insert(np.round(STEPS * scipy.special.ndtri(middles)), MISSING, 0, axis=-1).astype(np.int8)


def gains_in_errors(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How much each bin's share has grown. The root of a count has the same variance however small the count is."""
    first, second = (np.maximum(side.sum(axis=-1, keepdims=True), 1) for side in (before, after))
    return (
        2
        * (np.sqrt(after.clip(0) / second) - np.sqrt(before.clip(0) / first))
        / np.sqrt(1 / first + 1 / second)
    )


def clear_gains(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How much each bin's share has grown, or 0 where chance explains that. The more bins, the further chance goes."""
    bins = np.count_nonzero(before + after, axis=-1, keepdims=True)
    clear = np.abs(gains_in_errors(before, after)) > np.maximum(CLEAR, np.sqrt(2 * np.log(bins + 1)))
    return np.where(clear, proportions(after) - proportions(before), 0)


def total_variation(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Over the bins that have clearly moved. With many small bins, chance alone would make the plain sum large."""
    gains = clear_gains(before, after)
    return np.maximum(gains.clip(min=0).sum(axis=-1), -gains.clip(max=0).sum(axis=-1))


def stability_index(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The population stability index of two sets of counts. A bin that one side lacks gets half a row there."""
    used = before + after > 0
    first, second = (proportions(np.where(used, side.clip(0.5), 0)) for side in (before, after))
    return ((second - first) * np.log(np.where(used, second, 1) / np.where(used, first, 1))).sum(axis=-1)


def emptied(before: Array, after: Array, others: float, what: What = "missing") -> Finding | None:
    """The change in the share of missing values, if that is more than the `others` have moved among themselves."""
    first, second = (float(proportions(np.asarray(side))[MISSING]) for side in (before, after))
    if first == second or abs(second - first) < others * (1 - max(first, second)):
        return None
    return Finding(what, first, second, urgent=second > 2 * first)
