"""Permutation tests of two samples."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxdrift._core.parameters import check_number, is_traced
from jaxdrift._core.precision import real
from jaxdrift._core.randomness import Seed
from jaxdrift.inference.arrangements import block_of_rows
from jaxdrift.inference.dependence import block_lengths, check_block_length
from jaxdrift.inference.traced import TracedWindows
from jaxdrift.inference.windows import Windows, as_windows, by_size, checked_stop, kept_rows, whole_rows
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
        null: With `keep_null=True`, the permutations' distances; otherwise None. Those not drawn are NaN.
        permutations: How many the test took, which with `stop_after` may be fewer than were allowed.
    """

    statistic: Any
    pvalue: Any
    dropped: Any
    null: Any = None
    permutations: Any = None


jax.tree_util.register_dataclass(PermutationTest)


def permutation_test(
    x: Any,
    y: Any,
    estimator: Estimator | None = None,
    permutations: int = 999,
    seed: Seed = 0,
    *,
    keep_null: bool = False,
    mesh: Mesh | None = None,
    stop_after: int | None = None,
    block_length: int | str | None = None,
) -> PermutationTest:
    """Test whether two samples come from one distribution. The rows, or their blocks, must be exchangeable if so.

    It works inside `jit`, `vmap` and `grad`. Rows cannot be left out there, so a test with a missing value gives NaN.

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
        stop_after: Stop a test once this many permutations reach its statistic, such as 20. If the last of them is
            the L-th drawn, the p-value is `stop_after` / L. It is exactly valid.
        block_length: For rows that depend on their neighbours, permute blocks of this many. "auto" chooses it for each
            test, and takes 1 where rows seem independent.

    Example:
        >>> import jaxdrift as jd
        >>> float(jd.permutation_test(range(20), range(100, 120), permutations=99).pvalue)
        0.01
    """
    estimator = MMD() if estimator is None else estimator
    check_number("permutations", permutations, "[0, 1e9]", whole=True)
    permutations, stop_after = int(permutations), checked_stop(stop_after)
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
    check_block_length(block_length, first.shape[1] + second.shape[1])
    if is_traced((first, second, estimator, seed)):
        values, split = (
            (jnp if is_traced((first, second)) else np).concatenate([first, second], axis=1),
            first.shape[1],
        )
        traced = TracedWindows(estimator, values, seed, block_length, split, mesh)
        found = traced.null(split_statistics, jnp.int32(split), permutations, stop_after)
        fields = (
            found.observed,
            found.pvalue,
            traced.missing,
            found.statistics if keep_null else None,
            found.drawn,
        )
    else:
        fields = _on_host(
            first, second, estimator, permutations, seed, keep_null, mesh, stop_after, block_length, axes == 3
        )
    return PermutationTest(*(a if axes == 3 or a is None else a[0] for a in fields))


def _on_host(
    first: np.ndarray,
    second: np.ndarray,
    estimator: Estimator,
    permutations: int,
    seed: Seed,
    keep_null: bool,
    mesh: Mesh | None,
    stop_after: int | None,
    block_length: Any,
    many: bool,
) -> Any:
    (tests, _, features), wholes = first.shape, (whole_rows(first), whole_rows(second))
    sizes = [whole.sum(axis=1) for whole in wholes]
    for name, size in zip("xy", sizes, strict=True):
        if not size.all():
            where = f" in test {size.argmin()}" if many else ""
            raise ValueError(f"{name} is empty{where}: every row holds a missing value")

    def read(chosen: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [kept_rows(side, whole, chosen) for side, whole in zip((first, second), wholes, strict=True)],
            axis=1,
        )

    lengths = np.full(tests, 1 if isinstance(block_length, str) else int(block_length or 1))
    for group, (n1, _) in by_size(*sizes) if isinstance(block_length, str) else ():
        lengths[group] = block_lengths(read(group), n1)
    statistic, pvalue, drawn = np.empty(tests, real()), np.empty(tests), np.empty(tests, int)
    null = np.empty((tests, permutations), real()) if keep_null else None
    for group, (n1, n2, length) in by_size(*sizes, lengths):
        shape, blocks = (len(group), n1 + n2, features), block_of_rows(n1 + n2, length, n1)
        windows = Windows(estimator, lambda part, group=group: read(group[part]), shape, seed, mesh, blocks)  # type: ignore[misc]
        found = windows.null(
            split_statistics, lambda *_, n1=n1: np.int32(n1), permutations, stop_after, keep_null
        )
        statistic[group], pvalue[group], drawn[group] = found[:3]
        if null is not None:
            null[group] = found.statistics
    return statistic, pvalue, first.shape[1] + second.shape[1] - sizes[0] - sizes[1], null, drawn
