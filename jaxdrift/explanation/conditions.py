"""The conditions that a segment may be made of: values of categories, ranges of numbers, and empties."""

from typing import NamedTuple

import numpy as np
import polars as pl

SHARES = [0.05, *np.arange(1, 10) / 10, 0.95]  # of the rows, below each edge of a number's ranges
FEW_VALUES = 12  # a column of numbers with no more also has a condition for each
MOST_CATEGORIES = 200  # the commonest of a column
EMPTY = -1  # as a code


class Condition(NamedTuple):
    """The rows whose code in `column` is from `low` to `high`."""

    column: int
    low: int
    high: int
    text: str

    def implies(self, other: "Condition") -> bool:
        return self.column == other.column and other.low <= self.low and self.high <= other.high


def together(conditions: list[Condition]) -> str:
    """The text of a segment, without any condition that a narrower one makes needless."""
    needed = [each for each in conditions if not any(own != each and own.implies(each) for own in conditions)]
    return " & ".join(each.text for each in needed)


def number_text(value: float) -> str:
    return f"{value:.15g}"


def rounded_edges(edges: np.ndarray) -> np.ndarray:
    """With the fewest digits, from three on, that keep them well apart."""
    gap = np.diff(edges).min(initial=np.inf)
    for digits in range(3, 16):
        rounded = np.array([float(f"{edge:.{digits}g}") for edge in edges])
        if np.abs(rounded - edges).max(initial=0) <= gap / 10:
            return rounded
    return edges


def ranges(column: int, name: str, edges: dict[int, str], last: int) -> list[Condition]:
    """`edges` gives the upper edge of some codes, which run from 0 to `last`."""
    below = [Condition(column, 0, code, f"{name}<={edge}") for code, edge in edges.items()]
    return below + [Condition(column, code + 1, last, f"{name}>{edge}") for code, edge in edges.items()]


def _of_numbers(column: int, name: str, values: np.ndarray) -> tuple[np.ndarray, list[Condition]]:
    sample = values[:: max(1, len(values) // 100_000) | 1]
    sample = sample[np.isfinite(sample)]
    edges = np.unique(sample)
    conditions = []
    if len(edges) <= FEW_VALUES and np.isin(values[~np.isnan(values)], edges).all():
        conditions = [
            Condition(column, code, code, f"{name}={number_text(edge)}") for code, edge in enumerate(edges)
        ]
        inner = range(1, len(edges) - 2)  # the others would repeat a value, or take in all but one
    else:
        edges = np.unique(np.quantile(sample, SHARES, method="lower")) if len(sample) else edges
        edges = edges if (edges % 1 == 0).all() else rounded_edges(edges)
        inner = range(len(edges))
    codes = np.where(np.isnan(values), EMPTY, edges.searchsorted(values))
    return codes, conditions + ranges(
        column, name, {code: number_text(edges[code]) for code in inner}, len(edges)
    )


def _of_categories(column: int, name: str, cells: pl.Series) -> tuple[np.ndarray, list[Condition]]:
    counts = cells.drop_nulls().alias("name").value_counts().sort("count", "name", descending=[True, False])
    names = counts["name"].head(MOST_CATEGORIES).to_list()
    codes = cells.cast(pl.Enum(names), strict=False).to_physical().cast(pl.Int16).fill_null(len(names))
    conditions = [Condition(column, code, code, f"{name}={each}") for code, each in enumerate(names)]
    return np.where(cells.is_null(), EMPTY, codes), conditions


def coded(frame: pl.DataFrame) -> tuple[np.ndarray, list[Condition]]:
    """The codes (rows, columns) of a frame of numbers and text, and the conditions on them."""
    codes = np.empty(frame.shape, np.int16)
    conditions = []
    for column, cells in enumerate(frame.get_columns()):
        if cells.dtype == pl.String:
            codes[:, column], own = _of_categories(column, cells.name, cells.alias(""))
        else:
            codes[:, column], own = _of_numbers(column, cells.name, cells.to_numpy())
        empty = [Condition(column, EMPTY, EMPTY, f"{cells.name}=(empty)")] * bool(
            (codes[:, column] == EMPTY).any()
        )
        conditions += own + empty
    return codes, conditions
