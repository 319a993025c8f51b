"""Finding where a window changed."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxdrift._core.display import results_as_html
from jaxdrift._core.parameters import check_number, is_traced
from jaxdrift._core.precision import real
from jaxdrift._core.randomness import Seed
from jaxdrift.engine.fleet import padded
from jaxdrift.inference.arrangements import PILOT, Blocks
from jaxdrift.inference.dependence import block_lengths, check_block_length
from jaxdrift.inference.ends import end_change, with_end
from jaxdrift.inference.sequential import Plan
from jaxdrift.inference.traced import TracedWindows, check_traceable
from jaxdrift.inference.windows import (
    Windows,
    as_windows,
    by_size,
    check_size,
    checked_stop,
    kept_rows,
    whole_rows,
)
from jaxdrift.twosample.estimator import Estimator, split_weights, traits_of
from jaxdrift.twosample.kernels import curves, excess, search_statistics
from jaxdrift.twosample.moment_trees import MomentTrees

PILOTS = 16


class _UsualMargin(int):
    """Tells the default from a margin that was asked for."""


MARGIN = _UsualMargin(5)


@dataclasses.dataclass(frozen=True)
class Location:
    """The result of `locate`. With many windows, each field has a leading axis of windows.

    Attributes:
        index: The first row after the change.
        pvalue: The chance of so clear a change, at any split, with no drift. NaN with `permutations=0`.
        curve: `curve[k]` is the distance of `window[:k]` from `window[k:]`; NaN near the ends.
        dropped: Rows left out for holding a missing value. `index` and `curve` still count them.
        permutations: How many the test took.
    """

    index: Any
    pvalue: Any
    curve: Any
    dropped: Any
    permutations: Any = None

    def _repr_html_(self) -> str:
        columns = {"first row after": self.index, "p-value": self.pvalue, "permutations": self.permutations}
        return results_as_html("The likeliest change", self.pvalue, self.dropped, columns)


jax.tree_util.register_dataclass(Location)


def locate(
    window: Any,
    estimator: Estimator | None = None,
    permutations: int = 999,
    seed: Seed = 0,
    *,
    margin: int = MARGIN,
    mesh: Mesh | None = None,
    stop_after: int | None = None,
    block_length: int | str | None = None,
) -> Location:
    """Find the one split at which a window's distribution changes most clearly.

    The raw curve rises toward the ends, where one side is small. So the mean curve of 16 separate
    permutations is taken off, the rest is weighted by the sizes of the sides, and `index` is the peak.
    The p-value ranks that peak among the peaks of permuted windows, which allows for the search.

    It works inside `jit` and `vmap`, where a window with a missing value gets a p-value of NaN.

    Args:
        window: (rows,), (rows, features) or (windows, rows, features), in time order.
        estimator: The distance. None is `MomentTrees()`.
        permutations: For the p-value; 0 skips it.
        seed: An int or a JAX key.
        margin: The fewest rows on either side of a split. Unless one is given, or blocks are permuted, 2 to 4 rows
            at an end are also found if they lie far from all the others.
        mesh: As for `permutation_test`, like `stop_after` and `block_length`.

    Example:
        >>> import jaxdrift as jd
        >>> found = jd.locate([0, 1] * 20 + [5, 6] * 10, estimator=jd.MMD(), permutations=99)
        >>> int(found.index), float(found.pvalue)
        (40, 0.01)
    """
    estimator = MomentTrees() if estimator is None else estimator
    check_number("permutations", permutations, "[0, 1e9]", whole=True)
    check_number("margin", margin, "[1, inf)", whole=True)
    values, axes = as_windows("window", window)
    count, length, features = values.shape
    traced, stop_after = is_traced((values, estimator, seed)), checked_stop(stop_after)
    check_block_length(block_length, length)
    whole = np.ones((count, length), bool) if traced else whole_rows(values)
    sizes = whole.sum(axis=1)
    if sizes.min() < 2 * margin:
        where = f"window {sizes.argmin()}" if axes == 3 else "window"
        raise ValueError(
            f"{where} has {sizes.min()} rows with no missing value; margin={margin} needs {2 * margin}"
        )
    check_size(estimator, int(sizes.max()), features)
    if sizes.max() > traits_of(estimator).longest_curve:
        raise ValueError(
            f"{sizes.max():,} rows are too many to locate with {type(estimator).__name__}: the limit is "
            f"{traits_of(estimator).longest_curve:,}. Use a binning, or MMD(random_features=512)"
        )

    permutations, ends = int(permutations), margin is MARGIN
    if traced:
        check_traceable(block_length, mesh)
        windows = TracedWindows(estimator, values, seed, Blocks.of(length, int(block_length or 1)))
        both = curves(windows.estimator, windows.values, windows.key, windows.arrangements(PILOTS, PILOT))
        curve, baseline, index = _peak(estimator, both, int(margin), jnp)
        found = windows.null(
            search_statistics, jax.lax.stop_gradient(baseline), Plan(permutations, stop_after)
        )
        pvalue = found.pvalue if permutations else jnp.full(count, jnp.nan)
        if ends and (block_length or 1) == 1:
            pvalue, index = with_end(
                end_change(jax.lax.stop_gradient(jnp.asarray(values, real())), jnp), pvalue, index, jnp
            )
        return Location(
            *(a if axes == 3 else a[0] for a in (index, pvalue, curve, windows.missing, found.drawn))
        )

    lengths = np.full(count, 1 if isinstance(block_length, str) else int(block_length or 1))
    for group, _ in by_size(sizes) if isinstance(block_length, str) else ():
        lengths[group] = block_lengths(kept_rows(values, whole, group), None)
    (index, drawn), pvalue, curve = (
        np.empty((2, count), int),
        np.empty(count),
        np.empty((count, length), real()),
    )
    for group, (rows, block) in by_size(sizes, lengths):
        read = functools.partial(lambda part, group: kept_rows(values, whole, group[part]), group=group)
        batch = Windows(estimator, read, (len(group), rows, features), seed, mesh, Blocks.of(rows, block))
        split, pvalue[group], distances, drawn[group] = _search(batch, permutations, int(margin), stop_after)
        for part in batch.parts if ends and block == 1 else ():
            pvalue[group[part]], split[part] = with_end(
                end_change(read(part).astype(float)), pvalue[group[part]], split[part]
            )
        before = np.cumsum(whole[group], axis=1) - whole[group]
        index[group] = ((before == split[:, None]) & whole[group]).argmax(axis=1)
        curve[group] = np.take_along_axis(
            np.pad(distances, ((0, 0), (0, 1)), constant_values=np.nan), before, 1
        )
    return Location(*(a if axes == 3 else a[0] for a in (index, pvalue, curve, length - sizes, drawn)))


def _peak(estimator: Estimator, both: Any, margin: int, xp: Any) -> tuple[Any, Any, Any]:
    """The curve and its baseline, with NaN at the margins, and the split at which the curve stands out most."""
    rows = both.shape[2]
    allowed = (np.arange(rows) >= margin) & (np.arange(rows) <= rows - margin)
    curve, baseline = (xp.where(allowed[None], both[:, side], np.nan) for side in (0, 1))
    evened = excess(curve, baseline) * split_weights(estimator, rows)[None]
    return curve, baseline, xp.where(xp.isnan(evened), -np.inf, evened).argmax(axis=1)


def _search(
    windows: Windows, permutations: int, margin: int, stop_after: int | None
) -> tuple[Any, Any, Any, Any]:
    pilots, both = windows.arrangements(PILOTS, PILOT), np.empty((windows.count, 2, windows.rows), real())
    windows.each(curves, 1, lambda _, part: (pilots,), lambda _, part, result: both.__setitem__(part, result))
    curve, baseline, split = _peak(windows.estimator, both, margin, np)
    if not permutations:
        return split, np.nan, curve, 0
    found = windows.null(
        search_statistics, lambda part, batch: padded(baseline[part], batch), Plan(permutations, stop_after)
    )
    return split, found.pvalue, curve, found.drawn
