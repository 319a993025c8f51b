import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdrift as jd
from jaxdrift._core.control import fleet_max
from jaxdrift.detectors.catalogue import DETECTORS
from jaxdrift.detectors.level_shift import LevelShift
from jaxdrift.testing import check_detector

EXPORTED = [getattr(jd, name) for name in jd.__all__ if name[0].isupper()]
DISCOVERED = [kind for kind in EXPORTED if issubclass(kind, jd.Detector) and kind is not jd.Detector]
VARIANTS = [
    jd.ADWIN(clock=10, max_buckets=3),
    jd.KSWIN(rule="bound", window_size=70, stat_size=33, window=range(5)),
    jd.HDDDM(alpha=0.05),
    LevelShift(),
    jd.SlidingWindow(jd.MarginalBinning(), 6.0, 20, 30, "growing", 60, 7),
]


def test_the_command_line_knows_every_detector():
    assert set(DISCOVERED) == set(DETECTORS.values())


@pytest.mark.slow
@pytest.mark.parametrize("detector", [kind() for kind in DISCOVERED], ids=lambda d: type(d).__name__)
def test_every_detector_keeps_the_promises(detector):
    check_detector(detector, long_run=False)


@pytest.mark.slow
@pytest.mark.parametrize("detector", VARIANTS, ids=lambda d: type(d).__name__)
def test_other_settings_keep_the_promises(detector):
    check_detector(detector, long_run=False)


@pytest.mark.slow
@pytest.mark.parametrize("kind", DISCOVERED)
def test_every_detector_survives_a_long_stream(kind):
    stream = None
    if kind is jd.HDDDM:  # small batches, since there are 2**24 of them
        stream = (
            np.random.default_rng(0).integers(4, size=(160, 9, 1))
            + 9.0 * (np.arange(160) // 40)[:, None, None]
        )
    check_detector(kind(), stream, promises=[6])


class Cusum(jd.Detector):
    threshold: float = jd.leaf(25.0, "(0, inf]")
    values = "relative"

    def start(self, example, key):
        return example

    def update(self, total, x):
        total = jnp.maximum(total + abs(x) - 3, 0)
        return total, jd.Signal(total > self.threshold, False, total)


class ForgetsBetweenChunks(Cusum):
    def scan(self, state, xs):
        return super().scan(state, xs[::-1])


class Nosy(Cusum):
    def update(self, total, x):
        return super().update(total, x - fleet_max(x) + 6 * (x > 3))


class Poisoned(Cusum):
    def _present(self, x):
        return ~jnp.isnan(x)


class Periodic(Cusum):
    def update(self, n, x):
        return n + 1, jd.Signal(n >= 99, False, n)


class Stuck(Cusum):
    def _restart(self, memory, shape, key):
        return memory


class Raw(Cusum):
    values = "raw"

    def start(self, example, key):
        return example + jnp.nan

    def update(self, last, x):
        return x, jd.Signal(abs(x - last) > 4, False, x)


class Narrow(Cusum):
    def start(self, example, key):
        return example.astype(jnp.float32)


class Stalls(Cusum):
    """Tests on odd counts, of which float32 has none past 2**24."""

    def start(self, example, key):
        return example, example

    def update(self, memory, x):
        total, signal = super().update(memory[0], x)
        return (total, memory[1] + 1), signal._replace(drift=signal.drift & (memory[1] % 2 == 1))


class StallsWithMuchState(Stalls):
    """So large that the check moves its counter forward."""

    def start(self, example, key):
        return *super().start(example, key), jnp.ones(100, example.dtype)

    def update(self, memory, x):
        own, signal = super().update(memory[:2], x)
        return (*own, memory[2]), signal


class Unchecked(Cusum):
    size: int = jd.static(3)


class Recompiles(Cusum):
    threshold: float = jd.static(25.0, "(0, inf]")


class CallsBack(Cusum):
    def update(self, total, x):
        return super().update(total, jax.pure_callback(np.asarray, x, x, vmap_method="expand_dims"))


@pytest.mark.slow
def test_a_users_detector_passes():
    check_detector(Cusum())


@pytest.mark.parametrize(
    ("kind", "promise"),
    [
        (ForgetsBetweenChunks, 1), (Nosy, 2), (Poisoned, 3), (Periodic, 4), (Stuck, 5), (Raw, 6), (Narrow, 6),
        (Stalls, 6), (StallsWithMuchState, 6), (Unchecked, 7), (Recompiles, 8), (CallsBack, 8),
    ],
)  # fmt: skip
def test_the_check_fails_a_broken_detector(kind, promise):
    with pytest.raises(AssertionError, match=f"breaks promise {promise}: (?!it never alarms)"):
        check_detector(kind(), promises=[promise])


def test_a_threshold_sweeps_under_vmap_with_one_trace():
    xs = jnp.asarray(np.r_[np.zeros(100), np.full(100, 5.0)])

    @jax.jit
    @chex.assert_max_traces(n=1)
    def first_alarms(thresholds):
        def one(threshold):
            return jd.run(jd.PageHinkley(threshold=threshold), xs).drift.argmax()

        return jax.vmap(one)(thresholds)

    for thresholds in ([10.0, 50.0], [20.0, 90.0]):
        expected = [jd.run(jd.PageHinkley(threshold=t), xs).drift.argmax() for t in thresholds]
        assert first_alarms(jnp.array(thresholds)).tolist() == expected


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jd.PageHinkley(threshold=-1), r"threshold=-1 .* \(0, inf\]"),
        (lambda: jd.PageHinkley(threshold=[1, -2]), r"threshold\[1\]=-2"),
        (lambda: jd.PageHinkley(min_instances=2.5), "whole number"),
        (lambda: jd.PageHinkley(mode="left"), "mode='left' .* 'up'"),
        (lambda: jd.KSWIN(stat_size=60), "window_size=100 .* twice stat_size=60"),
        (lambda: jd.SlidingWindow("mmd"), "estimator='mmd'"),
        (lambda: jd.HDDDM().init(), "example None .* batch"),
        (lambda: jd.PageHinkley(threshold=[1, 2]).init(), "threshold of shape"),
        (lambda: jd.PageHinkley().step(jd.DDM().init(), 1), "state is not allowed"),
        (lambda: jd.DDM().step(jd.DDM().init(), 0.3), "holds 0.3"),
    ],
)
def test_bad_arguments_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_detectors_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        jd.DDM().warning_level = 1
