import jax
import numpy as np
import pytest

import jaxdrift as jd
from jaxdrift.monitor import history


def test_a_stream_takes_under_4_kb():
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(history.History.blank(1))) <= 4000


@pytest.mark.parametrize("seed", range(3))
def test_each_entry_is_the_mean_of_its_own_rows_however_they_came(seed):
    """A slope has no spikes to leave out, so a plain mean is the reference."""
    random = np.random.default_rng(seed)
    record = history.History.blank(4)
    for _ in range(40):
        places = np.flatnonzero(random.random(4) < 0.8)
        sizes = random.integers(1, random.choice([2, 30, 1500]), len(places))
        if len(places):
            number = record.total[places] + np.arange(sizes.max())[:, None]
            entries = history.Entries(2.0 * number, number, number + 0.5, np.zeros((1, 1)))
            history.append(record, places, entries, sizes)
    past = history.past_of(record, np.arange(4))
    for stream in range(4):
        held = past.size[stream] > 0
        first, size = past.first[stream, held], past.size[stream, held]
        assert (first + size).tolist() == [*first[1:], record.total[stream]]
        assert (size == 1).sum() >= 89 and size.sum() >= min(record.total[stream], 5000)
        assert past.entries.time[stream, held].tolist() == (2.0 * first).tolist()
        assert past.entries.value[stream, held] == pytest.approx(first + size / 2)


def test_a_user_sees_the_rows_and_a_band_that_follows_a_lasting_change():
    values = np.random.default_rng(0).normal(50, 1, (2500, 1)) + 20 * (np.arange(2500)[:, None] >= 1200)
    monitor = jd.Monitor(run_length=1e6)
    monitor.update(values, stream=["latency"])
    kept = monitor.history("latency")
    assert kept.columns == ["time", "value", "expected", "low", "high"]
    assert kept["value"][-89:].to_list() == values[-89:, 0].tolist() and kept["time"][-1] == 2499
    assert kept[-1, 2:].row(0) == pytest.approx((70, 68, 72), abs=0.3)
    with pytest.raises(ValueError, match="not a stream"):
        monitor.history("other")
