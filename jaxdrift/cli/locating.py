"""What `locate` finds and prints: the likeliest change, all changes, or those of each series."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.cli.inputs import print_notes
from jaxdrift.cli.output import listed, notify, put, write
from jaxdrift.cli.settings import configured, named
from jaxdrift.detectors.catalogue import ESTIMATORS
from jaxdrift.inference.compare import STOP_AFTER, as_features
from jaxdrift.inference.dependence import dependence_note
from jaxdrift.inference.each import changes_of_each, is_label, label_column
from jaxdrift.inference.locate import MARGIN
from jaxdrift.inference.locate import locate as find
from jaxdrift.inference.segment import segment
from jaxdrift.tables.folders import open_table
from jaxdrift.tables.inputs import in_file
from jaxdrift.tables.options import Options
from jaxdrift.tables.table import Table

FEW_ROWS = 20  # too few for a tree to split, and for the usual margin to leave much to search


def _in_order(file: Path, reading: Options) -> Table:
    source = open_table([file], dataclasses.replace(reading, use="table"))
    table = source.whole()
    print_notes(file, source.notes)
    if not table.time or (np.diff(table.clock()) >= 0).all():
        return table
    notify(f"{file}: its rows are out of order, and are sorted by time")
    return dataclasses.replace(table, frame=table.frame[np.argsort(table.clock(), kind="stable")])


def _read(file: Path, reading: Options) -> tuple[pl.DataFrame, pl.Series | None]:
    """The columns and the times, in order."""
    table = _in_order(file, reading)
    frame = table.frame
    if any(frame.get_column(key).alias("").n_unique() > 1 for key in table.keys):
        notify(
            f"{file}: all its streams are taken as one table, with {listed(table.keys)} among the features; "
            "--each takes them one by one",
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


def print_all(file: Path, reading: Options, level: float, seed: int, min_change: float, form: str) -> bool:
    frame, times = _read(file, reading)
    # One column's gaps are skipped; in a table they are filled in and marked, so that no row is lost.
    as_given = frame.dtypes == [pl.Float64] or min_change > 0
    if as_given and set(frame.dtypes) != {pl.Float64}:
        raise ValueError(
            f"{file}: --min-change needs columns of numbers alone; choose them with --value, or use --each"
        )
    series = frame.to_numpy() if as_given else as_features(frame)
    indices = in_file(file, segment, series, level, seed=seed, min_change=min_change).indices
    found = pl.DataFrame({"index": indices} | ({} if times is None else {"time": times.gather(indices)}))
    if form == "table":
        put(f"{len(found)} change(s), at level {level:g}; each index is the first row after one, from 0.\n")
    write(found, form)
    return len(found) > 0


def print_each(
    file: Path, reading: Options, label: str | None, level: float, seed: int, min_change: float, form: str
) -> bool:
    # A table of samples leaves out text that never repeats, as a commit's does, unless it is asked for.
    asked = (
        (label,)
        if label
        else tuple(filter(is_label, open_table([file], dataclasses.replace(reading, use="table")).names))
    )
    asked = tuple(
        name
        for name in asked
        if name not in (reading.time, *reading.stream, *reading.exclude, *reading.value)
    )
    table = _in_order(file, dataclasses.replace(reading, category=reading.category + asked))
    if not table.numbers:
        raise ValueError(f"{file}: it has no column of numbers")
    texts = [name for name in table.keys + table.texts if name not in reading.stream]
    label = label or label_column(table.frame, texts, table.time)
    varied = [name for name in texts if table.frame[name].n_unique() > 1]
    keys = list(reading.stream) or [name for name in varied if name != label and name not in asked]
    if keys and not reading.stream:
        notify(f"{file}: there is a series for each {listed(keys)}; --stream and --label choose otherwise")
    column = table.frame.get_column
    marks = {mark: column(name) for mark, name in (("time", table.time), ("label", label)) if name}
    found, short = changes_of_each(
        list(map(column, keys)), list(map(column, table.numbers)), marks, level, seed, min_change
    )
    if short:
        notify(f"{file}: too short to search: {listed(short)}", "warning")
    if form == "table":
        put(
            f"{len(found)} change(s), at level {level:g} for each series; index is the first row after a change.\n"
        )
    write(found, form)
    return len(found) > 0


def print_likeliest(
    file: Path,
    reading: Options,
    estimator: str | None,
    settings: list[str] | None,
    permutations: int,
    block_length: Any,
    level: float,
    seed: int,
    form: str,
) -> bool:
    frame, times = _read(file, reading)
    window = as_features(frame)
    default = "moment-trees" if window.size <= 100_000 else "random-projection-binning"
    few = len(window) < FEW_ROWS
    default = "mmd" if few else default
    chosen = configured(named("--estimator", estimator or default, ESTIMATORS), settings)
    _explain_length(file, len(window), level)
    if note := dependence_note(window, None, block_length):
        notify(f"{note}, or --all", "warning")
    found = in_file(
        file,
        find,
        window,
        chosen,
        permutations,
        seed,
        margin=2 if few else MARGIN,
        stop_after=STOP_AFTER,
        block_length=block_length,
    )
    return _print_one(int(found.index), float(found.pvalue), times, level, form)
