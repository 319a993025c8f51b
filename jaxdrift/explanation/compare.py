"""Comparing two tables that come as frames or files."""

import dataclasses
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.parameters import check_choice, check_number
from jaxdrift.inference.compare import Comparison, compare_frames
from jaxdrift.tables.cells.kinds import as_text
from jaxdrift.tables.cells.numbers import look_numeric
from jaxdrift.tables.options import Options
from jaxdrift.tables.reader import Source
from jaxdrift.tables.roles.infer import RISES, some
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.sources import as_names, source_of
from jaxdrift.twosample.estimator import Estimator
from jaxdrift.twosample.pvalues import METHODS

MAX_ROWS = 50_000


def compare(
    reference: Any,
    current: Any,
    min_effect: float = 0.0,
    *,
    level: float = 0.05,
    estimator: Estimator | None = None,
    permutations: int | None = None,
    method: str = "bh",
    max_rows: int = MAX_ROWS,
    seed: int = 0,
    block_length: int | str | None = None,
    value: Any = None,
    exclude: Any = None,
    category: Any = None,
) -> Comparison:
    """Test whether two tables differ, and in which columns. Times, row numbers and ids are left out.

    Args:
        reference: A pandas or polars frame, or the path of a file or a folder.
        current: Likewise.
        min_effect: The least effect, from 0 to 1, at which a column counts as changed.
        level: A p-value up to this counts as a difference.
        estimator: For the test of whole rows. None is an `MMD` that suits their number.
        permutations: The most for each test. None takes enough to reach the level.
        method: How to correct the columns' p-values, as in `adjust_pvalues`.
        max_rows: A longer table is sampled.
        seed: An int.
        block_length: As for `permutation_test`, where the rows are a time series.
        value: The only columns to compare.
        exclude: Columns to leave out.
        category: Columns of numbers that are codes.

    Example:
        >>> import jaxdrift as jd
        >>> before = {"age": [30, 41, 25, 52] * 25, "plan": ["free", "paid"] * 50}
        >>> report = jd.compare(before, before | {"age": [60, 71, 55, 82] * 25})
        >>> report.columns.select("column", "changed", "effect").rows()
        [('age', True, 1.0), ('plan', False, 0.0)]
    """
    options = Options(value=as_names(value), exclude=as_names(exclude), category=as_names(category))
    settings = {
        "level": level,
        "estimator": estimator,
        "permutations": permutations,
        "method": method,
        "seed": seed,
        "block_length": block_length,
    }
    return compare_tables(reference, current, options, max_rows, min_effect=min_effect, **settings)[0]


def compare_tables(
    reference: Any, current: Any, options: Options, max_rows: int, **settings: Any
) -> tuple[Comparison, list[int]]:
    """`compare`, with all of the reader's options. Also gives the rows used of each table."""
    check_number("min_effect", settings["min_effect"], "[0, 1]")
    check_number("max_rows", max_rows, "[2, inf)", whole=True)
    check_choice("method", settings["method"], METHODS)
    options, notes = dataclasses.replace(options, use="table"), list[str]()
    first = source_of("reference", reference, options)
    second = source_of(
        "current", current, options, Known({"counters": [], "left_out": {}, "units": first.schema.units})
    )
    frames = _aligned([first, second], notes)
    for side, source in enumerate((first, second)):
        if len(frames[side]) > max_rows:
            notes.append(
                f"{source.path}: a random {max_rows:,} of its {len(frames[side]):,} rows are used; see --max-rows"
            )
            random = np.random.default_rng([settings["seed"], side])
            frames[side] = frames[side][np.sort(random.choice(len(frames[side]), max_rows, replace=False))]
    return compare_frames(frames[0], frames[1], notes=notes, **settings), list(map(len, frames))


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
