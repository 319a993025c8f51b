"""From the rows of a model's reference to its frozen bins. They do not depend on the order of those rows."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from jaxdrift.models.log import LogColumn
from jaxdrift.models.metrics.categories import Categories
from jaxdrift.models.metrics.column import Column, Rows
from jaxdrift.models.metrics.joint import JOINT, Joint
from jaxdrift.models.metrics.numbers import Numbers
from jaxdrift.models.metrics.text import Text
from jaxdrift.models.metrics.vectors import Vectors, projected
from jaxdrift.models.summary import WINDOW, WINDOW_TIME, Grouping, Summary

DISTINCT = 0.5  # the share of cells that differ, in a column of sentences that is text and not categories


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


def fit_reference(frame: pl.DataFrame, columns: Iterable[LogColumn]) -> tuple[dict[str, Column], Summary]:
    """A stream for each of the `columns` that `frame` has values in, and the summary of `frame` by them."""
    windows = frame.get_column(WINDOW).alias("")
    grouping = Grouping.of(windows.to_numpy(), frame.get_column(WINDOW_TIME).to_numpy())
    window_rows = float(np.median(np.bincount(grouping.places)))
    rows = Rows(frame, grouping.places, len(grouping.windows), {})
    reference: dict[str, Column] = {}
    sums = {}
    features = {}
    for column in columns:
        cells = rows.cells(column.name, pl.Null)
        if cells.count() and (metric := _fitted(column, cells, windows, window_rows)):
            reference[column.name] = metric
            sums[column.name] = metric.sums(rows)
            if column.feature and column.name in rows.slots:
                features[column.name] = metric.counts(sums[column.name].sum(axis=0))
    if joint := Joint.fit(features):
        reference[JOINT] = joint
        sums[JOINT] = joint.sums(rows)
    return reference, Summary(grouping.windows, grouping.times, sums)
