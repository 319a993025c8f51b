"""From the rows of a model's reference to its frozen bins. A large window gives a sample of its rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift.models.columns.categories import Categories
from jaxdrift.models.columns.joint import JOINT, Joint
from jaxdrift.models.columns.kind import Column, Rows
from jaxdrift.models.columns.numbers import Numbers
from jaxdrift.models.columns.text import Text
from jaxdrift.models.columns.vectors import Vectors, projected
from jaxdrift.models.diagnose.sample import foremost
from jaxdrift.models.read.log import LogColumn
from jaxdrift.models.summary import ROW, WINDOW, WINDOW_TIME, Grouping, Summary

DISTINCT = 0.5  # the share of cells that differ, in a column of sentences that is text and not categories


FITTED_ROWS = 2000  # of each window. With 84 windows, a bin's edge is then within 0.2% of its quantile.
SEARCHED = 60  # features among which a segment is looked for


class Frozen(NamedTuple):
    """What a model's reference has settled."""

    metrics: dict[str, Column]
    searched: list[str]  # the features that the sample has bins for
    span: list[int]  # the reference's first window, and the first after it


def is_fitted(numbers: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """Which of a reference's rows its bins are fitted to. The choice from several choices is the choice from all."""
    return foremost(numbers, windows, lambda _: FITTED_ROWS)


def fitted_rows(frame: pl.DataFrame) -> pl.DataFrame:
    chosen = is_fitted(frame.get_column(ROW).fill_null(-1).to_numpy(), frame.get_column(WINDOW).to_numpy())
    return frame if chosen.all() else frame.filter(pl.Series(chosen))


def score_quantiles(scores: np.ndarray) -> np.ndarray:
    """The percentiles from 0 to 100, or none if there is no score."""
    ordered = np.sort(scores[np.isfinite(scores)])
    return (
        ordered[np.floor(np.arange(101) / 100 * (len(ordered) - 1)).astype(int)] if len(ordered) else ordered
    )


def _fitted(column: LogColumn, cells: pl.Series, windows: pl.Series, window_rows: float) -> Column | None:
    """None if the column is empty."""
    if column.kind == "number":
        values = cells.to_numpy()
        return Numbers.fit(column.name, values, window_rows) if np.isfinite(values).any() else None
    if column.kind == "vector":
        values = projected(cells)
        return (
            Vectors.fit(column.name, values, window_rows) if np.isfinite(values).any(axis=1).all() else None
        )
    if column.kind == "text" or (
        cells.n_unique() > DISTINCT * cells.count() and cells.str.contains(r"\S \S").sum() > cells.count() / 2
    ):
        return Text.fit(column.name, cells, window_rows)
    return Categories.fit(column.name, cells, windows)


def fit_reference(frame: pl.DataFrame, columns: Iterable[LogColumn]) -> tuple[Frozen, Summary]:
    """A stream for each of the `columns` that `frame` has values in, and the summary of `frame` by them."""
    windows = frame.get_column(WINDOW).alias("")
    grouping = Grouping.of(windows.to_numpy(), frame.get_column(WINDOW_TIME).to_numpy())
    window_rows = float(np.median(np.bincount(grouping.places)))
    rows = Rows(frame, grouping.places, len(grouping.windows), {})
    reference: dict[str, Column] = {}
    sums = {}
    features = {}
    searched = []
    for column in columns:
        cells = rows.cells(column.name, pl.Null)
        if cells.count() and (metric := _fitted(column, cells, windows, window_rows)):
            reference[column.name] = metric
            sums[column.name] = metric.sums(rows)
            if column.feature and isinstance(metric, Numbers | Categories):
                searched.append(column.name)
            if column.feature and column.name in rows.slots:
                features[column.name] = metric.counts(sums[column.name].sum(axis=0))
    if joint := Joint.fit(features):
        reference[JOINT] = joint
        sums[JOINT] = joint.sums(rows)
    span = [int(grouping.windows[0]), int(grouping.windows[-1]) + 1]
    return Frozen(reference, searched[:SEARCHED], span), Summary(grouping.windows, grouping.times, sums)
