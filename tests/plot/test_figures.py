import numpy as np
from matplotlib.figure import Figure

import jaxdrift as jd


def test_a_long_stream_keeps_its_spike_and_its_alarms():
    values = np.zeros(1_000_000)
    values[123_457] = 9
    ax = jd.plot.stream(values, values > 0, reference=1000, ax=Figure().subplots())
    assert len(ax.lines[0].get_ydata()) < 1000 and ax.lines[0].get_ydata().max() == 9
    assert ax.collections[0].get_segments()[0][0, 0] == 123_457


def test_the_heat_map_counts_every_alarm():
    drift = np.random.default_rng(0).random((500, 700)) < 0.01
    assert jd.plot.fleet(drift, ax=Figure().subplots()).images[0].get_array().sum() == drift.sum()
