"""Whether two tables differ and in which columns."""

import dataclasses
import math
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.columns import literal
from jaxdrift._core.display import as_html
from jaxdrift._core.parameters import check_number
from jaxdrift.inference.counts import CountTest
from jaxdrift.inference.dependence import block_lengths, check_block_length, dependence_note
from jaxdrift.inference.permutation import permutation_test
from jaxdrift.twosample.binning import RandomProjectionBinning
from jaxdrift.twosample.estimator import Estimator
from jaxdrift.twosample.mmd import MMD
from jaxdrift.twosample.pvalues import adjust_pvalues

MOST_CATEGORIES = 200  # the rarer ones count as one
MOST_INDICATORS = 20
STOP_AFTER = 20  # permutations that reach a statistic, after which the commands stop drawing


def _codes(column: pl.Series, most: int) -> np.ndarray:
    """Each cell's category, by falling frequency; empty cells are one too."""
    text = column.alias("text").fill_null("")
    common = text.value_counts().sort(["count", "text"], descending=[True, False])["text"].head(most)
    return text.replace_strict(
        common, range(len(common)), default=len(common), return_dtype=pl.Int32
    ).to_numpy()


def as_features(frame: pl.DataFrame) -> np.ndarray:
    """Every row as finite numbers. Categories, and empty cells, become indicators, so that no row is lost."""
    features = []
    for column in map(literal, frame.get_columns()):
        if column.dtype == pl.String:
            codes = _codes(column, MOST_INDICATORS)
            features += [codes == code for code in range(max(1, codes.max() + (codes.max() > 1)))]
            continue
        values = column.to_numpy().reshape(len(column), -1)
        known = np.isfinite(values).all(axis=1) & column.is_not_null().to_numpy()
        features += list(
            np.where(known[:, None], values, np.median(values[known], axis=0) if known.any() else 0).T
        )
        if not known.all():
            features.append(known)
    return np.stack(features, axis=1, dtype=np.float64)


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The result of `compare`.

    Attributes:
        pvalue: For the tables as a whole.
        columns: A row per column, the largest `effect` first. That is the Kolmogorov-Smirnov distance, with empty
            cells below every number, or the total variation between categories. `changed` says that the `adjusted`
            p-value is within the level, and the effect at least `min_effect`.
        changed: Whether `pvalue` is within the level and, with a `min_effect`, some column reaches it.
        notes: What was guessed, sampled or left out.
    """

    pvalue: float
    columns: pl.DataFrame
    changed: bool
    notes: list[str]

    def _repr_html_(self) -> str:
        verdict = f"{'The tables differ' if self.changed else 'No difference found'} (p = {self.pvalue:.3g})."
        shown = self.columns["column", "changed", "effect", "adjusted", "before", "after"]
        return as_html(
            "Comparison",
            [verdict, f"{shown['changed'].sum()} column(s) changed."],
            shown.columns,
            shown.rows(),
        )


def check_reachable(level: float, permutations: int | None, tests: int = 1) -> int:
    """The permutations with which the better of some `tests` can reach `level`. Fewer than that are refused."""
    check_number("level", level, "[1e-7, 1]")
    needed = math.ceil(tests / level - 1e-9) - 1
    if permutations is not None and permutations < needed:
        raise ValueError(
            f"{permutations:,} permutations can never reach the level {level:g}; that takes --permutations {needed}"
        )
    return needed


def _column_test(column: pl.Series, split: int, seed: list[int], block: int) -> CountTest:
    if column.dtype == pl.String:
        return CountTest(_codes(column, MOST_CATEGORIES), split, False, np.random.default_rng(seed), block)
    values = column.to_numpy()
    cells = np.where(np.isnan(values), 0, 1 + np.unique(values, return_inverse=True)[1])
    cells = np.unique(cells, return_inverse=True)[1]
    return CountTest(cells, split, True, np.random.default_rng(seed), block)


def _test_columns(
    pooled: pl.DataFrame,
    split: int,
    level: float,
    permutations: int | None,
    method: str,
    seed: int,
    notes: list[str],
    block: int,
) -> tuple[list[float], list[float]]:
    """Each column's effect and p-value."""
    count, columns = pooled.width, list(map(literal, pooled.get_columns()))
    factor = count * (sum(1 / i for i in range(1, count + 1)) if method == "by" else 1)
    tests = {
        i: _column_test(column, split, [seed, i], block)
        for i, column in enumerate(columns)
        if column.dtype != pl.Array
    }
    if permutations is None:
        # Columns that plainly differ share the burden of a false discovery rate, so fewer permutations do.
        clear = (
            sum(test.pvalue(999, STOP_AFTER) == 0.001 for test in tests.values())
            if method in ("bh", "by")
            else 1
        )
        permutations = max(999, math.ceil(2 * factor / level / max(clear, 1)) - 1)
    elif permutations < math.ceil(factor / level) - 1:
        notes.append(
            f"{permutations:,} permutations are too few ever to flag one column among {count:,} by itself; that takes "
            f"--permutations {math.ceil(factor / level) - 1}"
        )
    found = {i: (test.effect, test.pvalue(permutations, STOP_AFTER)) for i, test in tests.items()}
    for i in set(range(count)) - tests.keys():
        features = as_features(pooled[:, [i]])
        result = permutation_test(
            features[:split],
            features[split:],
            RandomProjectionBinning(),
            permutations,
            seed,
            stop_after=STOP_AFTER,
            block_length=block,
        )
        found[i] = float(result.statistic), float(result.pvalue)
    return [round(found[i][0], 6) for i in range(count)], [found[i][1] for i in range(count)]


