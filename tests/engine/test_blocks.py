import jax
import numpy as np
import pytest

import jaxdrift as jd
from jaxdrift.engine.backends import choose_backend


@pytest.mark.parametrize("streams", [1, 21])
def test_a_native_loop_over_blocks_gives_what_the_scan_does(streams):
    random = np.random.default_rng(0)
    data = 1e6 + random.normal(np.repeat([0, 1, 0], 500)[:, None], 0.3, (1500, streams))
    data[700:][random.random((800, streams)) < 0.1] = np.nan
    data[1000, 0] = np.inf
    detector = jd.ADWIN(clock=8, max_buckets=3)
    assert choose_backend(detector, ("drift", "score", "detail"), None) == "blocks"
    expected = jd.run(detector, data, signals=True, backend="scan")
    state, parts = None, []
    for part in np.split(data, [3, 4, 301, 700, 701]):
        parts.append(jd.run(detector, part, state, signals=True))
        state = parts[-1].state
    assert expected.drift.sum() >= 2 * streams
    found = jax.tree.map(lambda *each: np.concatenate(each), *((p.drift, p.score, p.detail) for p in parts))
    wanted = expected.drift, expected.score, expected.detail
    for ours, theirs in zip(
        jax.tree.leaves((found, state)), jax.tree.leaves((wanted, expected.state)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)
