import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import jaxdrift as jd
from jaxdrift.twosample.distances import DISTANCES
from jaxdrift.twosample.features import doubled_ranks
from tests.twosample import references as slow

RANDOM, KEY, SPLIT = np.random.default_rng(0), jax.random.key(0), 37
ROWS = (RANDOM.normal(size=(96, 3)) + (np.arange(96) >= SPLIT)[:, None] * [1, 0, 0]) * [1, 30, 0.5]
UNITLESS = slow.standardized(ROWS)


def through_the_test(estimator, rows=ROWS, split=SPLIT):
    return jd.permutation_test(rows[:split], rows[split:], estimator, permutations=0).statistic


def with_known_key(estimator):
    sides = (np.arange(len(ROWS)) < SPLIT)[None].astype(float)
    return jax.jit(
        lambda: estimator.compare(estimator.describe(jax.numpy.asarray(ROWS), KEY), jax.numpy.asarray(sides))
    )()[0]


def near(expected):
    return pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("distance", DISTANCES)
def test_marginal_binning_with_each_distance(distance):
    expected = slow.between_bins([slow.equidistant(column, 6) for column in ROWS.T], SPLIT, distance)
    assert through_the_test(jd.MarginalBinning(distance, "mean", 6, "equidistant")) == near(expected)


def test_equilikely_bins():
    bins = [np.digitize(column, np.quantile(column, [0.25, 0.5, 0.75])) for column in ROWS.T]
    expected = max(slow.between_bins([each], SPLIT, "total_variation") for each in bins)
    assert through_the_test(jd.MarginalBinning(aggregate="max", bins=4, edges="equilikely")) == near(expected)


@pytest.mark.parametrize("rows", [50, 600])
def test_ranks_are_scipys_mid_ranks(rows):
    values = RANDOM.integers(20, size=(2, rows)).astype(np.float32)
    np.testing.assert_array_equal(
        doubled_ranks(jax.numpy.asarray(values)), 2 * stats.rankdata(values, axis=1) - 1
    )


def test_random_projections():
    projected = np.asarray(jax.random.normal(KEY, (5, 3))) @ UNITLESS.T
    expected = slow.between_bins([slow.equidistant(each, 4) for each in projected], SPLIT, "hellinger")
    assert with_known_key(jd.RandomProjectionBinning("hellinger", "mean", 5, 4, "equidistant")) == near(
        expected
    )


@pytest.mark.slow
def test_random_trees():
    leaves = [
        slow.random_tree_leaves(ROWS, *draws, 3)
        for draws in np.asarray(jax.random.uniform(KEY, (2, 4, 8))).swapaxes(0, 1)
    ]
    assert with_known_key(jd.RandomTrees("kl", trees=4, depth=3)) == near(
        slow.between_bins(leaves, SPLIT, "kl")
    )


@pytest.mark.slow
def test_kdq_tree():
    expected = slow.between_bins([slow.kdq_leaves(ROWS, 10, 5)], SPLIT, "total_variation")
    assert through_the_test(jd.KdqTree(trees=1, min_size=10, max_leaves=64)) == near(expected)


@pytest.mark.slow
@pytest.mark.parametrize(("forest", "skip"), [(True, 0.0), (False, 0.1)])
def test_moment_trees(forest, skip, x64):
    estimator = jd.MomentTrees(
        trees=3, forest=forest, degree=3, min_leaf=8, depth=3, cuts=7, feature_share=1.0, skip=skip
    )
    weights = np.array(estimator.describe(jax.numpy.asarray(ROWS), KEY).weights)
    assert (weights.sum(axis=1) == len(ROWS)).all() and (weights.std() > 0) == forest
    weights[:, int(np.ceil(SPLIT * (1 - skip))) : SPLIT] = 0
    expected = slow.between_bins(
        [slow.moment_tree_leaves(ROWS, each, 3, 8, 3, 7) for each in weights], SPLIT, "total_variation"
    )
    assert with_known_key(estimator) == near(expected)
    if not forest:
        assert through_the_test(estimator) == near(expected)


@pytest.mark.slow
def test_ldd():
    assert through_the_test(jd.LDD(k=9)) == near(slow.ldd(UNITLESS, SPLIT, 9))


def test_knn_divergence():
    assert through_the_test(jd.KNNDivergence(k=3)) == near(
        slow.knn_divergence(UNITLESS[:SPLIT], UNITLESS[SPLIT:], 3)
    )


@pytest.mark.parametrize("unbiased", [False, True])
def test_mmd_with_a_bandwidth_in_the_datas_units(unbiased):
    expected = slow.mmd(slow.gaussian_kernel(ROWS, 4.0), SPLIT, unbiased)
    assert through_the_test(jd.MMD(4.0, unbiased=unbiased), ROWS + 1e9) == near(expected)
    assert through_the_test(jd.MMD(4.0, unbiased=unbiased, random_features=20_000)) == pytest.approx(
        expected, abs=0.002
    )


def test_mmd_with_the_median_bandwidth_and_with_several():
    rows = slow.standardized(ROWS[20:55])
    median = np.quantile(pdist(rows), 0.5, method="lower")
    assert through_the_test(jd.MMD(), ROWS[20:55], 17) == near(
        slow.mmd(slow.gaussian_kernel(rows, median), 17)
    )
    centring, parts = np.eye(35) - 1 / 35, []
    for kernel in (slow.gaussian_kernel(rows, median * factor) for factor in (0.5, 1, 2)):
        parts.append(
            slow.mmd(kernel, 17)
            * 35
            / np.linalg.norm((centring @ kernel @ centring)[~np.eye(35, dtype=bool)])
        )
    assert through_the_test(jd.MMD(scales=3), ROWS[20:55], 17) == near(np.mean(parts))


@pytest.mark.parametrize("rows", [ROWS, np.round(ROWS), 10 ** (4 * UNITLESS)], ids=["plain", "tied", "wide"])
def test_ks_is_scipys(rows):
    assert through_the_test(jd.KS(), rows) == near(
        stats.ks_2samp(rows[:SPLIT], rows[SPLIT:], method="asymp").statistic.max()
    )


@pytest.mark.parametrize(
    "estimator",
    [
        jd.MMD(2.0),
        jd.MMD(2.0, unbiased=True, random_features=64),
        jd.MarginalBinning("kl"),
        jd.LDD(),
        jd.KNNDivergence(),
        jd.KS(),
    ],
    ids=repr,
)
def test_a_curve_holds_the_statistic_of_every_split(estimator):
    curve = jd.locate(ROWS, estimator, permutations=0).curve
    assert np.isnan(curve[:5]).all() and np.isnan(curve[92:]).all() and np.isfinite(curve[5:92]).all()
    for split in (6, SPLIT, 91):
        assert curve[split] == pytest.approx(through_the_test(estimator, split=split), rel=1e-3, abs=1e-5)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("bonferroni", [0.16, 0.04, 1, 0.12]),
        ("holm", [0.09, 0.04, 0.5, 0.09]),
        ("bh", [0.16 / 3, 0.04, 0.5, 0.16 / 3]),
        ("by", [1 / 9, 1 / 12, 1, 1 / 9]),
    ],
)
def test_corrections(method, expected):
    np.testing.assert_allclose(
        jd.adjust_pvalues([0.04, 0.01, 0.5, 0.03, np.nan], method), [*expected, np.nan]
    )
