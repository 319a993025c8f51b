import numpy as np
import pytest

import jaxdrift as jd

STREAMS, REFERENCE, CHANGE = 64, 2900, 100
RANDOM, CLOCK = np.random.default_rng(0), np.arange(REFERENCE + 700)[:, None]
NOISE, CHANCE = RANDOM.normal(size=(len(CLOCK), STREAMS)), RANDOM.random((len(CLOCK), STREAMS))
AFTER = CLOCK >= REFERENCE + CHANGE
CYCLE = 2 * np.sin(2 * np.pi * CLOCK / 288 + RANDOM.uniform(0, 7, STREAMS)) + NOISE


def watched(data):
    detector = jd.calibrate(jd.LevelSpread(), data[:REFERENCE], run_length=5000)
    return jd.run(detector, data[REFERENCE:], signals=True)


@pytest.mark.parametrize(
    ("data", "change"),
    [
        (NOISE + AFTER, 0),
        (NOISE - 5 * AFTER, 1),
        (NOISE * (1 + 2 * AFTER), 2),
        (NOISE / (1 + 2 * AFTER), 3),
        (CYCLE + CYCLE.std() * AFTER, 0),
        (1.0 * (CHANCE < 0.05 + 0.2 * AFTER), 0),
        (RANDOM.poisson(8 - 4 * AFTER, NOISE.shape), 1),
        (np.exp(NOISE) * (CHANCE < 0.1 + 0.4 * AFTER), 0),
    ],
    ids=["up", "down", "wider", "narrower", "cyclic", "errors", "counts", "mostly zero"],
)
def test_one_lasting_change_gives_one_alarm_of_its_kind(data, change):
    result = watched(data)
    alarms = result.drift[CHANGE:]
    assert (alarms.sum(axis=0) == 1).mean() >= 0.85
    assert (result.detail["change"][CHANGE:][alarms] == change).mean() >= 0.7


def test_an_alarm_tells_from_what_to_what_and_since_when():
    result = watched(1e9 + NOISE + 20 * AFTER)
    steps, streams = np.nonzero(result.drift[CHANGE : CHANGE + 20])
    detail = {name: values[CHANGE + steps, streams].astype(float) for name, values in result.detail.items()}
    assert len(steps) > 0.9 * STREAMS
    np.testing.assert_allclose(detail["origin"] + detail["before"], 1e9, atol=0.1, rtol=0)
    assert np.median(np.abs(detail["origin"] + detail["after"] - 1e9 - 20)) < 1
    assert np.median(steps + 1 - detail["age"]) == 0


@pytest.mark.parametrize("scale", [2.0**-60, 2.0**80])
def test_units_do_not_matter(scale):
    data = NOISE + 2 * AFTER
    np.testing.assert_array_equal(
        jd.run(jd.LevelSpread(), data * scale).drift, jd.run(jd.LevelSpread(), data).drift
    )


@pytest.mark.parametrize("place", [0, 1, 5, 50, 500])
def test_a_lone_spike_neither_alarms_nor_blinds(place):
    data = NOISE[:1200] + 2.0 * (CLOCK[:1200] >= 1000)
    data[place] = 9e9
    alarms = jd.run(jd.LevelSpread(), data).drift
    assert not alarms[:1000].any() and alarms[1000:1050].any(axis=0).all()


def test_a_spike_in_the_reference_or_after_it_changes_little():
    data = NOISE + AFTER
    data[[10, REFERENCE + 30]] = 9e9
    alarms = watched(data).drift
    assert alarms[30:40].sum() <= 2 and alarms[CHANGE : CHANGE + 60].any(axis=0).mean() > 0.9


def test_a_change_and_its_end_are_two_alarms():
    data = NOISE[:2000] + 3.0 * (CLOCK[:2000] // 600 == 1)
    assert (jd.run(jd.LevelSpread(), data).drift.sum(axis=0) == 2).all()


def test_streams_put_out_of_phase_by_gaps_alarm_on_the_same_observations():
    data = NOISE[:2000] + 3.0 * (CLOCK[:2000] // 300 % 2)
    kept = np.random.default_rng(1).permuted(np.tile(np.arange(2500) < 2000, (STREAMS, 1)), axis=1)
    gappy = np.full(kept.shape, np.nan)
    gappy[kept] = data.T.ravel()
    expected = jd.run(jd.LevelSpread(), data).drift.T.ravel()
    assert expected.sum() > 4 * STREAMS
    np.testing.assert_array_equal(jd.run(jd.LevelSpread(), gappy.T).drift.T[kept], expected)