def compare_frames(
    first: pl.DataFrame,
    second: pl.DataFrame,
    *,
    min_effect: float,
    level: float,
    estimator: Estimator | None,
    permutations: int | None,
    method: str,
    seed: int,
    block_length: Any,
    notes: list[str],
) -> Comparison:
    """Test the whole rows, and each column. The frames have the same columns, of float64, text or arrays.

    The joint p-value is twice the smaller of the rows' and the least of the columns' by Bonferroni: the first sees
    dependence, and the second one column among many.
    """
    needed = check_reachable(level, permutations, 2)
    pooled, split = pl.concat([first, second]), len(first)
    features = as_features(pooled)
    check_block_length(block_length, 2 * min(split, len(second)))
    block = int(block_lengths(features[None], split)[0] if block_length == "auto" else block_length or 1)
    block = min(block, split, len(second))
    if note := dependence_note(features, split, block_length):
        notes.append(note)
    effects, pvalues = _test_columns(pooled, split, level, permutations, method, seed, notes, block)
    estimator = estimator or MMD(scales=3, random_features=None if len(pooled) <= 3000 else 128)
    most = max(999, 2 * needed + 1)
    rows = permutation_test(
        features[:split],
        features[split:],
        estimator,
        min(permutations or most, most),
        seed,
        stop_after=STOP_AFTER,
        block_length=block,
    )

    sides = [(literal(first.get_column(name)), literal(second.get_column(name))) for name in pooled.columns]
    typical, adjusted = [_typical(*pair) for pair in sides], adjust_pvalues(pvalues, method)
    columns = pl.DataFrame(
        {
            "column": pooled.columns,
            "changed": (adjusted <= level) & (np.array(effects) >= min_effect),
            "kind": [
                "category" if dtype == pl.String else "vector" if dtype == pl.Array else "number"
                for dtype in pooled.dtypes
            ],
            "effect": effects,
            "pvalue": pvalues,
            "adjusted": adjusted,
            "before": [pair[0] for pair in typical],
            "after": [pair[1] for pair in typical],
            "empty_before": [pair[0].null_count() / len(first) for pair in sides],
            "empty_after": [pair[1].null_count() / len(second) for pair in sides],
        }
    )
    joint = min(1.0, 2 * min(float(rows.pvalue), min(pvalues) * len(pvalues)))
    changed = joint <= level and (not min_effect or columns["changed"].any())
    return Comparison(joint, columns.sort("effect", descending=True, maintain_order=True), changed, notes)


def _median(side: pl.Series) -> str:
    """Of the finite values, with the share of the infinite ones."""
    values = side.to_numpy()
    finite = values[np.isfinite(values)]
    parts = [f"median {np.median(finite):.6g}"] if len(finite) else []
    return ", ".join(parts + [f"{np.isinf(values).mean():.1%} infinite"] * bool(np.isinf(values).any()))


def _typical(first: pl.Series, second: pl.Series) -> list[str]:
    """Each side's median, or its share of the category whose share grew most."""
    if first.dtype == pl.Array:
        return ["", ""]
    if first.dtype != pl.String:
        return [_median(first), _median(second)]
    shares = [
        dict(side.fill_null("(empty)").alias("text").value_counts(normalize=True).iter_rows())
        for side in (first, second)
    ]
    moved = max(
        sorted(shares[0].keys() | shares[1].keys()),
        key=lambda c: round(shares[1].get(c, 0) - shares[0].get(c, 0), 9),
    )
    return [f"{side.get(moved, 0):.1%} {moved}" for side in shares]
