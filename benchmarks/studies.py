"""Tests under a trace, stopped early, and on dependent rows: python -m benchmarks.studies"""

import functools

import jax
import numpy as np
from scipy.signal import lfilter

import jaxdrift as jd
from benchmarks.common import describe_machine, print_table, race

RANDOM = np.random.default_rng(0)


def compared(label, first, second, rounds=5, warm=None):
    """Both give p-values. The share rejected is of the second's."""
    (first if rounds > 1 else warm)(), second()
    times = race(rounds, first=first, second=second)
    took = [f"{np.median(each):.2f}" for each in times.values()]
    return [
        label,
        *took,
        f"{np.median(times['first'] / times['second']):.2g}",
        f"{(second() <= 0.05).mean():.1%}",
    ]


def pvalues(*arguments, **options):
    return lambda: jd.permutation_test(*arguments, **options).pvalue


def speeds():
    x, y = RANDOM.normal(size=(2, 1000, 75, 10)).astype(np.float32)
    traced = jax.jit(jax.vmap(lambda x, y: jd.permutation_test(x, y).pvalue))
    rows = [
        compared(
            "200 tests of MMD; in `jit` and `vmap`",
            pvalues(x[:200], y[:200]),
            lambda: np.asarray(traced(x[:200], y[:200])),
        )
    ]
    test = functools.partial(pvalues, permutations=9999)
    rows.append(
        compared(
            "1,000 tests of MMD, 9,999 permutations; `stop_after=20`",
            test(x, y),
            test(x, y, stop_after=20),
            3,
        )
    )
    trees, warm = (x[:32], y[:32], jd.MomentTrees()), pvalues(x[:32], y[:32], jd.MomentTrees(), 127)
    rows.append(
        compared("32 tests of moment trees, the same", test(*trees), test(*trees, stop_after=20), 1, warm)
    )
    print_table(
        ["75 + 75 rows, no drift", "Plain, s", "The other way, s", "Times as fast", "Rejected at 0.05"], rows
    )


def blocks():
    noise = RANDOM.normal(size=(2, 1000, 800, 2))
    dependent = lfilter([0.6], [1, -0.8], noise[0], axis=1)
    cases = {
        "AR(1) at 0.8, no drift": (dependent, 0),
        "The same, one feature shifted by a deviation": (dependent, np.array([1, 0])),
        "Independent, no drift": (noise[1], 0),
        "Independent, shifted by 0.15": (noise[1], 0.15),
    }
    rows = []
    for label, (data, shift) in cases.items():
        each = (
            pvalues(data[:, :400], data[:, 400:] + shift, permutations=199, block_length=b)()
            for b in (None, "auto")
        )
        rows.append([label, *(f"{(found <= 0.05).mean():.1%}" for found in each)])
    print_table(["Rejected, of 1,000 tests of 400 + 400 rows", "Single rows", '`block_length="auto"`'], rows)


if __name__ == "__main__":
    describe_machine()
    speeds()
    blocks()
