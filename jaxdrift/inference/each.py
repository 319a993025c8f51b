"""The changes of each series in a table, such as a history of benchmarks by commit."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxdrift.inference.candidates import SHORTEST
from jaxdrift.inference.pruning import level_of
from jaxdrift.inference.segment import segment

_LABEL = re.compile(
    r"(?i)(.*[\W_])?(commit|sha|hash|rev|revision|version|build|tag|release)([\W_](id|sha|hash))?"
)


def is_label(name: str) -> bool:
    return bool(_LABEL.fullmatch(name))


def label_column(frame: pl.DataFrame, texts: Sequence[str], time: str | None) -> str | None:
    """Which of the columns `texts` names the steps, as a commit does, and not the series."""
    if named := [name for name in texts if is_label(name)]:
        return named[0]
    counts = {name: frame.get_column(name).alias("").n_unique() for name in texts}
    most = max(texts, key=counts.__getitem__, default=None)
    if most is None or time is None:
        return most if most is not None and (len(texts) > 1 or counts[most] == len(frame)) else None
    pairs = pl.DataFrame(
        [frame.get_column(most).alias("label"), frame.get_column(time).alias("time")]
    ).unique()
    return most if counts[most] > 1 and pairs["time"].is_unique().all() else None


def changes_of_each(
    keys: list[pl.Series],
    values: list[pl.Series],
    marks: dict[str, pl.Series],
    level: float,
    seed: int,
    min_change: float,
) -> tuple[pl.DataFrame, list[str]]:
    """A row for each change, and the names of the series that are too short. The table's rows are in time order.

    There is a series for each column of `values` and each combination of `keys`. `marks` are shown at each change,
    and changes at the same mark stand together.
    """
    cells = [key.cast(pl.String).fill_null("").alias(str(number)) for number, key in enumerate(keys)]
    groups: list[tuple[Sequence[str], np.ndarray]] = [((), np.arange(len(values[0])))]
    if keys:
        listed = (
            pl.DataFrame(cells)
            .with_row_index("row")
            .group_by(pl.exclude("row"), maintain_order=True)
            .agg("row")
        )
        groups = [(names, np.array(rows)) for *names, rows in listed.iter_rows()]
    series = [
        (
            "/".join([*names, *([column.name] if len(values) > 1 or not keys else [])]),
            rows,
            column.to_numpy()[rows],
        )
        for (names, rows), column in itertools.product(groups, values)
    ]
    padded = np.full((len(series), max(len(rows) for _, rows in groups), 1), np.nan)
    for lane, (_, rows, numbers) in enumerate(series):
        padded[lane, : len(rows), 0] = numbers
    found = segment(padded, level, seed=seed, min_change=min_change).indices

    changes: list[tuple[str, int, int, float, float]] = []
    for (name, rows, numbers), indices in zip(series, found, strict=True):
        if len(indices):
            levels = [level_of(part[None, np.isfinite(part)])[0] for part in np.split(numbers, indices)]
            changes += zip(
                itertools.repeat(name), indices.tolist(), rows[indices].tolist(), levels, levels[1:]
            )
    schema = {
        "name": pl.String,
        "index": pl.Int64,
        "row": pl.Int64,
        "before": pl.Float64,
        "after": pl.Float64,
    }
    frame = pl.DataFrame(changes, schema, orient="row")
    before, after = pl.col("before"), pl.col("after")
    frame = frame.with_columns(
        *(mark.gather(frame["row"]).alias(name) for name, mark in marks.items()),
        percent=pl.when(before != 0).then(100 * (after - before) / before.abs()),
    )
    order = pl.col("time" if "time" in marks else "index")
    if list(marks) == ["label"]:  # a series that began later has other indices
        order = pl.col("label").replace_strict(
            {text: n for n, text in enumerate(marks["label"].unique(maintain_order=True))}, default=None
        )
    frame = frame.sort(order, -pl.col("percent").abs(), maintain_order=True)
    short = [name for name, _, numbers in series if np.isfinite(numbers).sum() < 2 * SHORTEST]
    return frame.select("name", "index", *marks, "before", "after", "percent"), short
