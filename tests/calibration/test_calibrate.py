import warnings

import jax
import numpy as np
import pytest
from scipy import signal, stats

import jaxdrift as jd
from jaxdrift.calibration.blocks import Blocks, choose_blocks
from jaxdrift.calibration.resampling import circle_of, cursor_at, moved, rows_from
from jaxdrift.calibration.search import Scale, search
from jaxdrift.detectors.catalogue import DETECTORS

pytestmark = pytest.mark.filterwarnings("ignore::jaxdrift.CalibrationWarning")


def generated(kind, shape, seed=0):
    random = np.random.default_rng(seed)
    noise = random.normal(size=shape)
    return {
        "gaussian": lambda: noise,
        "heavy": lambda: random.standard_t(2.5, shape),
        "bernoulli": lambda: 1.0 * (noise > 1.2),
        "autoregressive": lambda: signal.lfilter([1], [1, -0.9], noise, axis=0),
        "cyclic": lambda: (
            noise + 2 * np.sin(np.arange(shape[0])[:, None] / 23.3 + random.uniform(0, 7, shape[1]))
        ),
    }[kind]()


def achieved(detector, data, run_length):
    reference, later = np.split(data, 2)
    drift = jd.run(jd.calibrate(detector, reference, run_length), later).drift
    return drift.size / drift.sum() / run_length


