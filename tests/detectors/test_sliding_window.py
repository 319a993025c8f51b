import jax
import numpy as np
import pytest

import jaxdrift as jd


def correlated(steps, streams, change, seed=0):
    """Two standard Gaussians whose correlation goes from 0.9 to -0.9."""
    rows = np.random.default_rng(seed).normal(size=(steps, streams, 2))
    rows[..., 1] = (
        np.where(np.arange(steps) < change, 0.9, -0.9)[:, None] * rows[..., 0] + 0.19**0.5 * rows[..., 1]
    )
    return rows


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator", [jd.MMD(), jd.RandomProjectionBinning(), jd.MomentTrees()], ids=lambda e: type(e).__name__
)
def test_calibrated_it_keeps_its_run_length_and_finds_a_change_in_correlation(estimator):
    rows = correlated(7150, 100, change=7000)
    detector = jd.calibrate(jd.SlidingWindow(estimator), rows[:2000], run_length=1500)
    assert 750 < 5000 * 100 / jd.run(detector, rows[2000:7000]).drift.sum() < 3000
    assert jd.run(detector, rows[6850:]).drift[150:].any(axis=0).mean() >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("reference", "found"), [("sliding", False), ("fixed", True), ("growing", True)])
def test_only_a_reference_that_stays_sees_a_slow_ramp(reference, found):
    rows = np.random.default_rng(0).normal(size=(3000, 2)) + np.linspace(0, 4, 3000)[:, None]
    assert jd.run(jd.SlidingWindow(reference=reference, max_reference=200), rows).drift.any() == found


@pytest.mark.slow
def test_steps_between_tests_pay_for_none_even_out_of_phase():
    calls = []

    class Counted(jd.MarginalBinning):
        def describe(self, window, key):
            jax.debug.callback(lambda: calls.append(None))
            return super().describe(window, key)

    rows = correlated(1000, 8, change=1000)
    for stream in range(8):
        rows[: 3 * stream, stream] = np.nan
    result = jd.run(jd.SlidingWindow(Counted(), threshold=1e9), rows, signals=True)
    jax.effects_barrier()
    tested = np.isfinite(result.score)
    assert tested.any(axis=1).sum() > 200 and (tested.sum(axis=0) <= 35).all()
    assert 0 < len(calls) <= 2 * 35  # two tiles of streams
