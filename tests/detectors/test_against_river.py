import random

import numpy as np
import polars as pl
import pytest
from river import drift
from river.drift import binary

import jaxdrift as jd
from tests.streams import by_river, steps_of, varied_errors, varied_numbers

PAIRS = [
    (jd.PageHinkley, drift.PageHinkley, {}),
    (jd.PageHinkley, drift.PageHinkley, {"mode": "up", "threshold": 10.0, "alpha": 0.99}),
    (jd.PageHinkley, drift.PageHinkley, {"mode": "down", "delta": 0.2, "min_instances": 5}),
    (jd.ADWIN, drift.ADWIN, {}),
    (jd.ADWIN, drift.ADWIN, {"clock": 10, "max_buckets": 3, "delta": 0.1, "min_window_length": 2}),
    (jd.ADWIN, drift.ADWIN, {"clock": 64, "max_buckets": 8, "grace_period": 200}),
    (jd.ADWIN, drift.ADWIN, {"clock": 1, "max_buckets": 2}),
    (jd.DDM, binary.DDM, {}),
    (jd.EDDM, binary.EDDM, {}),
    (jd.EDDM, binary.EDDM, {"warm_start": 10, "alpha": 0.9, "beta": 0.8}),
    (jd.FHDDM, binary.FHDDM, {}),
    (jd.FHDDM, binary.FHDDM, {"sliding_window_size": 64, "short_window_size": 20, "confidence_level": 1e-4}),
    (jd.HDDMA, binary.HDDMA, {}),
    (jd.HDDMA, binary.HDDMA, {"two_sided_test": True, "drift_confidence": 0.01, "warning_confidence": 0.05}),
    (jd.HDDMW, binary.HDDMW, {}),
    (jd.HDDMW, binary.HDDMW, {"two_sided_test": True, "lambda_val": 0.1}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("ours", "theirs", "settings"), PAIRS)
def test_alarms_and_warnings_are_rivers(ours, theirs, settings, x64):
    data = (varied_errors if ours.values == "binary" else varied_numbers)(100 if settings else 300, 1500)
    result, (drifts, warnings) = jd.run(ours(**settings), data), by_river(lambda: theirs(**settings), data)
    assert drifts.sum() > 50
    np.testing.assert_array_equal(result.drift, drifts)
    np.testing.assert_array_equal(result.warning, warnings)


def test_real_series_give_rivers_alarms(data_folder, x64):
    paths = sorted((data_folder / "nab").glob("*.csv"))
    assert len(paths) == 17
    for path in paths:
        values = pl.read_csv(path, schema_overrides={"value": pl.Float64})["value"].to_numpy()[:, None]
        errors = (values > np.median(values)).astype(float)
        for ours, theirs, data in [(jd.PageHinkley, drift.PageHinkley, values), (jd.DDM, binary.DDM, errors)]:
            result = jd.run(ours(), data)
            np.testing.assert_array_equal([result.drift, result.warning], by_river(theirs, data), path.name)


@pytest.mark.parametrize("offset", [0, 1e3, 1e6])
def test_float32_gives_rivers_first_alarm(offset):
    data = varied_numbers(400, 1000) + offset
    same = jd.run(jd.PageHinkley(), data).drift.argmax(0) == by_river(drift.PageHinkley, data)[0].argmax(0)
    assert same.mean() >= 0.99


def test_float32_gives_rivers_first_ddm_alarm():
    data = varied_errors(400, 1000)
    assert (jd.run(jd.DDM(), data).drift.argmax(0) == by_river(binary.DDM, data)[0].argmax(0)).mean() >= 0.99


def test_the_published_ddm_example():
    stream = random.Random(42).choices([0, 1], k=2000)
    stream[999:1500] = [1] * 500
    assert steps_of(jd.run(jd.DDM(), stream).drift) == [1101]


@pytest.mark.slow
def test_the_published_kswin_example():
    source = random.Random(12345)
    stream = source.choices([0, 1], k=1000) + source.choices(range(4, 8), k=1000)
    assert steps_of(jd.run(jd.KSWIN(alpha=0.0001, seed=42), stream).drift) == [1016]
    # In river too, about one seed in ten draws a subsample that alarms a few steps sooner.
    firsts = np.array(
        [jd.run(jd.KSWIN(alpha=0.0001), stream, seed=seed).drift.argmax() for seed in range(100)]
    )
    assert firsts.max() == 1016 and 0.8 < np.mean(firsts == 1016) < 1
    assert steps_of(jd.run(jd.PageHinkley(), stream).drift) == [1006]


@pytest.mark.slow
def test_kswin_alarms_as_often_as_rivers_with_no_drift():
    data = np.random.default_rng(0).normal(size=(2500, 1000))
    seeds = iter(range(60))
    theirs = by_river(lambda: drift.KSWIN(seed=next(seeds)), data[:, :60])[0].sum(axis=0)
    ours = jd.run(jd.KSWIN(), data).drift.sum(axis=0)
    assert abs(ours.mean() - theirs.mean()) < 3.5 * ours.std() * (1 / 60 + 1 / 1000) ** 0.5
