import functools

import jax
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import jaxdrift as jd
from jaxdrift import studies

TABLE = studies.from_table(np.c_[np.arange(10), np.arange(10) >= 5])
SOURCES = [
    studies.sea,
    studies.stagger,
    studies.hyperplane,
    studies.rbf,
    studies.checkerboard,
    studies.circling_gaussians,
    TABLE,
]


def halves(source, rows=40_000):
    return np.split(np.asarray(studies.abrupt(source, 0, 2 * rows).values), 2)


def values_of(frame):
    return dict(frame.select("score", "value").rows())


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCES)
def test_every_source_batches_and_composes(source):
    def generate(key):
        return studies.gradual(studies.with_noise(source, 3), key, 20, [5, 12], width=4, batch_size=6)

    keys = jax.random.split(jax.random.key(0), 3)
    streams = jax.jit(jax.vmap(generate))(keys)
    np.testing.assert_allclose(streams.values[1], jax.jit(generate)(keys[1]).values, atol=1e-5)
    assert streams.values.shape[:3] == (3, 20, 6) and set(np.unique(streams.values[..., -1])) == {0, 1}
    assert streams.changes[0].tolist() == [5, 12] and not np.allclose(streams.values[0], streams.values[1])


@pytest.mark.slow
def test_label_rates_follow_the_rules():
    for first, rates in enumerate([(0.32, 0.405), (0.405, 0.245), (0.245, 0.45125)]):
        assert [
            half[:, -1].mean() for half in halves(functools.partial(studies.sea, first=first))
        ] == pytest.approx(rates, abs=0.01)
    for first, rates in enumerate([(1 / 9, 5 / 9), (5 / 9, 2 / 3)]):
        assert [
            half[:, -1].mean() for half in halves(functools.partial(studies.stagger, first=first))
        ] == pytest.approx(rates, abs=0.01)


def test_the_hyperplane_turns_and_no_feature_moves():
    before, after = halves(studies.hyperplane)
    assert stats.ks_2samp(before, after).statistic.max() < 0.015
    normals = [half[half[:, -1] == 1, :2].mean(axis=0) for half in (before, after)]
    assert abs(normals[0] @ normals[1]) < 0.01 < np.linalg.norm(normals[0])


def test_the_gaussians_circle():
    after = halves(functools.partial(studies.circling_gaussians, angle=np.pi / 2))[1]
    first = after[after[:, -1] == 0, :2]
    np.testing.assert_allclose([first.mean(axis=0), first.var(axis=0)], [[0, 1], [0.5, 0.5]], atol=0.02)


@pytest.mark.slow
def test_drifts_mix_concepts_as_stated():
    shares = studies.gradual(TABLE, 0, 8, width=4, batch_size=5000).values[..., 1].mean(axis=1)
    np.testing.assert_allclose(shares, [0, 0, 1 / 8, 3 / 8, 5 / 8, 7 / 8, 1, 1], atol=0.02)
    stream = studies.recurring(TABLE, 0, 7, 2)
    assert stream.values[:, 1].tolist() == [0, 0, 1, 1, 0, 0, 1] and stream.changes.tolist() == [2, 4, 6]


def test_estimator_scores_follow_the_theory():
    drifted, permuted, displaced = np.random.default_rng(0).normal([[1], [0], [1]], size=(3, 4000))
    scores = studies.estimator_scores(drifted, permuted, displaced)
    half = stats.norm.cdf(0.5)
    for row, expected in zip(
        scores.rows(named=True),
        [stats.norm.cdf(0.5**0.5), half**2, half, stats.norm.sf(0.645), 0.5],
        strict=True,
    ):
        assert row["low"] - 0.01 < expected < row["high"] + 0.01 and row["high"] - row["low"] < 0.08


def test_detector_scores_by_hand():
    alarms = np.zeros((100, 2), bool)
    alarms[[22, 24, 90], 0] = alarms[[20, 64], 1] = True
    scores = studies.detector_scores(alarms, [20, 60], tolerance=5, every=21)
    expected = {
        "sensitivity": 3 / 4,
        "specificity": 194 / 196,
        "f_measure": 6 / 9,
        "delay": 2,
        "run_length": 98,
    }
    assert values_of(scores.filter(detector="detector")) == pytest.approx(expected)
    assert values_of(scores.filter(detector="every 21 steps"))["sensitivity"] == 1
    assert (
        scores.select((pl.col("low") <= pl.col("value")) & (pl.col("value") <= pl.col("high")))
        .to_series()
        .all()
    )


@pytest.mark.slow
def test_a_study_is_tidy_and_its_cells_stand_alone():
    estimators, sources = {"marginal": jd.MarginalBinning(), "MMD": jd.MMD()}, {"plane": studies.hyperplane}
    found = studies.study(estimators, sources, windows=[150], offsets=[0, 0.25], repetitions=120, seed=5)
    assert len(found) == 2 * 2 * 6
    p_perm = dict(found.filter(score="p_perm", offset=0).select("estimator", "value").rows())
    assert 0.3 < p_perm["marginal"] < 0.65 and p_perm["MMD"] > 0.95
    alone = studies.study({"MMD": jd.MMD()}, sources, windows=[150], repetitions=120, seed=5)
    assert_frame_equal(alone, found.filter(estimator="MMD", offset=0))
