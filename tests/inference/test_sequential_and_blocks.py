import numpy as np
import pytest
from scipy.signal import lfilter

import jaxdrift as jd


def ar(shape, seed=0):
    """At 0.8, with a deviation of 1."""
    return lfilter([0.6], [1, -0.8], np.random.default_rng(seed).normal(size=shape), axis=1)


def test_stopping_early_keeps_the_level_and_the_least_pvalue():
    x, y = np.random.default_rng(0).normal(size=(2, 2000, 15, 1))
    y[0] += 9
    found = jd.permutation_test(x, y, permutations=9999, stop_after=20)
    assert (found.pvalue[0], found.permutations[0]) == (1e-4, 9999)
    assert 0.035 < (found.pvalue <= 0.05).mean() < 0.065
    assert found.permutations[1:].mean() == pytest.approx(20 * (1 + np.log(9999 / 20)), rel=0.3)


def test_a_test_stops_at_the_permutation_that_the_rule_names():
    x, y = np.random.default_rng(0).normal(size=(2, 40, 15, 1))
    found = jd.permutation_test(x, y + 0.5, permutations=999, stop_after=5, keep_null=True)
    for null, statistic, drawn, pvalue in zip(
        found.null, found.statistic, found.permutations, found.pvalue, strict=True
    ):
        reached = null[:drawn] >= statistic * (1 - 3e-5)
        assert np.isnan(null[drawn:]).all() and (drawn == 999 or (reached[-1] and reached.sum() == 5))
        assert pvalue == (5 / drawn if reached.sum() == 5 else (1 + reached.sum()) / 1000)
    assert jd.permutation_test(x[7], y[7] + 0.5, stop_after=5).pvalue == found.pvalue[7]


@pytest.mark.slow
def test_blocks_hold_the_level_on_dependent_rows_and_keep_power():
    def rejected(x, y, block_length="auto"):
        return (jd.permutation_test(x, y, permutations=199, block_length=block_length).pvalue <= 0.05).mean()

    x, y = np.split(ar((500, 800, 2)), 2, axis=1)
    assert (
        rejected(x, y) <= 0.1
        and rejected(x[:100], y[:100], None) > 0.7
        and rejected(x, y + np.array([1, 0])) >= 0.8
    )
    x, y = np.random.default_rng(1).normal(size=(2, 200, 400, 2))
    assert rejected(x, y + 0.15) > rejected(x, y + 0.15, None) - 0.03 > 0.4


@pytest.mark.slow
def test_blocks_hold_the_level_of_locate():
    windows = ar((100, 400, 1))
    plain, blocked = (
        jd.locate(windows, jd.MarginalBinning(), 99, block_length=length).pvalue for length in (None, "auto")
    )
    assert (blocked <= 0.05).mean() <= 0.13 and (plain <= 0.05).mean() > 0.7


@pytest.mark.parametrize("index", [2, 3, 46, 47, 48])
def test_a_large_change_near_an_end_is_located(index):
    windows = (
        np.random.default_rng(0).normal(100, 5, (100, 50, 1))
        * np.where(np.arange(50) >= index, 0.5, 1)[:, None]
    )
    found = jd.locate(windows, jd.MarginalBinning(), 199)
    assert ((found.index == index) & (found.pvalue <= 0.02)).mean() >= 0.95
    assert (abs(jd.locate(windows, jd.MarginalBinning(), 0, margin=5).index - 25) <= 20).all()


@pytest.mark.parametrize("rows", [20, 50])
def test_far_off_rows_in_no_order_keep_the_level(rows):
    random = np.random.default_rng(0)
    windows = random.permuted(random.normal(size=(4000, rows)) + 20 * (np.arange(rows) < 3), axis=1)
    pvalues = jd.locate(windows[..., None], jd.MarginalBinning(), 199).pvalue
    assert (pvalues <= 0.05).mean() < 0.06 and (pvalues <= 0.01).mean() < 0.015
