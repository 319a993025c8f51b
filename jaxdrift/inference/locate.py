"""Finding where a window changed."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxdrift._core.parameters import check_number
from jaxdrift._core.precision import real
from jaxdrift._core.randomness import Seed
from jaxdrift.engine.fleet import padded
from jaxdrift.inference.windows import PILOT, Windows, as_windows, by_size, check_size, kept_rows, whole_rows
from jaxdrift.twosample.estimator import Estimator, split_weights, traits_of
from jaxdrift.twosample.kernels import curves, excess, search_statistics
from jaxdrift.twosample.moment_trees import MomentTrees

PILOTS = 16


@dataclasses.dataclass(frozen=True)
class Location:
    """The result of `locate`. With many windows, each field has a leading axis of windows.

    Attributes:
        index: The first row after the change.
        pvalue: The chance of so clear a change, at any split, with no drift. NaN with `permutations=0`.
        curve: `curve[k]` is the distance of `window[:k]` from `window[k:]`; NaN near the ends.
        dropped: Rows left out for holding a missing value. `index` and `curve` still count them.
    """

    index: Any
    pvalue: Any
    curve: Any
    dropped: Any


def locate(
    window: Any,
    estimator: Estimator | None = None,
    permutations: int = 999,
    seed: Seed = 0,
    *,
    margin: int = 5,
    mesh: Mesh | None = None,
) -> Location:
    """Find the one split at which a window's distribution changes most clearly.

    The raw curve rises toward the ends, where one side is small. So the mean curve of 16 separate
    permutations is taken off, the rest is weighted by the sizes of the sides, and `index` is the peak.
    The p-value ranks that peak among the peaks of permuted windows, which allows for the search.

    Args:
        window: (rows,), (rows, features) or (windows, rows, features), in time order.
        estimator: The distance. None is `MomentTrees()`.
        permutations: For the p-value; 0 skips it.
        seed: An int or a JAX key.
        margin: The fewest rows on either side of a split.
        mesh: As for `permutation_test`.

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
    whole = whole_rows(values)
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

    index, pvalue, curve = np.empty(count, int), np.empty(count), np.empty((count, length), real())
    for group, (rows,) in by_size(sizes):
        read = functools.partial(lambda part, group: kept_rows(values, whole, group[part]), group=group)
        windows = Windows(estimator, read, (len(group), rows, features), seed, mesh)
        split, pvalue[group], distances = _search(windows, int(permutations), int(margin))
        before = np.cumsum(whole[group], axis=1) - whole[group]
        index[group] = ((before == split[:, None]) & whole[group]).argmax(axis=1)
        curve[group] = np.take_along_axis(
            np.pad(distances, ((0, 0), (0, 1)), constant_values=np.nan), before, 1
        )
    return Location(*(a if axes == 3 else a[0] for a in (index, pvalue, curve, length - sizes)))


def _search(windows: Windows, permutations: int, margin: int) -> tuple[np.ndarray, Any, np.ndarray]:
    rows, pilots = windows.rows, windows.arrangements(PILOTS, PILOT)
    both = np.empty((windows.count, 2, rows), real())
    windows.each(curves, 1, lambda _, part: (pilots,), lambda _, part, result: both.__setitem__(part, result))
    both[..., :margin] = both[..., rows - margin + 1 :] = np.nan
    curve, baseline = both[:, 0], both[:, 1]
    evened = excess(curve, baseline) * split_weights(windows.estimator, rows)
    split = np.where(np.isnan(evened), -np.inf, evened).argmax(axis=1)
    if not permutations:
        return split, np.nan, curve
    found = windows.null(search_statistics, lambda part: padded(baseline[part], windows.batch), permutations)
    return split, found.pvalue, curve
