"""Permutation tests of two samples."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxdrift._core.display import results_as_html
from jaxdrift._core.parameters import check_number, is_traced
from jaxdrift._core.precision import real
from jaxdrift._core.randomness import Seed
from jaxdrift.inference.dependence import block_lengths, check_block_length
from jaxdrift.inference.designs import Labels
from jaxdrift.inference.request import Request, checked_request
from jaxdrift.inference.sequential import Null, Plan
from jaxdrift.inference.traced import TracedWindows, check_traceable
from jaxdrift.inference.windows import Windows, as_windows, by_size, checked_stop, whole_rows
from jaxdrift.twosample.estimator import Estimator

NULL_LIMIT = 2**28


@dataclasses.dataclass(frozen=True)
class PermutationTest:
    """The result of `permutation_test`. With many tests, each field has a leading axis of tests.

    Attributes:
        statistic: The estimator's distance between the sides, or your own statistic.
        pvalue: (1 + the permutations whose distance is at least as large) / (1 + permutations).
        dropped: Rows left out of both sides together, for holding a missing value.
        null: With `keep_null=True`, the permutations' distances; otherwise None. Those not drawn are NaN.
        permutations: How many the test took, which with `stop_after` may be fewer than were allowed.
            An exact test counts every arrangement, the observed one too.
        parts: With `Combined`, a dict from each part's name to its own p-value, which does not allow for the others.
    """

    statistic: Any
    pvalue: Any
    dropped: Any
    null: Any = None
    permutations: Any = None
    parts: Any = None

    def _repr_html_(self) -> str:
        parts = {f"p, {name}": pvalues for name, pvalues in (self.parts or {}).items()}
        columns = {
            "statistic": self.statistic,
            "p-value": self.pvalue,
            "permutations": self.permutations,
            **parts,
        }
        return results_as_html("Permutation test", self.pvalue, self.dropped, columns)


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
    statistic: Callable[[Array, Array], Any] | None = None,
    alternative: str | None = None,
    paired: bool = False,
    strata: tuple[Any, Any] | None = None,
    groups: tuple[Any, Any] | None = None,
) -> PermutationTest:
    """Test whether two samples come from one distribution. The rows, or their blocks, must be exchangeable if so.

    It works inside `jit`, `vmap` and `grad`. Rows cannot be left out there, so a test with a missing value gives NaN.

    With `statistic`, `paired`, `strata`, `groups` or `Combined`, a test that has no more arrangements than
    `permutations` takes each of them once, and its p-value is exact.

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
        statistic: In place of an estimator, any JAX function of the two samples that returns one number. Outside `jit`
            it is given float64.
        alternative: For `statistic`: "greater", "less", or "two-sided", the default, which doubles the smaller p-value.
        paired: Row i of `x` belongs with row i of `y`, and only those two swap. A missing value leaves out its pair.
        strata: The labels of the rows of `x`, and those of `y`. Rows change sides only within a label.
        groups: Labels likewise. The rows of a label change sides together; with `paired`, they swap together.

    Example:
        >>> import jaxdrift as jd
        >>> float(jd.permutation_test(range(20), range(100, 120), permutations=99).pvalue)
        0.01
    """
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
    labels = Labels.checked(tests, (first.shape[1], second.shape[1]), paired, strata, groups, block_length)
    request = checked_request(
        estimator, statistic, alternative, Plan(permutations, stop_after, keep_null=keep_null)
    )
    request = dataclasses.replace(request, flat=axes == 1, seed=seed)
    if is_traced((first, second, estimator, seed)):
        check_traceable(block_length, mesh)
        found, dropped = _traced(first, second, labels, request, int(block_length or 1))
    else:
        with jax.enable_x64(statistic is not None or jax.enable_x64.value):
            found, dropped = _on_host(first, second, labels, request, block_length, mesh)
    parts = {name: found.parts[:, number] for number, name in enumerate(request.parts)}
    result = PermutationTest(
        found.observed, found.pvalue, dropped, found.statistics, found.drawn, parts or None
    )
    return result if axes == 3 else jax.tree.map(lambda field: field[0], result)


def _traced(first: Any, second: Any, labels: Labels, request: Request, block_length: int) -> tuple[Null, Any]:
    values = (jnp if is_traced((first, second)) else np).concatenate([first, second], axis=1)
    if any((codes != codes[:1]).any() for codes in labels.of_each_test()):
        raise ValueError("inside jit or vmap, all tests must have the same strata and groups")
    rows, design = labels.design(0, np.arange(values.shape[1]), block_length)
    job = request.job(design, len(rows), labels.split)
    windows = TracedWindows(
        job.estimator, values if labels.plain else values[:, rows], request.seed, job.design
    )
    found = windows.null(job.kernel, job.extra(windows.arrangements), job.plan, 1 + len(request.parts))
    undrawn = ((0, 0), (0, request.plan.permutations - job.plan.permutations))
    null = jnp.pad(found.statistics, undrawn, constant_values=jnp.nan) if job.plan.keep_null else None
    pvalue = jnp.where(jnp.isnan(found.observed), jnp.nan, found.pvalue)
    return found._replace(pvalue=pvalue, statistics=null), windows.missing


def _usable_rows(first: np.ndarray, second: np.ndarray, paired: bool) -> np.ndarray:
    """Which rows of x and then of y each test keeps, (tests, rows)."""
    wholes = [whole_rows(first), whole_rows(second)]
    for name, whole in zip("xy", wholes, strict=True):
        if not whole.any(axis=1).all():
            where = f" in test {whole.any(axis=1).argmin()}" if len(whole) > 1 else ""
            raise ValueError(f"{name} is empty{where}: every row holds a missing value")
    if paired:
        wholes = [wholes[0] & wholes[1]] * 2
        if not wholes[0].any(axis=1).all():
            raise ValueError("every pair of a test holds a missing value")
    return np.hstack(wholes)


def _on_host(
    first: np.ndarray,
    second: np.ndarray,
    labels: Labels,
    request: Request,
    block_length: Any,
    mesh: Mesh | None,
) -> tuple[Null, np.ndarray]:
    """Tests that share a design run together."""
    tests, _, features = first.shape
    usable = _usable_rows(first, second, labels.paired)
    sizes = [usable[:, : labels.split].sum(axis=1), usable[:, labels.split :].sum(axis=1)]

    def read(chosen: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        both = np.concatenate([first[chosen], second[chosen]], axis=1)
        if rows is not None:
            return both[:, rows]
        return both if usable[chosen].all() else both[usable[chosen]].reshape(len(chosen), -1, features)

    lengths = np.full(tests, 1 if isinstance(block_length, str) else int(block_length or 1))
    for group, (split, _) in by_size(*sizes) if isinstance(block_length, str) else ():
        lengths[group] = block_lengths(read(group), split)
    labelled = [np.where(usable, codes, -1) for codes in labels.of_each_test()]
    patterns = (
        np.unique(np.hstack(labelled), axis=0, return_inverse=True)[1] if labelled else np.zeros(tests, int)
    )

    null = np.full((tests, request.plan.permutations), np.nan, real()) if request.plan.keep_null else None
    parts = np.empty((tests, len(request.parts)))
    results = Null(np.empty(tests, real()), np.empty(tests), np.empty(tests, int), null, parts)
    for group, (split, _, length, _) in by_size(*sizes, lengths, patterns):
        rows, design = labels.design(group[0], np.flatnonzero(usable[group[0]]), length)
        job = request.job(design, len(rows), split)

        def read_part(part: np.ndarray, group: np.ndarray = group, rows: np.ndarray = rows) -> np.ndarray:
            return read(group[part], rows if labelled else None)

        windows = Windows(
            job.estimator, read_part, (len(group), len(rows), features), request.seed, mesh, job.design
        )
        extra = job.extra(windows.arrangements)
        found = windows.null(job.kernel, lambda *_, extra=extra: extra, job.plan, 1 + len(request.parts))
        results.observed[group] = found.observed
        results.pvalue[group] = np.where(np.isnan(found.observed), np.nan, found.pvalue)
        results.drawn[group] = found.drawn
        parts[group] = found.parts
        if null is not None:
            null[group, : job.plan.permutations] = found.statistics
    return results, (~usable).sum(axis=1)
