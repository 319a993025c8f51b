import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxdrift as jd
from benchmarks.segment import f1, latency_series, pooled_scores, real_series, stepping, unchanged


def test_steps_are_found_alone_or_in_a_batch_with_gaps_and_in_any_units():
    series, starts = stepping(60, 600)
    series[np.random.default_rng(0).random(series.shape) < np.linspace(0, 0.1, 60)[:, None]] = np.nan
    found = jd.segment(series[..., None])
    assert (
        np.mean([len(a) == 4 and abs(a - b).max() <= 10 for a, b in zip(found.indices, starts, strict=True)])
        >= 0.9
    )
    assert jd.segment(1e9 + 1e-3 * series[50]).indices.tolist() == found.indices[50].tolist()
    assert found.dropped.tolist() == np.isnan(series).sum(axis=1).tolist()


@pytest.mark.parametrize("name", dict(unchanged(1, 5)))
def test_noise_trend_and_wandering_are_left_whole(name):
    found = jd.segment(dict(unchanged(200, 120))[name][..., None])
    assert np.mean([len(each) > 0 for each in found.indices]) <= 0.05


def test_a_short_bump_a_kink_a_jump_in_a_walk_and_a_tables_changes():
    noise, t = np.random.default_rng(0).normal(size=(1000, 3)), np.arange(1000)
    cases = [
        (noise[:, 0] + 3 * (abs(t - 510) <= 10), [500, 521], 2),
        (noise[:, 0] + 0.1 * abs(t - 600), [600], 20),
        (np.cumsum(noise[:, 0]) + 60 * (t >= 400), [400], 0),
        (noise + 2 * (t[:, None] >= [[300, 700, 2000]]), [300, 700], 3),
        (np.repeat([1.0, 2, 1], 30), [30, 60], 0),
        (np.ones(50), [], 0),
    ]
    for series, expected, slack in cases:
        assert jd.segment(series).indices.tolist() == pytest.approx(expected, abs=slack)


def test_the_plot_marks_each_change():
    series = np.repeat([1.0, 2, 1], 30)
    ax = jd.plot.segments(series, jd.segment(series), ax=Figure().subplots())
    assert [line[0, 0] for line in ax.collections[0].get_segments()] == [30, 60]


def test_the_score_on_real_series(data_folder):
    series, marks = real_series()
    assert np.mean([f1(marks[name], []) for name in marks]) == pytest.approx(0.689, abs=0.001)
    assert np.mean([f1(marks[name], jd.segment(x).indices.tolist()) for name, x in series.items()]) >= 0.77


def test_a_real_change_in_a_table_seldom_brings_a_false_one():
    tables = np.random.default_rng(5).normal(size=(100, 1000, 4))
    tables[:, 700:, 2] += 3
    counts = np.array([len(each) for each in jd.segment(tables).indices])
    assert counts.min() == 1 and (counts > 1).mean() < 0.12


def found_once(series, place, slack):
    return np.mean(
        [len(a) == 1 and abs(a[0] - place) <= slack for a in jd.segment(series[..., None]).indices]
    )


@pytest.mark.parametrize("wild", [1e4, -1e15])
def test_an_outlier_hides_no_step(wild):
    series = np.random.default_rng(0).normal(size=(20, 100)) + 3 * (np.arange(100) >= 50)
    series[np.arange(20), np.linspace(0, 99, 20).astype(int)] = wild
    assert found_once(series, 50, 3) >= 0.95


@pytest.mark.parametrize(("deviation", "step"), [(0.1, 0), (10, 0), (4, 8)])
def test_a_change_of_spread_is_one_change(deviation, step):
    later = np.arange(300) >= 100
    series = np.random.default_rng(0).normal(step * later, np.where(later, deviation, 1), (40, 300))
    assert found_once(series, 100, 3) >= 0.85


def test_a_quiet_stretch_is_judged_by_its_own_noise():
    series = np.random.default_rng(0).normal(np.repeat([0, 0, 0.2], 100), np.repeat([1, 0.1, 0.1], 100))
    assert jd.segment(series).indices.tolist() == pytest.approx([100, 200], abs=3)


def test_min_change_is_a_share_of_the_level_before():
    series = np.random.default_rng(0).normal(np.repeat([100, 103, 120], 60), 0.3)
    found = [jd.segment(series, min_change=share).indices.tolist() for share in (0, 0.05, 0.5)]
    assert found == [[60, 120], [120], []]


@pytest.mark.slow
def test_the_score_on_real_latency(data_folder):
    assert pooled_scores((marks, jd.segment(x).indices) for x, marks in latency_series())[2] >= 0.58
