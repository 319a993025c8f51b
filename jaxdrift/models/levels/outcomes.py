"""Frames of predictions and labels as each model's arrays."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from jaxdrift.models.clock import run_starts
from jaxdrift.models.levels.level import Outcomes
from jaxdrift.models.read.labels import class_of, is_known, is_right


def decided(rows: pl.DataFrame, from_score: bool) -> pl.DataFrame:
    """`rows` with the prediction as it came in `raw`. A probability `from_score` predicts 1 if over a half."""
    number = pl.col("number")
    rounded = pl.when(number.is_between(0, 1)).then((number > 0.5).cast(pl.Float64)).otherwise(number)
    return rows.with_columns(raw=number, number=rounded if from_score else number)


def by_model(rows: pl.DataFrame, from_score: bool) -> Iterator[tuple[int, Outcomes, list[str]]]:
    """Each model's outcomes, and the names of the classes that they number.

    `rows` have the columns of `Joiner.predictions`, and `new` and `labelled` as in `Outcomes`.
    """
    if not rows["model"].is_sorted():
        rows = rows.sort("model", maintain_order=True)
    rows = decided(rows, from_score)
    classes = rows.select(predicted=class_of(), label=class_of("_label"))
    names = pl.concat(classes.get_columns()).drop_nulls().unique().sort().to_list()
    columns = rows.select(
        pl.col("row_number").fill_null(-1),
        "window",
        "time",
        "new",
        predicted=pl.col("new") & is_known(),
        labelled=pl.col("labelled").cast(pl.Int8),
        wrong=~is_right(),
        prediction="raw",
        label="number_label",
        score="score",
    )
    codes = classes.select(pl.all().cast(pl.Enum(names)).to_physical().cast(pl.Int32).fill_null(-1))
    arrays = [column.to_numpy() for column in (*columns, *codes)]
    models = rows["model"].to_numpy()
    starts = run_starts(models)
    for first, last in zip(starts, np.append(starts[1:], len(models)), strict=False):
        yield int(models[first]), Outcomes(*(array[first:last] for array in arrays)), names