@pytest.mark.parametrize("run_length", [1000, pytest.param(5000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("kind", "low", "high"),
    [
        ("gaussian", 0.75, 1.25),
        ("heavy", 0.75, 1.25),
        ("bernoulli", 0.75, 1.25),
        ("autoregressive", 0.5, 2),
        ("cyclic", 0.5, 2),
    ],
)
def test_the_default_keeps_its_run_length(kind, low, high, run_length):
    assert low < achieved(jd.LevelSpread(), generated(kind, (40_000, 100)), run_length) < high


@pytest.mark.slow
@pytest.mark.parametrize("kind", DETECTORS.values())
def test_every_detector_calibrates(kind):
    shape = [(30_000, 32), (8000, 8, 2), (600, 8, 50, 2)][kind.observation_ndim]
    data = generated("bernoulli" if kind.values == "binary" else "gaussian", shape)
    assert 0.5 < achieved(kind(), data, 50 if kind is jd.HDDDM else 1000) < 2


class Shewhart(jd.Detector):
    limit: float = 1.0
    threshold_name = "limit"

    def start(self, example, key):
        return ()

    def update(self, memory, x):
        return (), jd.Signal(x > self.limit, False, x)


class Jumpy(Shewhart):
    def update(self, memory, x):
        return (), jd.Signal(x > 0, False, x)


def test_a_users_detector_gets_the_quantile_that_theory_gives():
    limits = jd.calibrate(Shewhart(), generated("gaussian", (50_000, 8)) * 1e-6, run_length=200).limit
    np.testing.assert_allclose(limits, 1e-6 * stats.norm.isf(1 / 200), rtol=0.05)


def test_blocks_follow_dependence_and_cycles():
    kinds = ("gaussian", "autoregressive", "cyclic")
    plain, dependent, cyclic = (choose_blocks(generated(kind, (6000, 20)).T) for kind in kinds)
    assert (plain.length == 1).all() and (plain.period == 1).all()
    assert (dependent.length > 50).all() and (dependent.period == 1).mean() >= 0.9
    np.testing.assert_allclose(cyclic.period, 2 * np.pi * 23.3, atol=0.3)


def test_a_given_block_length_is_used():
    data = generated("autoregressive", (4000, 2))
    thresholds = jd.calibrate(jd.PageHinkley(), data, 1000, block_length=[1, 200]).threshold
    assert thresholds[1] > 2 * thresholds[0]


def test_a_threshold_depends_on_no_other_stream_and_on_no_gap():
    data = generated("autoregressive", (1000, 9))
    together = jd.calibrate(jd.LevelSpread(), data, 500).threshold
    alone = jd.calibrate(jd.LevelSpread(), np.insert(data[:, 7], [3, 500], np.nan), 500).threshold
    assert alone == together[7] != together[6]


@pytest.mark.slow
def test_a_cyclic_streams_threshold_depends_on_no_fleet_and_no_mesh():
    random, mesh = np.random.default_rng(0), jax.make_mesh((1,), ("devices",))
    data = random.normal(size=(1200, 300)) + 3 * np.cos(np.arange(1200) / 17.7)[:, None]
    few, many, sharded = (
        jd.calibrate(jd.LevelSpread(), data[:, :count], 1000, mesh=on).threshold[:20]
        for count, on in ((20, None), (300, None), (23, mesh))
    )
    assert few.tolist() == many.tolist() == sharded.tolist()
    few, many = (jd.calibrate(jd.ADWIN(), data[:, :count], 300).delta[:3] for count in (3, 40))
    assert few.tolist() == many.tolist()


def test_a_cursor_reads_the_same_rows_step_by_step_and_in_any_chunks():
    blocks = Blocks(np.array([1, 7, 61, 103]), np.array([1, 1, 7.31, 111.2]), np.array([0, 0, 2, 30]))
    circle = circle_of(blocks, np.array([50, 999, 1200, 1200]), 2000, np.zeros(2, np.uint32), 3)

    def step(cursor, _):
        return jax.vmap(moved)(circle, cursor), cursor.row

    rows = np.asarray(jax.lax.scan(step, cursor_at(circle, 0), length=3000)[1])
    chunks = [rows_from(circle, cursor_at(circle, start), 500) for start in range(0, 3000, 500)]
    np.testing.assert_array_equal(rows, np.concatenate(chunks))
    assert ((rows >= circle.first) & (rows < circle.first + circle.rows)).all()
    lag = (rows[:, 3] - circle.first[3] - np.arange(3000) - circle.phase[3] / 256 + 25) % 111.2
    assert lag.min() > 20 and lag.max() < 90  # in phase, but for the jitter


def test_unusable_references_are_named_and_still_watched():
    data = generated("gaussian", (600, 5))
    data[:, 1], data[20:, 2], data[:, 3] = np.nan, np.nan, 7
    with pytest.warns(jd.CalibrationWarning, match="stream 3: the reference is constant") as caught:
        detector = jd.calibrate(jd.LevelSpread(), data, 1000)
    assert caught[0].message.streams == {(1,): "empty", (2,): "short", (3,): "constant"}
    later = (
        generated("gaussian", (400, 5), 1) * [1, 1, 1, 0, 1]
        + [0, 0, 0, 7, 0]
        + 9.0 * (np.arange(400) >= 300)[:, None]
    )
    drift = jd.run(detector, later).drift[:, 1:4]
    assert not drift[:300].any() and drift[300:].any(axis=0).all()


@pytest.mark.parametrize(
    ("detector", "run_length", "note"), [(jd.PageHinkley(), 5, "quiet"), (Jumpy(), 5000, "noisy")]
)
def test_a_target_out_of_reach_is_reported(detector, run_length, note):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jd.calibrate(detector, 1.0 * (generated("gaussian", (3000,)) > 2), run_length)
    assert caught[0].message.streams == {(): note}


@pytest.mark.parametrize(
    "rate", [lambda h: np.exp(7.3 - h), lambda h: (5e4 / h) ** 2, lambda h: np.exp((80 - h) / 3)]
)
def test_the_search_is_unbiased_whatever_the_slope(rate):
    random = np.random.default_rng(0)
    found = search(
        Scale(0, 14, np.exp),
        500,
        200,
        lambda h, trial, length: random.poisson(np.minimum(rate(h), 20) * length),
    )
    assert 0.9 < rate(np.exp(found.strictness)).mean() < 1.1
    assert np.ptp(found.strictness) < 1.5


@pytest.mark.slow
def test_real_servers_are_quiet_and_their_changes_found(data_folder):
    from benchmarks.servers import SETS, evaluate, load

    run_length, levels, spreads = evaluate(load("asd"), *SETS["asd"])[:3]
    assert run_length >= 2500 and levels >= 0.95 and spreads >= 0.90


@pytest.mark.slow
def test_a_run_length_too_long_to_simulate_holds_by_brute_force():
    random, state, alarms = np.random.default_rng(0), None, 0
    tuned = jd.calibrate(jd.LevelSpread(), random.normal(size=(2000, 128)), 1e6)
    for _ in range(16):
        result = jd.run(tuned, random.standard_normal((50_000, 128), np.float32), state)
        state, alarms = result.state, alarms + result.drift.sum()
    assert 5e5 < 16 * 50_000 * 128 / alarms < 2e6


def test_thresholds_rise_with_the_run_length_up_to_1e9():
    reference = np.random.default_rng(0).normal(size=(2000, 16))
    medians = [np.median(jd.calibrate(jd.LevelSpread(), reference, n).threshold) for n in (1e3, 1e6, 1e9)]
    # A cumulative sum's run length grows by exp(2 * allowance) for each unit of threshold.
    assert np.diff(medians) == pytest.approx([np.log(1000)] * 2, rel=0.3)
