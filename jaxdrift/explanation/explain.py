"""Which rows account for the difference between two tables."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.parameters import check_number
from jaxdrift.explanation.conditions import coded
from jaxdrift.explanation.pairs import read_pair
from jaxdrift.explanation.segments import Segment, find_segments
from jaxdrift.tables.options import Options
from jaxdrift.tables.roles.infer import some
from jaxdrift.tables.sources import as_names

MOST_COLUMNS = 150
_SCHEMA = dict.fromkeys(Segment._fields, pl.Float64) | {"segment": pl.String, "kind": pl.String}


def explain(
    before: Any,
    after: Any,
    value: str | None = None,
    *,
    per: str | None = None,
    category: Any = None,
    exclude: Any = None,
    seed: int = 0,
) -> pl.DataFrame:
    """Find the segments of rows that account for a change in a mean or a rate, or that became more common.

    A segment is up to three conditions: a category, a range of numbers, or an empty cell. Times, row numbers and
    ids are left out, with a warning.

    Args:
        before: A pandas or polars frame, or the path of a file or a folder.
        after: Likewise.
        value: The column whose mean changed. None looks for the rows that became more common.
        per: The column that says how many events each row stands for. `value` is then their total.
        category: Columns of numbers that are codes.
        exclude: Columns to leave out.
        seed: An int.

    Returns:
        A row for each of up to 10 segments, the best first. Its `kind` is "rate" if the value moved inside it,
        and "share" if it grew. `before` and `after` are the value inside it, and `share_before` and `share_after`
        its part of the rows. `explains` is its part of the whole change. `pvalue` compares it with the best segment
        that the same search finds when rows are dealt to the sides at random.

    Example:
        >>> import polars as pl, jaxdrift as jd
        >>> rows = {"shop": ["north", "south", "west"] * 40, "app": ["new", "old"] * 60}
        >>> failed = [pair == ("west", "new") for pair in zip(*rows.values())]
        >>> found = jd.explain(rows | {"failed": [False] * 120}, rows | {"failed": failed}, "failed")
        >>> found.select("segment", "kind", pl.col("after", "explains").round(2)).row(0)
        ('shop=west & app=new', 'rate', 1.0, 1.0)
    """
    options = Options(exclude=as_names(exclude), category=as_names(category))
    found, notes = explain_tables(before, after, options, value, per, seed)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return found


def _numbers(rows: pl.DataFrame, argument: str, name: str | None) -> np.ndarray | None:
    if name is None:
        return None
    if rows.schema[name] != pl.Float64:
        raise ValueError(f"{argument}: the column {name!r} must hold numbers, or true and false")
    return rows.get_column(name).to_numpy()


def explain_tables(
    before: Any, after: Any, options: Options, value: str | None, per: str | None, seed: int
) -> tuple[pl.DataFrame, list[str]]:
    """`explain`, with all of the reader's options. Also gives the notes."""
    check_number("seed", seed, "[0, inf)", whole=True)
    named = {argument: name for argument, name in (("value", value), ("per", per)) if name is not None}
    for argument, name in named.items():
        if not isinstance(name, str) or (argument == "per" and name == value):
            raise ValueError(
                f"{argument}={name!r} is not allowed: it must name one column that has no other use"
            )
    notes: list[str] = []
    required = tuple((f"{argument}:", name) for argument, name in named.items())
    frames = read_pair(before, after, dataclasses.replace(options, required=required), notes, MOST_COLUMNS)
    rows = pl.concat(frames)
    if lost := [name for name in named.values() if name not in rows.schema]:
        raise ValueError(f"{lost[0]!r} is taken for the time or a list, and cannot also be the value or per")
    values, weights = _numbers(rows, "value", value), _numbers(rows, "per", per)
    if weights is not None and (weights <= 0).any():
        raise ValueError(f"per: the column {per!r} must be above 0, and holds {weights[weights <= 0][0]:g}")
    kept = np.ones(len(rows), bool)
    for each in (values, weights):
        kept &= each is None or np.isfinite(each)
    if not kept.all():
        notes.append(
            f"{(~kept).sum():,} row(s) with no finite {' or '.join(map(repr, named.values()))} are left out"
        )
    is_after = (np.arange(len(rows)) >= len(frames[0]))[kept]
    if is_after.all() or not is_after.any():
        raise ValueError(f"one of the tables has no row with a finite {some(map(repr, named.values()))}")
    if vectors := [name for name, dtype in rows.schema.items() if dtype == pl.Array]:
        notes.append(f"left out, as lists: {some(map(repr, vectors))}")
    columns = [cells.filter(kept) for cells in rows if cells.name not in (*named.values(), *vectors)]
    if not columns:
        raise ValueError("the tables have no column in common by which to tell their rows apart")
    values, weights = (None if each is None else each[kept] for each in (values, weights))
    codes, conditions = coded(pl.DataFrame(columns))
    found = find_segments(codes, conditions, is_after, values, weights, seed)
    return pl.DataFrame(found, _SCHEMA, orient="row"), notes
