"""What every stream that watches a distribution must do."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift.models.columns.distances import chi_square, standardized
from jaxdrift.models.diagnose.told import Told, shares

CLEAR = 2.5  # standard errors by which a bin's share must have moved at the least, to count toward an effect


class Rows(NamedTuple):
    """Rows that are being summarised."""

    frame: pl.DataFrame
    places: np.ndarray  # of each row's window, from 0
    windows: int
    slots: dict[str, np.ndarray]  # each row's bin, for the columns that have been summed so far

    def cells(self, name: str, dtype: Any) -> pl.Series:
        """A column that these rows lack is empty."""
        cells = self.frame.get_column(name, default=None)
        if cells is None or not cells.count():
            return pl.repeat(None, len(self.frame), dtype=dtype, eager=True)
        return cells.alias("")

    def counts(self, slots: np.ndarray, width: int) -> np.ndarray:
        return np.bincount(self.places * width + slots, minlength=self.windows * width).reshape(-1, width)


class Column:
    """A frozen way of turning rows into sums, and of comparing two sets of sums. Those may have axes in front."""

    def sums(self, rows: Rows) -> np.ndarray:
        """(windows, width). They add up over rows."""
        raise NotImplementedError

    def codes(self, rows: Rows) -> np.ndarray:
        """Each row's bin, for a column in which a segment may be looked for."""
        raise NotImplementedError

    def quotes(self) -> Any:
        """What it has noted of the rows that it has summed, only to quote in a description."""

    def quote(self, quotes: Any) -> None:
        """Take the `quotes` of a copy that has summed later rows."""

    def size(self, sums: np.ndarray) -> np.ndarray:
        """The rows behind `sums`."""
        return self.counts(sums).sum(axis=-1)

    def counts(self, sums: np.ndarray) -> np.ndarray:
        """The rows in each bin. The last bin is of missing values."""
        return sums

    def distance(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """About standard normal if the rows of `after` are like those of `before`, however many they are."""
        return standardized(*chi_square(self.counts(after), self.counts(before)))

    def effect(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The size of the difference, from 0 to 1."""
        raise NotImplementedError

    def evidence(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Highest for the right one among the ways of splitting some windows in two."""
        first, second = self.size(before), self.size(after)
        return self.effect(before, after) ** 2 * first * second / (first + second)

    def describe(self, before: np.ndarray, after: np.ndarray) -> Told:
        raise NotImplementedError

    def distribution(self, before: np.ndarray, after: np.ndarray) -> dict[str, tuple[float, float]]:
        """A few named bins, with their shares on each side."""
        return {}


def proportions(counts: np.ndarray) -> np.ndarray:
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)


def gains_in_errors(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How much each bin's share has grown. The root of a count has the same variance however small the count is."""
    first, second = (np.maximum(side.sum(axis=-1, keepdims=True), 1) for side in (before, after))
    return 2 * (np.sqrt(after / second) - np.sqrt(before / first)) / np.sqrt(1 / first + 1 / second)


def clear_gains(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How much each bin's share has grown, or 0 where chance explains that. The more bins, the further chance goes."""
    clear = np.abs(gains_in_errors(before, after)) > max(CLEAR, np.sqrt(2 * np.log(before.shape[-1])))
    return np.where(clear, proportions(after) - proportions(before), 0)


def total_variation(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Over the bins that have clearly moved. With many small bins, chance alone would make the plain sum large."""
    gains = clear_gains(before, after)
    return np.maximum(gains.clip(min=0).sum(axis=-1), -gains.clip(max=0).sum(axis=-1))


def emptied(before: np.ndarray, after: np.ndarray, others: float, word: str = "missing") -> Told | None:
    """The change in the share of missing values, if that is more than the `others` have moved among themselves."""
    first, second = proportions(before)[-1], proportions(after)[-1]
    if first == second or abs(second - first) < others * (1 - max(first, second)):
        return None
    return shares(word, first, second)._replace(urgent=bool(second > 2 * first))
