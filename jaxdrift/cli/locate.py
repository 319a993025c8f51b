"""jaxdrift locate"""

import dataclasses
import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import polars as pl
import typer

from jaxdrift.cli import options as shared
from jaxdrift.cli.inputs import print_notes
from jaxdrift.cli.output import listed, notify, put, write
from jaxdrift.detectors.catalogue import ESTIMATORS
from jaxdrift.inference.compare import STOP_AFTER, as_features, check_reachable
from jaxdrift.inference.dependence import dependence_note
from jaxdrift.inference.locate import MARGIN
from jaxdrift.inference.locate import locate as find
from jaxdrift.inference.segment import segment
from jaxdrift.tables.folders import open_table
from jaxdrift.tables.inputs import in_file
from jaxdrift.tables.options import Options

FEW_ROWS = 20  # too few for a tree to split, and for the usual margin to leave much to search
_ALL = Annotated[
    bool, typer.Option("--all", help="Find every change of level or trend, allowing for dependence.")
]


@shared.option_group("more", {"every": _ALL, "block_length": shared.BlockLength}, dict)
@shared.reads_tables
def locate(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A table whose rows are in time order, or have times.")
    ],
    reading: Options,
    more: dict[str, Any],
    estimator: shared.EstimatorName = None,
    settings: shared.Settings = None,
    permutations: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="The most for the p-value. [default: 199, or enough for the level]"
        ),
    ] = None,
    level: shared.Level = 0.05,
    form: shared.Format = "table",
    seed: shared.Seed = None,
    fail_on_drift: shared.FailOnDrift = False,
) -> None:
    """Find when a table changed."""
    block_length = shared.block_length_of(more["block_length"])
    if more["every"] and (estimator or settings or permutations or block_length not in (None, "auto")):
        raise ValueError(
            "--all has its own model of the rows, so it takes no --estimator, --set, --permutations or blocks"
        )
    permutations = permutations or max(199, 2 * check_reachable(level, None) + 1)
    check_reachable(level, permutations)
    frame, times = _read(file, reading)
    if more["every"]:
        changed = _print_all(file, frame, times, level, seed or 0, form)
    else:
        window = as_features(frame)
        default = "moment-trees" if window.size <= 100_000 else "random-projection-binning"
        few = len(window) < FEW_ROWS
        default = "mmd" if few else default
        chosen = shared.configured(shared.named("--estimator", estimator or default, ESTIMATORS), settings)
        _explain_length(file, len(window), level)
        if note := dependence_note(window, None, block_length):
            notify(f"{note}, or --all", "warning")
        found = in_file(
            file,
            find,
            window,
            chosen,
            permutations,
            seed or 0,
            margin=2 if few else MARGIN,
            stop_after=STOP_AFTER,
            block_length=block_length,
        )
        changed = _print_one(int(found.index), float(found.pvalue), times, level, form)
    if fail_on_drift and changed:
        raise typer.Exit(1)


def _read(file: Path, reading: Options) -> tuple[pl.DataFrame, pl.Series | None]:
    """The columns and the times, in order."""
    source = open_table([file], dataclasses.replace(reading, use="table"))
    table = source.whole()
    print_notes(file, source.notes)
    frame = table.frame
    if table.time and (np.diff(table.clock()) < 0).any():
        notify(f"{file}: its rows are out of order, and are sorted by time")
        frame = frame[np.argsort(table.clock(), kind="stable")]
    if any(frame.get_column(key).alias("").n_unique() > 1 for key in table.keys):
        notify(
            f"{file}: all its streams are taken as one table, with {listed(table.keys)} among the features",
            "warning",
        )
    names = [name for name in frame.columns if name != table.time]
    if not names:
        raise ValueError(f"{file}: it has no column besides its time")
    return frame[names], frame.get_column(table.time).alias("time") if table.time else None


def _explain_length(file: Path, rows: int, level: float) -> None:
    """However large a change is, its p-value is at least the chance that those rows fall at an end."""
    if rows < 2 * MARGIN:
        raise ValueError(f"{file}: {rows} rows are too short to locate a change; it takes {2 * MARGIN}")
    nearest = next((run for run in range(2, rows // 2 + 1) if level * math.comb(rows, run) >= 2), None)
    if nearest is None:
        notify(f"{rows} rows are too short for any change to reach the level {level:g}", "warning")
    elif nearest == 2 and rows < FEW_ROWS:
        notify(
            f"{rows} rows allow no small p-value: 2 rows at an end get at least {2 / math.comb(rows, 2):.2g}"
        )
    elif nearest > 2:
        notify(
            f"{rows} rows are too short for a change under {nearest} rows from an end to reach the level {level:g}"
        )


def _print_one(index: int, pvalue: float, times: pl.Series | None, level: float, form: str) -> bool:
    changed, time = pvalue <= level, {} if times is None else {"time": times[index : index + 1]}
    if form == "table":
        place = f"row {index}" + (f", time {time['time'][0]}" if time else "")
        verdict = "The table changes at" if changed else "No change found; the likeliest place is"
        put(f"{verdict} {place} (p = {pvalue:.3g}; rows count from 0).\n")
    else:
        write(pl.DataFrame({"index": [index], **time, "pvalue": [pvalue], "changed": [changed]}), form)
    return changed


def _print_all(
    file: Path, frame: pl.DataFrame, times: pl.Series | None, level: float, seed: int, form: str
) -> bool:
    # One column's gaps are skipped; in a table they are filled in and marked, so that no row is lost.
    series = frame.to_numpy() if frame.dtypes == [pl.Float64] else as_features(frame)
    indices = in_file(file, segment, series, level, seed=seed).indices
    found = pl.DataFrame({"index": indices} | ({} if times is None else {"time": times.gather(indices)}))
    if form == "table":
        put(f"{len(found)} change(s), at level {level:g}; each index is the first row after one, from 0.\n")
    write(found, form)
    return len(found) > 0
