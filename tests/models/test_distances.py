import numpy as np
import pytest
from scipy import stats

from jaxdrift.models.columns.distances import chi_square, standardized


@pytest.mark.parametrize("rows", [10, 100, 3000])
def test_a_distance_is_standard_at_any_size_of_window(rows):
    random, shares = np.random.default_rng(0), [0.4, 0.3, 0.15, 0.1, 0.04, 0.01, 0]
    z = standardized(
        *chi_square(random.multinomial(rows, shares, 20_000), random.multinomial(10_000, shares, 20_000))
    )
    assert abs(z.mean()) < 0.1 and z.std() == pytest.approx(1, abs=0.15 if rows == 10 else 0.1)


def test_it_is_pearsons_statistic_where_counts_are_large():
    counts, shares = np.array([5200, 2900, 1900]), np.array([0.5, 0.3, 0.2])
    total, mean, variance = chi_square(counts, 1e12 * shares)
    assert (total - 0.25, mean - 0.25, variance) == pytest.approx(
        (stats.chisquare(counts, 10_000 * shares)[0], 2, 4), rel=0.01
    )
