"""jaxdrift compare"""

import math
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import polars as pl
import typer

from jaxdrift.cli import options as shared
from jaxdrift.cli.output import listed, notify, put, write
from jaxdrift.detectors.catalogue import ESTIMATORS
from jaxdrift.inference.compare import compare as compare_frames
from jaxdrift.tables.options import Options
from jaxdrift.tables.reader import Source
from jaxdrift.tables.schema import Table


@shared.reads_tables
def compare(
    reference: Annotated[Path, typer.Argument(metavar="REFERENCE", help="The table to compare against.")],
    current: Annotated[Path, typer.Argument(metavar="CURRENT", help="The table that may differ.")],
    reading: Options,
    estimator: shared.EstimatorName = None,
    settings: shared.Settings = None,
    permutations: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="[default: from 999 to 9999, by the number of columns]"),
    ] = None,
    level: shared.Level = 0.05,
    method: Annotated[
        Literal["bh", "by", "holm", "bonferroni"], typer.Option(help="How to correct the columns' p-values.")
    ] = "bh",
    max_rows: Annotated[
        int, typer.Option(min=2, metavar="ROWS", help="Use a random sample of a longer table.")
    ] = 50_000,
    form: shared.Format = "table",
    seed: shared.Seed = None,
    fail_on_drift: shared.FailOnDrift = False,
) -> None:
    """Test whether two tables differ, and in which columns."""
    chosen = (
        shared.configured(shared.named("--estimator", estimator or "mmd", ESTIMATORS), settings)
        if estimator or settings
        else None
    )
    paths = reference, current
    frames = _aligned(paths, [read_whole(path, reading) for path in paths])
    for side, path in enumerate(paths):
        if len(frames[side]) > max_rows:
            notify(
                f"{path}: a random {max_rows:,} of its {len(frames[side]):,} rows are used; see --max-rows"
            )
            frames[side] = frames[side][
                np.sort(
                    np.random.default_rng([seed or 0, side]).choice(
                        len(frames[side]), max_rows, replace=False
                    )
                )
            ]

    count = frames[0].width
    factor = count * (sum(1 / i for i in range(1, count + 1)) if method == "by" else 1)
    needed = math.ceil(factor / max(level, 1e-9)) - 1
    permutations = permutations or min(max(999, 2 * needed + 1), 9999)
    if permutations < needed:
        notify(
            f"{permutations:,} permutations are too few ever to flag one column among {count:,} by "
            f"itself; that takes --permutations {needed}",
            "warning",
        )
    pvalue, columns = compare_frames(frames[0], frames[1], chosen, permutations, method, seed or 0)
    columns = columns.insert_column(1, (columns["adjusted"] <= level).alias("changed"))

    differ = pvalue <= level
    verdict = (
        f"{'The tables differ' if differ else 'No difference found'} "
        f"(p = {pvalue:.3g}; {len(frames[0]):,} and {len(frames[1]):,} rows). "
        f"{columns['changed'].sum()} of {count} column(s) changed, at level {level:g} after the {method} correction."
    )
    if form == "table":
        put(verdict + "\n\n")
        unused = ["empty_before", "empty_after"] * (
            not any(side.null_count().max_horizontal()[0] for side in frames)
        )
        write(
            columns.with_columns(pl.col("changed").replace_strict({True: "yes", False: "no"})).drop(unused),
            form,
        )
    else:
        notify(verdict, None)
        write(columns.with_columns(joint_pvalue=pvalue), form)
    if fail_on_drift and differ:
        raise typer.Exit(1)


def read_whole(path: Path, reading: Options) -> Table:
    table = Source(path, reading).whole()
    for note in table.notes:
        notify(f"{path}: {note}")
    return table


def _aligned(paths: tuple[Path, Path], tables: list[Table]) -> list[pl.DataFrame]:
    """The columns that both tables have, but for their time."""
    times = {table.time for table in tables} - {None}
    if times:
        notify(f"the time column {listed(sorted(map(str, times)))} is not compared; see --time")
    names = [name for name in tables[0].frame.columns if name in tables[1].frame.schema and name not in times]
    for path, table in zip(paths, tables, strict=True):
        alone = [name for name in table.frame.columns if name not in names and name not in times]
        if alone:
            notify(f"only {path} has the column(s) {listed(alone)}, which are not compared", "warning")
    if not names:
        raise ValueError(f"{paths[0]} and {paths[1]} have no column in common")
    frames = [table.frame[names] for table in tables]
    for name in names:
        texts = [frame[name].dtype == pl.String for frame in frames]
        if texts[0] != texts[1]:
            numeric = texts.index(False)
            if frames[numeric][name].count():
                raise ValueError(
                    f"column {name!r} holds numbers in {paths[numeric]} and text in {paths[1 - numeric]}; "
                    "choose the columns with --value"
                )
            frames[numeric] = frames[numeric].with_columns(frames[numeric][name].cast(pl.String))
    return frames
