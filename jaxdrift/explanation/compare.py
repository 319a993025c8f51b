"""Comparing two tables that come as frames or files."""

import os
from typing import Any

import numpy as np

from jaxdrift._core.parameters import check_choice, check_number
from jaxdrift.explanation.pairs import read_pair
from jaxdrift.inference.compare import Comparison, compare_frames
from jaxdrift.tables.options import MAX_ROWS, Options
from jaxdrift.tables.sources import as_names
from jaxdrift.twosample.estimator import Estimator
from jaxdrift.twosample.pvalues import METHODS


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
    notes: list[str] = []
    names = "reference", "current"
    frames = read_pair(reference, current, options, notes, names=names)
    for side, table in enumerate((reference, current)):
        if len(frames[side]) > max_rows:
            name = table if isinstance(table, str | os.PathLike) else names[side]
            notes.append(
                f"{name}: a random {max_rows:,} of its {len(frames[side]):,} rows are used; see --max-rows"
            )
            random = np.random.default_rng([settings["seed"], side])
            frames[side] = frames[side][np.sort(random.choice(len(frames[side]), max_rows, replace=False))]
    return compare_frames(frames[0], frames[1], notes=notes, **settings), list(map(len, frames))
