import jax
import numpy as np
import pytest
from scipy import stats

import jaxdrift as jd
from jaxdrift.detectors.mean_t_test import two_sided_pvalue
from jaxdrift.detectors.tally import Tally
from tests.streams import steps_of


def test_page_hinkley_treats_a_rise_and_a_fall_alike():
    fall, rise = [5] * 100 + [0] * 100, [0] * 100 + [5] * 100
    assert (
        steps_of(jd.run(jd.PageHinkley(), fall).drift) == steps_of(jd.run(jd.PageHinkley(), rise).drift) != []
    )
    assert not jd.run(jd.PageHinkley(mode="up"), fall).drift.any()


def test_a_jump_to_1e9_leaves_the_noise_readable():
    stream = np.random.default_rng(0).normal(0, 0.3, 3000) + np.repeat([0, 1e9, 1e9 + 3], 1000)
    first, second = steps_of(jd.run(jd.PageHinkley(), stream).drift)
    assert first == 1000 and 2000 < second < 2030


@pytest.mark.parametrize("bad", [2, 0.3])
def test_ddm_refuses_other_values_by_stream_and_row(bad):
    data = np.zeros((5000, 300))
    data[4321, 270] = bad
    with pytest.raises(ValueError, match=f"stream 270, row 4321 holds {bad}"):
        jd.run(jd.DDM(), data)


def test_a_tally_keeps_its_rate_past_int32():
    tally = Tally(np.int32(2**30), np.int32(2**28)).add(np.float32(1))
    assert tally.steps < 2**30 and tally.rate == pytest.approx(0.25)


@pytest.mark.parametrize(("rule", "needed"), [("exact", 14), ("bound", 13)])
def test_kswin_rules_need_the_published_gaps(rule, needed):
    assert steps_of(jd.run(jd.KSWIN(rule=rule), [0] * 100 + [1] * 50).drift) == [99 + needed]


@pytest.mark.filterwarnings("ignore:ks_2samp")
@pytest.mark.parametrize("ties", [False, True])
def test_kswin_equals_scipy_on_its_own_subsample(ties):
    stream = np.random.default_rng(1).normal(size=900) + np.arange(900) // 150 % 2
    stream = np.round(stream) if ties else stream
    detector, counts, alarms = jd.KSWIN(alpha=0.01), np.zeros(70), 0
    state, sides = detector.init(), jax.jit(detector._sides)
    for t, x in enumerate(stream):
        state, signal = detector.step(state, x)
        if state.memory.filled == 100:
            slots = np.flatnonzero(
                np.unpackbits(np.asarray(sides(state.memory)[0]).view(np.uint8), bitorder="little")
            )
            ages = (int(state.memory.slot) - slots) % 100
            assert len(ages) == 30 and ages.min() >= 30
            expected = stats.ks_2samp(stream[t - ages], stream[t - 29 : t + 1], method="exact")
            assert signal.score == pytest.approx(expected.statistic)
            assert signal.drift == (expected.pvalue <= 0.01)
            counts[ages - 30] += 1
            alarms += bool(signal.drift)
    assert alarms >= 3
    assert stats.chisquare(counts).pvalue > 0.01


def test_kswin_starts_warm_from_a_window():
    assert steps_of(jd.run(jd.KSWIN(window=np.zeros(100)), np.ones(50)).drift) == [13]


def test_adwin_alarms_twice_on_three_regimes():
    random = np.random.default_rng(0)
    stream = np.concatenate(
        [random.normal(*regime, 1000) for regime in [(0.8, 0.05), (0.4, 0.02), (0.6, 0.1)]]
    )
    first, second = steps_of(jd.run(jd.ADWIN(), stream).drift)
    assert 1000 < first < 1100 and 2000 < second < 2200


def test_adwin_keeps_the_windows_variance():
    result = jd.run(jd.ADWIN(grace_period=10**6), np.arange(64), signals=True)
    assert result.detail["variance"][-1] == pytest.approx(np.var(np.arange(64)))


@pytest.mark.slow
def test_adwin_drops_its_oldest_bucket_when_full():
    stream = np.random.default_rng(0).normal(0.5, 0.1, 6_000_000).astype(np.float32)
    stream[-2000:] += 0.2
    result = jd.run(jd.ADWIN(max_buckets=2, delta=1e-6), stream, signals=True)
    assert 2**21 < result.detail["width"].max() <= 2 * 2**21
    (alarm,) = steps_of(result.drift)
    assert 0 < alarm - (len(stream) - 2000) < 200


def test_the_t_test_equals_scipys(x64):
    stream = np.random.default_rng(0).normal(size=400) + (np.arange(400) > 350)
    result = jd.run(jd.MeanTTest(alpha=1e-3), stream, signals=True)
    for t in range(59, result.drift.argmax() + 1):
        expected = stats.ttest_ind(stream[t - 29 : t + 1], stream[: t - 29])
        assert result.score[t] == pytest.approx(abs(expected.statistic))
        assert result.drift[t] == (expected.pvalue < 1e-3)
    assert result.drift.any()


def test_the_t_tail_is_close_to_the_exact_one(x64):
    t, freedom = np.meshgrid(np.linspace(0, 7, 30), [8.0, 20, 58, 1e4])
    np.testing.assert_allclose(two_sided_pvalue(t, freedom), 2 * stats.t.sf(t, freedom), rtol=1e-3)
