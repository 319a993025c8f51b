import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxdrift as jd
from benchmarks.segment import f1, real_series, stepping, unchanged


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
    assert np.mean([f1(marks[name], jd.segment(x).indices.tolist()) for name, x in series.items()]) >= 0.73


def test_a_real_change_in_a_table_seldom_brings_a_false_one():
    tables = np.random.default_rng(5).normal(size=(100, 1000, 4))
    tables[:, 700:, 2] += 3
    counts = np.array([len(each) for each in jd.segment(tables).indices])
    assert counts.min() == 1 and (counts > 1).mean() < 0.12
