"""Whether two tables differ and in which columns, and where one table changes."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core.columns import literal
from jaxdrift.inference.permutation import permutation_test
from jaxdrift.twosample.binning import Categories
from jaxdrift.twosample.estimator import Estimator
from jaxdrift.twosample.ks import KS
from jaxdrift.twosample.mmd import MMD
from jaxdrift.twosample.pvalues import adjust_pvalues

MOST_CATEGORIES = 200  # the rarer ones count as one
MOST_INDICATORS = 20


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
        values = column.to_numpy()
        known = np.isfinite(values)
        features.append(np.where(known, values, np.median(values[known]) if known.any() else 0))
        if not known.all():
            features.append(known)
    return np.stack(features, axis=1, dtype=np.float64)


class Comparison(NamedTuple):
    pvalue: float
    columns: pl.DataFrame  # column, kind, effect, pvalue, adjusted, before, after, empty_before, empty_after


def compare(
    first: pl.DataFrame,
    second: pl.DataFrame,
    estimator: Estimator | None,
    permutations: int,
    method: str,
    seed: int,
) -> Comparison:
    """Test the whole rows, and each column. The frames have the same columns, of float64 or of text.

    A column's effect is the Kolmogorov-Smirnov distance, with empty cells below every number, or the
    total variation between its categories. The joint p-value is twice the smaller of the rows' and the
    least of the columns' by Bonferroni: the first sees dependence, and the second one column among many.
    """
    pooled, split = pl.concat([first, second]), len(first)
    features = as_features(pooled)
    estimator = estimator or MMD(scales=3, random_features=None if len(pooled) <= 3000 else 128)
    rows = permutation_test(features[:split], features[split:], estimator, min(permutations, 999), seed)

    texts = [name for name, dtype in pooled.schema.items() if dtype == pl.String]
    numbers = [name for name in pooled.columns if name not in texts]
    effects, pvalues = [], []
    for names in (numbers, texts):
        if names:
            if names is texts:
                values = np.stack([_codes(pooled[name], MOST_CATEGORIES) for name in names])
            else:
                values = np.nan_to_num(
                    np.stack([pooled[name].to_numpy() for name in names]),
                    nan=-np.finfo(float).max,
                    posinf=-np.finfo(float).max,
                )
            each = Categories(count=int(values.max()) + 1) if names is texts else KS()
            test = permutation_test(
                values[:, :split, None], values[:, split:, None], each, permutations, seed
            )
            effects += test.statistic.astype(float).round(6).tolist()
            pvalues += test.pvalue.tolist()

    names = numbers + texts
    typical = [_typical(literal(first[name]), literal(second[name])) for name in names]
    columns = pl.DataFrame(
        {
            "column": names,
            "kind": ["number"] * len(numbers) + ["category"] * len(texts),
            "effect": effects,
            "pvalue": pvalues,
            "adjusted": adjust_pvalues(pvalues, method),
            "before": [pair[0] for pair in typical],
            "after": [pair[1] for pair in typical],
            "empty_before": [first[name].null_count() / len(first) for name in names],
            "empty_after": [second[name].null_count() / len(second) for name in names],
        }
    )
    joint = min(1.0, 2 * min(float(rows.pvalue), min(pvalues) * len(pvalues)))
    return Comparison(
        joint, columns.sort(["adjusted", "effect"], descending=[False, True], maintain_order=True)
    )


def _typical(first: pl.Series, second: pl.Series) -> list[str]:
    """Each side's median, or its share of the category whose share grew most."""
    if first.dtype != pl.String:
        return ["" if side.median() is None else f"median {side.median():.6g}" for side in (first, second)]  # type: ignore[str-bytes-safe]
    shares = [
        dict(side.fill_null("(empty)").alias("text").value_counts(normalize=True).iter_rows())
        for side in (first, second)
    ]
    moved = max(
        sorted(shares[0].keys() | shares[1].keys()),
        key=lambda c: round(shares[1].get(c, 0) - shares[0].get(c, 0), 9),
    )
    return [f"{side.get(moved, 0):.1%} {moved}" for side in shares]
