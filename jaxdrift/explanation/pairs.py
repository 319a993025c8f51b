"""Two tables, read so that the columns which both have can be compared."""

import dataclasses
import math
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.tables.cells.kinds import as_text
from jaxdrift.tables.cells.numbers import look_numeric
from jaxdrift.tables.options import Options
from jaxdrift.tables.reader import Source
from jaxdrift.tables.roles.infer import RISES, some
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.sources import source_of


def read_pair(
    first: Any,
    second: Any,
    options: Options,
    notes: list[str],
    most_columns: float = math.inf,
    names: tuple[str, str] = ("before", "after"),
) -> list[pl.DataFrame]:
    """`names` stand for frames in notes and errors. The columns that `options` requires are never left out."""
    options = dataclasses.replace(options, use="table")
    kept = {name for _, name in options.required}
    one = source_of(names[0], first, options, Known(watched=kept))
    if (width := len(one.schema.roles.values + one.schema.roles.categories)) > most_columns:
        raise ValueError(
            f"{one.path} has {width:,} columns, and the limit is {most_columns}; leave some out with exclude"
        )
    stored = {"counters": [], "left_out": {}, "units": one.schema.units}
    return _aligned([one, source_of(names[1], second, options, Known(stored, watched=kept))], notes)


def _aligned(sources: list[Source], notes: list[str]) -> list[pl.DataFrame]:
    """The columns that both tables have, in order of time if they have one."""
    for own, other in (sources, sources[::-1]):  # a metric that rises in one table alone has changed
        for name in other.schema.roles.values:
            if own.schema.roles.left_out.get(name) == RISES:
                own.schema.roles.values.append(name)
                notes.append(f"{name!r} only rises in {own.path}, but is compared")
    tables = [source.whole() for source in sources]
    notes += [f"{source.path}: {note}" for source in sources for note in source.notes]
    times = {table.time for table in tables} - {None}
    if times:
        notes.append(f"the time column {some(sorted(map(repr, times)))} is not compared; see --time")
    frames = [
        table.frame[np.argsort(table.clock(), kind="stable")] if table.time else table.frame
        for table in tables
    ]
    if renamed := _in_other_case(*(frame.columns for frame in frames)):
        frames[1] = frames[1].rename(renamed)
        notes.append(f"the column(s) {some(map(repr, renamed))} are matched without regard to letter case")
    names = [name for name in frames[0].columns if name in frames[1].schema and name not in times]
    told = {*names, *times, *(name for source in sources for name in source.schema.roles.left_out)}
    for source, frame in zip(sources, frames, strict=True):
        if alone := [name for name in frame.columns if name not in told]:
            notes.append(
                f"only {source.path} has the column(s) {some(map(repr, alone))}, which are not compared"
            )
    if not names:
        raise ValueError(f"{sources[0].path} and {sources[1].path} have no column in common")
    columns = [_alike([frame.get_column(name) for frame in frames], sources) for name in names]
    return [pl.DataFrame([pair[side] for pair in columns]) for side in (0, 1)]


def _in_other_case(first: list[str], second: list[str]) -> dict[str, str]:
    """For each name of `second` that `first` has only in another letter case, and only once, that spelling."""
    spellings: dict[str, tuple[list[str], list[str]]] = {}
    for side, names in enumerate((first, second)):
        for name in names:
            spellings.setdefault(name.casefold(), ([], []))[side].append(name)
    return {b[0]: a[0] for a, b in spellings.values() if len(a) == len(b) == 1 and a != b}


def _alike(pair: list[pl.Series], sources: list[Source]) -> list[pl.Series]:
    """One column of both tables with one type. A word among its codes in one makes them categories in both."""
    if pair[0].dtype == pair[1].dtype:
        return pair
    name, side = pair[0].name, int(pair[0].dtype != pl.Float64)
    numbers, other = pair[side].alias(""), pair[1 - side].alias("")
    coded = (
        numbers.dtype == pl.Float64 and other.dtype == pl.String and look_numeric(other.drop_nulls()).any()
    )
    if not coded and numbers.count():
        held = [
            "text" if each.dtype == pl.String else "numbers" if each.dtype == pl.Float64 else str(each.dtype)
            for each in pair
        ]
        raise ValueError(
            f"column {name!r} holds {held[0]} in {sources[0].path} and {held[1]} in {sources[1].path}; "
            "leave it out with --exclude"
        )
    pair[side] = (
        as_text(numbers, False) if coded else pl.repeat(None, len(numbers), dtype=other.dtype, eager=True)
    ).alias(name)
    return pair
