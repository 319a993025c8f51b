"""Permutation tests of two samples."""

import dataclasses
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxdrift._core.parameters import check_number
from jaxdrift._core.precision import real
from jaxdrift._core.randomness import Seed
from jaxdrift.inference.windows import Windows, as_windows, by_size, kept_rows, whole_rows
from jaxdrift.twosample.estimator import Estimator
from jaxdrift.twosample.kernels import split_statistics
from jaxdrift.twosample.mmd import MMD

NULL_LIMIT = 2**28


@dataclasses.dataclass(frozen=True)
class PermutationTest:
    """The result of `permutation_test`. With many tests, each field has a leading axis of tests.

    Attributes:
        statistic: The estimator's distance between the sides.
        pvalue: (1 + the permutations whose distance is at least as large) / (1 + permutations).
        dropped: Rows left out of both sides together, for holding a missing value.
        null: With `keep_null=True`, the permutations' distances; otherwise None.
    """

    statistic: Any
    pvalue: Any
    dropped: Any
    null: Any = None


def permutation_test(
    x: Any,
    y: Any,
    estimator: Estimator | None = None,
    permutations: int = 999,
    seed: Seed = 0,
    *,
    keep_null: bool = False,
    mesh: Mesh | None = None,
) -> PermutationTest:
    """Test whether two samples come from one distribution. The rows must be exchangeable if they do.

    Args:
        x: (rows,), (rows, features) or (tests, rows, features). Rows with NaN or infinity are left out.
        y: Shaped like `x`, with its own number of rows.
        estimator: The distance. None is `MMD()`.
        permutations: Random permutations, which tests of one size share. The least p-value is
            1 / (1 + permutations).
        seed: An int or a JAX key.
        keep_null: Also return the permutations' distances.
        mesh: Devices to shard tests and permutations over. Across hosts, every process gives the same
            arguments and gets the whole result.

    Example:
        >>> import jaxdrift as jd
        >>> float(jd.permutation_test(range(20), range(100, 120), permutations=99).pvalue)
        0.01
    """
    estimator = MMD() if estimator is None else estimator
    check_number("permutations", permutations, "[0, 1e9]", whole=True)
    permutations = int(permutations)
    if hasattr(x, "columns") and hasattr(y, "columns") and list(x.columns) != list(y.columns):
        raise ValueError(
            f"x has the columns {list(x.columns)} and y has {list(y.columns)}: they must be the same"
        )
    (first, axes), (second, other_axes) = as_windows("x", x), as_windows("y", y)
    tests, _, features = first.shape
    if (axes == 3) != (other_axes == 3) or second.shape[::2] != (tests, features):
        raise ValueError(
            f"x of shape {np.shape(x)} and y of shape {np.shape(y)} are not allowed together: "
            "only their numbers of rows may differ"
        )
    if keep_null and tests * permutations > NULL_LIMIT:
        raise ValueError(
            f"keep_null=True is not allowed for {tests:,} tests of {permutations:,} permutations: "
            f"the limit is {NULL_LIMIT:,} statistics"
        )
    wholes = whole_rows(first), whole_rows(second)
    sizes = [whole.sum(axis=1) for whole in wholes]
    for name, size in zip("xy", sizes, strict=True):
        if not size.all():
            where = f" in test {size.argmin()}" if axes == 3 else ""
            raise ValueError(f"{name} is empty{where}: every row holds a missing value")

    statistic, pvalue = np.empty(tests, real()), np.empty(tests)
    null = np.empty((tests, permutations), real()) if keep_null else None
    for group, (n1, n2) in by_size(*sizes):

        def read(part: slice, group: np.ndarray = group) -> np.ndarray:
            sides = [
                kept_rows(side, whole, group[part])
                for side, whole in zip((first, second), wholes, strict=True)
            ]
            return np.concatenate(sides, axis=1)

        windows = Windows(estimator, read, (len(group), n1 + n2, features), seed, mesh)
        found = windows.null(split_statistics, lambda part, n1=n1: np.int32(n1), permutations, keep_null)  # type: ignore[misc]
        statistic[group], pvalue[group] = found.observed, found.pvalue
        if null is not None:
            null[group] = found.statistics

    dropped = first.shape[1] + second.shape[1] - sizes[0] - sizes[1]
    fields = statistic, pvalue, dropped, null
    return PermutationTest(*(a if axes == 3 or a is None else a[0] for a in fields))
