import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdrift as jd
from jaxdrift.detectors.catalogue import ESTIMATORS

X, Y = np.random.default_rng(0).normal(size=(2, 400, 20, 2)).astype(np.float32)
EACH = [
    pytest.param(kind(), id=name, marks=() if name == "mmd" else pytest.mark.slow)
    for name, kind in ESTIMATORS.items()
]


@pytest.mark.slow
@pytest.mark.parametrize("estimator", EACH)
def test_jit_and_vmap_give_what_the_batched_calls_give(estimator):
    def both(x, y):
        window = (
            jnp.concatenate([x, y], axis=-2) if isinstance(x, jax.Array) else np.concatenate([x, y], axis=-2)
        )
        return jd.permutation_test(x, y, estimator, 49, stop_after=5), jd.locate(window, estimator, 49)

    (test, found), (expected, located) = jax.jit(jax.vmap(both))(X[:6], Y[:6] + 1), both(X[:6], Y[:6] + 1)
    np.testing.assert_allclose(test.statistic, expected.statistic, 1e-3)
    np.testing.assert_allclose([test.pvalue, found.pvalue], [expected.pvalue, located.pvalue], 1e-5)
    np.testing.assert_array_equal([test.permutations, found.index], [expected.permutations, located.index])


@pytest.mark.slow
@pytest.mark.parametrize("block_length", [None, 2])
def test_the_level_holds_with_traced_seeds_and_bandwidths(block_length):
    def pvalue(x, y, seed, width):
        return jd.permutation_test(x, y, jd.MMD(width), 199, seed, block_length=block_length).pvalue

    run, widths = jax.jit(jax.vmap(pvalue)), jnp.linspace(0.5, 2, 400)
    pvalues = run(X, Y, jnp.arange(400), widths)
    assert 0.02 < (pvalues <= 0.05).mean() < 0.08 and 0.42 < (pvalues <= 0.5).mean() < 0.58
    assert (run(X, Y + 3, jnp.arange(400), widths) <= 0.02).all()
    assert len(set(run(X[[0] * 400], Y[[0] * 400], jnp.arange(400), widths * 0 + 1).tolist())) > 10


@pytest.mark.slow
def test_permutations_too_many_to_compile_in_are_drawn_on_the_device(monkeypatch):
    monkeypatch.setattr("jaxdrift.inference.traced.CONSTANT_LIMIT", 0)
    traced = jax.jit(lambda x, y: jd.permutation_test(x, y, permutations=3000).pvalue)(X[:8], Y[:8])
    np.testing.assert_allclose(traced, jd.permutation_test(X[:8], Y[:8], permutations=3000).pvalue, atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_missing_value_gives_nan_and_never_a_small_pvalue(bad):
    x = jnp.asarray(X[:2]).at[0, 3, 1].set(bad)
    test, found = jax.jit(
        lambda x: (jd.permutation_test(x, Y[:2] + 9, permutations=99), jd.locate(x, jd.MMD(), 19))
    )(x)
    assert np.isnan([test.pvalue[0], found.pvalue[0]]).all() and test.pvalue[1] == pytest.approx(0.01)
    assert test.dropped.tolist() == found.dropped.tolist() == [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [jd.MMD(), jd.MMD(scales=2, unbiased=True)], ids=["plain", "scales"])
def test_the_gradient_of_mmd_is_its_finite_difference(estimator, x64):
    x, y, direction = (np.c_[a[0].astype(float), np.zeros(20)] for a in (X, Y, X[1:]))

    def statistic(x):
        return jd.permutation_test(x, y, estimator, 9).statistic

    gradient = jax.jit(jax.grad(statistic))(x)
    difference = (statistic(x + 1e-6 * direction) - statistic(x - 1e-6 * direction)) / 2e-6
    assert np.isfinite(gradient).all() and (gradient * direction).sum() == pytest.approx(difference, rel=1e-4)
