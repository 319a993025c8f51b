import functools

import numpy as np
import polars as pl
import pytest
from jaxdrift.models.reference import fit_reference
from jaxdrift.models.summary import WINDOW, WINDOW_TIME, merge, summarize
from scipy import stats

from jaxdrift.models.levels.auc import area
from jaxdrift.models.read.log import LogColumn

COLUMNS = [
    LogColumn("a", "number", 0, True),
    LogColumn("b", "number", 0, True),
    LogColumn("kind", "category", 0, True),
    LogColumn("words", "text", 0, True),
    LogColumn("vector", "vector", 3, True),
]


def rows_of(random, rows=600):
    window = random.integers(8, size=rows)
    columns = {
        WINDOW: window,
        WINDOW_TIME: 10.0 * window,
        "a": np.where(random.random(rows) < 0.1, np.nan, random.normal(size=rows)),
        "b": random.poisson(2, rows).astype(float),
        "kind": [
            None if each == 1 else f"k{each}"
            for each in random.zipf(1.5, rows) + random.integers(2, size=rows)
        ],
        "words": [
            " ".join(f"w{each}" for each in random.zipf(1.5, size)) for size in random.integers(6, size=rows)
        ],
        "vector": random.normal(size=(rows, 3)),
    }
    return pl.DataFrame(columns)


def check_same(found, expected):
    assert (found.windows.tolist(), found.times.tolist()) == (
        expected.windows.tolist(),
        expected.times.tolist(),
    )
    assert found.sums.keys() == expected.sums.keys() == {*(column.name for column in COLUMNS), "[joint]"}
    for name, sums in expected.sums.items():
        np.testing.assert_allclose(found.sums[name], sums, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_summaries_merge_in_any_order_and_any_grouping(seed):
    random = np.random.default_rng(seed)
    reference, rows = fit_reference(rows_of(random), COLUMNS)[0].metrics, rows_of(random)
    shares = np.split(random.permutation(len(rows)), np.unique([1, *random.integers(1, len(rows), 6)]))
    parts = [summarize(rows[share], reference) for share in shares]
    check_same(functools.reduce(merge, parts), summarize(rows, reference))
    while len(parts) > 1:
        parts.append(merge(parts.pop(random.integers(len(parts))), parts.pop(random.integers(len(parts)))))
    check_same(parts[0], summarize(rows, reference))


def test_a_reference_does_not_depend_on_the_order_of_its_rows():
    rows = rows_of(np.random.default_rng(0))
    check_same(fit_reference(rows.reverse(), COLUMNS)[1], fit_reference(rows, COLUMNS)[1])


def test_the_effect_of_numbers_is_near_scipys_distance():
    random = np.random.default_rng(0)
    first, second = rows_of(random, 5000).drop_nans("a"), rows_of(random, 5000).drop_nans("a")
    second = second.with_columns(pl.col("a") + 0.5)
    (metrics, *_), summary = fit_reference(first, COLUMNS[:1])
    effect = metrics["a"].effect(
        *(each.sums["a"].sum(axis=0) for each in (summary, summarize(second, metrics)))
    )
    assert effect == pytest.approx(stats.ks_2samp(first["a"], second["a"]).statistic, abs=0.01)


def test_the_area_is_mann_and_whitneys():
    random = np.random.default_rng(0)
    positives, negatives = random.binomial(9, 0.6, 50), random.binomial(9, 0.4, 80)
    found = area(np.bincount(positives, minlength=10), np.bincount(negatives, minlength=10))
    assert found == pytest.approx(stats.mannwhitneyu(positives, negatives).statistic / (50 * 80))
