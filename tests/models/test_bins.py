import numpy as np

from jaxdrift.models.columns.bins import CHUNK, bins_of


def test_bins_are_those_of_a_binary_search():
    random = np.random.default_rng(0)
    edges = np.sort(random.integers(-50, 50, 255)).astype(float)
    values = np.r_[random.integers(-60, 60, 2 * CHUNK + 5), -np.inf, np.inf]
    assert np.array_equal(bins_of(edges, values), edges.searchsorted(values))
