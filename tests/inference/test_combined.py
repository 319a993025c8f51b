import jax
import numpy as np
import pytest
import scipy.stats
from scipy.spatial.distance import pdist, squareform

import jaxdrift as jd
from benchmarks.power import CASES, NO_DRIFT
from jaxdrift.twosample.battery import Battery
from jaxdrift.twosample.estimator import curve_of


def test_the_parts_are_their_definitions():
    window = np.random.default_rng(0).random((70, 3))
    signed = (np.arange(70) < 30) - 30 / 70
    distances = pdist(scipy.stats.zscore(window), "sqeuclidean")
    widths = np.sort(distances)[(np.array([0.015, 0.04, 0.1, 0.4]) * len(distances)).astype(int)]
    square = squareform(distances)
    graph = scipy.stats.rankdata(square, axis=1) <= 11
    matrices = [*(np.exp(-square / width) for width in widths), 1.0 * graph + graph.T]
    ranks = scipy.stats.rankdata(window, axis=0)
    scores = ranks, abs(ranks - 35.5), np.sqrt(square).mean(axis=1, keepdims=True)
    sums = [((signed @ scipy.stats.zscore(scipy.stats.rankdata(each, axis=0))) ** 2).max() for each in scores]
    expected = np.array([*(signed @ matrix @ signed for matrix in matrices), *sums]) / (30 * 40 / 70)

    @jax.jit
    def both(window):
        descriptor = Battery().describe(window, jax.random.key(0))
        times = jax.numpy.arange(70)
        return Battery().compare(descriptor, 1.0 * (times < 30)[None])[0], curve_of(
            Battery(), descriptor, times
        )[30]

    np.testing.assert_allclose(both(window), [expected] * 2, rtol=2e-3)


@pytest.mark.slow
def test_each_part_has_the_pvalue_that_it_has_alone():
    x, y = np.random.default_rng(0).normal(size=(2, 5, 40, 2))
    parts = [jd.MMD(), jd.KS(), jd.MMD(0.5)]
    found = jd.permutation_test(x, y + 0.3, jd.Combined(parts), 199)
    assert set(found.parts) == {"MMD 1", "KS", "MMD 2"}
    for name, part in zip(["MMD 1", "KS", "MMD 2"], parts, strict=True):
        np.testing.assert_allclose(
            found.parts[name], jd.permutation_test(x, y + 0.3, part, 199).pvalue, atol=0.006
        )


def test_the_level_holds_with_ties_and_heavy_tails():
    random = np.random.default_rng(0)
    for draw in NO_DRIFT.values():
        found = jd.permutation_test(*draw(random, (2, 400, 30, 2)), jd.Combined(), 99)
        assert np.mean(found.pvalue <= 0.1) < 0.14


def test_pairs_give_the_combination_their_power():
    random = np.random.default_rng(0)
    x = random.normal(size=(20, 60, 1))
    y = x + random.normal(0.1, 0.1, x.shape)
    assert np.median(jd.permutation_test(x, y, jd.Combined(), 199).pvalue) > 0.5
    assert np.median(jd.permutation_test(x, y, jd.Combined(), 199, paired=True).pvalue) < 0.02


@pytest.mark.slow
def test_it_sees_what_one_kernel_misses():
    for name in ("Four Gaussians; one's deviation goes from 1 to 1.6", "10 features, all scaled by 1.15"):
        random = np.random.default_rng(0)
        x, y = map(np.stack, zip(*(CASES[name][0](random) for _ in range(40)), strict=True))
        powers = [
            np.mean(jd.permutation_test(x, y, e, 199).pvalue <= 0.05) for e in (jd.MMD(), jd.Combined())
        ]
        assert powers[1] > powers[0] + 0.3


@pytest.mark.slow
def test_it_locates_a_change_of_spread():
    window = np.random.default_rng(0).normal(size=(150, 3)) * np.repeat([1, 2.5], [90, 60])[:, None]
    for estimator in (jd.Combined(), jd.Combined([jd.MMD(), jd.MarginalBinning()])):
        found = jd.locate(window, estimator, 99)
        assert abs(found.index - 90) <= 3
        assert found.pvalue < 0.011  # the least, and the small chance of a change at an end


@pytest.mark.parametrize("estimators", [[], jd.MMD(), [jd.MMD], [jd.Combined()]], ids=repr)
def test_parts_must_be_estimators(estimators):
    with pytest.raises(ValueError, match="a list of other estimators"):
        jd.Combined(estimators)
