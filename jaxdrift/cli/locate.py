"""jaxdrift locate"""

import dataclasses
from pathlib import Path
from typing import Annotated

import numpy as np
import polars as pl
import typer

from jaxdrift.cli import options as shared
from jaxdrift.cli.inputs import in_file, print_notes
from jaxdrift.cli.output import listed, notify, put, write
from jaxdrift.detectors.catalogue import ESTIMATORS
from jaxdrift.inference.compare import as_features, check_reachable
from jaxdrift.inference.locate import locate as find
from jaxdrift.tables.folders import open_table
from jaxdrift.tables.options import Options


@shared.reads_tables
def locate(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A table whose rows are in time order, or have times.")
    ],
    reading: Options,
    estimator: shared.EstimatorName = None,
    settings: shared.Settings = None,
    permutations: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="For the p-value. [default: 199, or enough for the level]"),
    ] = None,
    level: shared.Level = 0.05,
    form: shared.Format = "table",
    seed: shared.Seed = None,
    fail_on_drift: shared.FailOnDrift = False,
) -> None:
    """Find when a table changed."""
    permutations = permutations or max(199, 2 * check_reachable(level, None) + 1)
    check_reachable(level, permutations)
    source = open_table([file], dataclasses.replace(reading, use="table"))
    table = source.whole()
    print_notes(file, source.notes)
    frame = table.frame
    if table.time and (np.diff(table.clock()) < 0).any():
        notify(f"{file}: its rows are out of order, and are sorted by time")
        frame = frame[np.argsort(table.clock(), kind="stable")]
    if any(frame[key].n_unique() > 1 for key in table.keys):
        notify(
            f"{file}: all its streams are taken as one table, with {listed(table.keys)} among the features",
            "warning",
        )
    names = [name for name in frame.columns if name != table.time]
    if not names:
        raise ValueError(f"{file}: it has no column besides its time")
    window = as_features(frame[names])
    default = "moment-trees" if window.size <= 100_000 else "random-projection-binning"
    chosen = shared.configured(shared.named("--estimator", estimator or default, ESTIMATORS), settings)
    found = in_file(
        str(file),
        find,
        window,
        chosen,
        permutations,
        seed or 0,
    )

    index, changed = int(found.index), bool(found.pvalue <= level)
    time = {"time": frame[table.time][index : index + 1]} if table.time else {}
    if form == "table":
        place = f"row {index}" + (f", time {time['time'][0]}" if time else "")
        put(
            f"{'The table changes at' if changed else 'No change found; the likeliest place is'} {place} "
            f"(p = {found.pvalue:.3g}; rows count from 0).\n"
        )
    else:
        write(
            pl.DataFrame({"index": [index], **time, "pvalue": [float(found.pvalue)], "changed": [changed]}),
            form,
        )
    if fail_on_drift and changed:
        raise typer.Exit(1)
