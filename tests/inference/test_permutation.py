import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdrift as jd
from jaxdrift.detectors.catalogue import ESTIMATORS

EVERY = [*(kind() for kind in ESTIMATORS.values()), jd.MMD(scales=3), jd.MMD(random_features=64)]
every_estimator = pytest.mark.parametrize("estimator", EVERY, ids=[*ESTIMATORS, "scales", "features"])
LEVEL = 0.05 + 3 * (0.05 * 0.95 / 1000) ** 0.5


def rows(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.slow
@every_estimator
def test_validity_power_and_awkward_data(estimator):
    """All of one shape, so that they share a kernel."""

    def pvalues(x, y, seed=0):
        test = jd.permutation_test(x, y, estimator, 39, seed)
        assert np.isfinite(test.statistic).all()
        return test.pvalue

    # Tests of one call share their permutations, so several seeds are pooled.
    for tie in (lambda a: a, lambda a: 1.0 * (a > 0.5)):
        null = [
            pvalues(tie(rows(seed, 100, 22, 2)), tie(rows(seed + 10, 100, 38, 2)), seed) for seed in range(10)
        ]
        assert np.mean(np.concatenate(null) <= 0.05) <= LEVEL

    x, y = rows(0, 32, 22, 2), rows(1, 32, 38, 2) + 2
    assert np.mean(pvalues(x, y) <= 0.05) > 0.95
    assert (pvalues(x * 0 + 0.1, y * 0 + 0.1) == 1).all()
    assert np.mean(pvalues(x * [1e-12, 1e4] + [0, 1e12], y * [1e-12, 1e4] + [0, 1e12]) == pvalues(x, y)) > 0.9
    x[:, 0], x[..., 1], y[..., 1] = 9e9, 3, 3
    assert np.mean(pvalues(x, y + np.array([1, 0])) <= 0.05) > 0.9


@pytest.mark.slow
@every_estimator
def test_locate_is_valid_and_finds_a_shift(estimator):
    for tie in (lambda a: a, lambda a: 1.0 * (a > 0.5)):
        null = [jd.locate(tie(rows(seed, 100, 80, 2)), estimator, 39, seed).pvalue for seed in range(20)]
        assert np.mean(np.concatenate(null) <= 0.05) <= 0.05 + 3 * (0.05 * 0.95 / 2000) ** 0.5
    found = jd.locate(rows(0, 32, 80, 2) + 2.5 * (np.arange(80) >= 22)[:, None], estimator, 39)
    assert np.median(np.abs(found.index - 22)) <= 2 and np.mean(found.pvalue <= 0.05) > 0.9
    assert (jd.locate(np.ones((32, 80, 2)), estimator, 39).pvalue == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", EVERY[:6], ids=list(ESTIMATORS)[:6])
def test_only_marginal_binning_misses_a_change_in_correlation(estimator):
    x, y = (
        rows(seed, 64, 75, 2) @ np.array([[1, sign * 0.9], [0, 0.19**0.5]])
        for seed, sign in ((0, 1), (1, -1))
    )
    power = np.mean(jd.permutation_test(x, y, estimator, 39).pvalue <= 0.05)
    assert power < 0.15 if isinstance(estimator, jd.MarginalBinning) else power > 0.9


@pytest.mark.slow
def test_moment_trees_find_one_feature_among_fifty_of_noise():
    x, y = rows(0, 8, 75, 51), rows(1, 8, 75, 51) + 1.5 * (np.arange(51) == 17)
    assert (jd.permutation_test(x, y, jd.MomentTrees(), 39).pvalue <= 0.05).all()


def test_several_bandwidths_find_what_the_median_misses():
    random = np.random.default_rng(0)
    x, y = (
        10 * random.integers(2, size=(32, 100, 1)) + width * random.normal(size=(32, 100, 1))
        for width in (0.1, 0.5)
    )
    one, several = (np.mean(jd.permutation_test(x, y, jd.MMD(scales=n), 99).pvalue <= 0.05) for n in (1, 9))
    assert one < 0.3 and several > 0.8


def test_the_pvalue_approaches_the_exact_one_with_ties():
    pooled = np.array([0, 0, 1, 2, 1, 2, 2, 3, 3.0])
    kernel = np.exp(-(np.subtract.outer(pooled, pooled) ** 2) / 2)
    signs = np.array(
        [np.where(np.isin(np.arange(9), c), 1 / 4, -1 / 5) for c in itertools.combinations(range(9), 4)]
    )
    exact = np.einsum("pi,ij,pj->p", signs, kernel, signs).round(10)
    test = jd.permutation_test(pooled[:4], pooled[4:], jd.MMD(1.0), 40_000, keep_null=True)
    assert test.pvalue == pytest.approx(np.mean(exact >= exact[0]), abs=0.008)
    assert test.null.shape == (40_000,) and test.null.mean() == pytest.approx(exact.mean(), rel=0.02)


def test_a_zero_median_distance_gives_one():
    assert jd.permutation_test([0] * 9 + [1], [0] * 9 + [1]).pvalue == 1


def test_missing_rows_are_left_out_and_counted():
    x, y = rows(0, 3, 20, 2), rows(1, 3, 25, 2)
    x[1, 4, 0], y[1, [2, 9], 1] = np.nan, np.inf
    test = jd.permutation_test(x, y, permutations=99, seed=jax.random.key(3))
    alone = jd.permutation_test(np.delete(x[1], 4, 0), np.delete(y[1], [2, 9], 0), permutations=99, seed=3)
    assert test.dropped.tolist() == [0, 3, 0] and (test.statistic[1], test.pvalue[1]) == (
        alone.statistic,
        alone.pvalue,
    )


@pytest.mark.slow
def test_locate_counts_rows_as_given_and_resists_the_ends():
    window = rows(0, 1500) + 0.6 * (np.arange(1500) >= 1100)
    window[100:200] = np.nan
    found = jd.locate(window, jd.MarginalBinning(bins=16), 99)
    assert abs(found.index - 1100) < 30 and found.pvalue == 0.01 and found.dropped == 100
    assert abs(np.nanargmax(found.curve) - 1100) > 300


def test_random_features_take_many_rows():
    assert (
        jd.permutation_test(
            rows(0, 50_000, 2), rows(1, 50_000, 2) + 0.05, jd.MMD(random_features=32), 19
        ).pvalue
        == 0.05
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jd.permutation_test(np.zeros((5, 2)), np.zeros((5, 3))), r"\(5, 2\) .* \(5, 3\)"),
        (lambda: jd.permutation_test([], [1]), "x of shape"),
        (lambda: jd.permutation_test([1], [np.nan]), "y is empty"),
        (lambda: jd.permutation_test(np.zeros(50_000), np.zeros(50_000)), "100,000 rows .*random_features"),
        (lambda: jd.permutation_test([1], [2], permutations=-1), "permutations=-1"),
        (lambda: jd.permutation_test([1], [2], estimator=jd.MMD), "must be an Estimator"),
        (
            lambda: jd.permutation_test(
                pd.DataFrame({"a": [1], "b": [2]}), pd.DataFrame({"b": [2], "a": [1]})
            ),
            "columns",
        ),
        (lambda: jd.locate(np.zeros(9)), "9 rows"),
        (lambda: jd.locate(np.zeros(1001), jd.KNNDivergence()), "limit is 1,000"),
        (lambda: jd.RandomTrees(distance="euclid"), "distance='euclid'"),
        (lambda: jd.adjust_pvalues([2]), "holds 2"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("size", [128, 129, 600])
def test_the_null_is_hypergeometric_for_short_and_long_windows(size):
    """With 0s and 1s, MMD depends only on how many of the 1s a side has."""
    x = 1.0 * (np.arange(size) < size // 2)
    null = jd.permutation_test(x, x, jd.MMD(1.0), 4000, keep_null=True).null
    variance = stats.hypergeom(2 * size, 2 * (size // 2), size).var()
    assert null.mean() == pytest.approx(2 * (1 - np.exp(-0.5)) * variance * (2 / size) ** 2, rel=0.07)
