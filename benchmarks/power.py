"""The power and the cost of `Combined`, and a user's statistic beside SciPy: python -m benchmarks.power [PART...]

The parts are power, level, cost and statistic. Give the last one core, with `taskset -c 0`.

Targets: a mean power of 0.55, nowhere more than 0.2 below MMD-FUSE; at most 6% rejected with no drift; under 12 times
the time of `MMD()`; a difference of means at 3 times SciPy's speed.
"""

import sys

import numpy as np
import scipy.stats

import jaxdrift as jd
from benchmarks.common import describe_machine, print_table, race

TRIALS = 400


def four_gaussians(random, rows, deviation):
    corner = random.integers(4, size=rows)
    centres = np.array([[20, 20], [20, -20], [-20, 20], [-20, -20]])
    return centres[corner] + random.normal(size=(rows, 2)) * np.where(corner == 0, deviation, 1)[:, None]


def ripples(random, rows, features, amplitude):
    """The perturbed uniform density of Schrab et al. (2023), drawn by rejection."""
    signs = random.choice([-1, 1], (2,) * features)
    points = random.random((4 * rows, features))
    cell, across = np.divmod(2 * points, 1)
    half, within = np.divmod(2 * across, 1)
    bumps = (1 - 2 * half) * np.exp(1 - 1 / np.maximum(1 - (2 * within - 1) ** 2, 1e-9))
    density = 1 + amplitude * signs[tuple(cell.astype(int).T)] * bumps.prod(axis=1)
    return points[random.random(len(points)) * (1 + amplitude) < density][:rows]


def gaussians(random, features, shift=0.0, scale=1.0):
    return random.normal(size=(100, features)), random.normal(shift, scale, (100, features))


# Each case draws one pair of samples. MMD-FUSE's first four powers are from Biggs, Schrab and Gretton (2023), and the
# others from their code.
CASES = {
    "Four Gaussians; one's deviation goes from 1 to 1.6": (
        lambda r: (four_gaussians(r, 500, 1), four_gaussians(r, 500, 1.6)),
        0.64,
    ),
    "The same, to 0.7": (lambda r: (four_gaussians(r, 500, 1), four_gaussians(r, 500, 0.7)), 0.51),
    "Uniform with ripples of 0.3, one feature": (
        lambda r: (r.random((500, 1)), ripples(r, 500, 1, 0.3)),
        0.51,
    ),
    "Uniform with ripples of 0.6, two features": (
        lambda r: (r.random((500, 2)), ripples(r, 500, 2, 0.6)),
        0.49,
    ),
    "10 Gaussian features, all shifted by 0.15": (lambda r: gaussians(r, 10, shift=0.15), 0.31),
    "100 features, one shifted by 0.7": (
        lambda r: gaussians(r, 100, shift=0.7 * (np.arange(100) == 0)),
        0.46,
    ),
    "10 features, all scaled by 1.15": (lambda r: gaussians(r, 10, scale=1.15), 0.65),
}
NO_DRIFT = {
    "Gaussian": lambda random, shape: random.normal(size=shape),
    "Cauchy": lambda random, shape: random.standard_cauchy(shape),
    "Three values": lambda random, shape: random.integers(3, size=shape),
    "Ones in 5% of cells": lambda random, shape: random.random(shape) < 0.05,
}


def rejected(x, y, estimator):
    """Tests in one call share their permutations, so each few get a seed of their own."""
    parts = np.array_split(np.arange(len(x)), len(x) // 50)
    tests = [jd.permutation_test(x[part], y[part], estimator, 199, seed) for seed, part in enumerate(parts)]
    return np.mean(np.concatenate([each.pvalue for each in tests]) <= 0.05)


def power():
    rows = []
    for seed, (name, (draw, fuse)) in enumerate(CASES.items()):
        random = np.random.default_rng(seed)
        x, y = map(np.stack, zip(*(draw(random) for _ in range(TRIALS)), strict=True))
        rows.append([name, x.shape[1], rejected(x, y, jd.MMD()), fuse, rejected(x, y, jd.Combined())])
    rows.append(["Mean", "", *np.mean([row[2:] for row in rows], axis=0)])
    print_table(
        ["Power at 0.05", "Rows a side", "`MMD()`", "MMD-FUSE", "`Combined()`"],
        [[name, str(size), *(f"{value:.2f}" for value in powers)] for name, size, *powers in rows],
    )


def level():
    random = np.random.default_rng(0)
    rows = [
        [name, f"{rejected(*draw(random, (2, 4000, 50, 3)), jd.Combined()):.1%}"]
        for name, draw in NO_DRIFT.items()
    ]
    print_table(["No drift, 4,000 tests of 50 + 50 rows", "Rejected at 0.05"], rows)


def cost():
    rows = []
    for features in (2, 10, 100):
        x, y = np.random.default_rng(0).normal(size=(2, 500, features))
        took = race(
            7,
            mmd=lambda x=x, y=y: jd.permutation_test(x, y),
            combined=lambda x=x, y=y: jd.permutation_test(x, y, jd.Combined()),
        )
        mmd, combined = np.median(took["mmd"]), np.median(took["combined"])
        rows.append([str(features), f"{mmd:.3f}", f"{combined:.3f}", f"{combined / mmd:.1f}"])
    print_table(["Features, of 500 + 500 rows", "`MMD()`, s", "`Combined()`, s", "Ratio"], rows)


def mean_difference(a, b, axis=None):
    return a.mean(axis=axis) - b.mean(axis=axis)


def statistic():
    x, y = np.random.default_rng(0).normal(size=(2, 200, 50))

    def scipys(batch):
        return lambda: scipy.stats.permutation_test(
            (x, y), mean_difference, vectorized=True, n_resamples=9999, batch=batch, axis=1
        )

    took = race(
        5,
        ours=lambda: jd.permutation_test(
            x[..., None], y[..., None], permutations=9999, statistic=mean_difference
        ),
        **{f"batch {batch}": scipys(batch) for batch in (10, 100, 1000)},
    )
    ours = np.median(took.pop("ours"))
    theirs = min(map(np.median, took.values()))
    print_table(
        [
            "200 tests of 50 + 50 rows, 9,999 permutations",
            "jaxdrift, s",
            "SciPy at its best batch, s",
            "Ratio",
        ],
        [["A difference of means, in float64", f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}"]],
    )


if __name__ == "__main__":
    describe_machine()
    for part in sys.argv[1:] or ["power", "level", "cost", "statistic"]:
        {"power": power, "level": level, "cost": cost, "statistic": statistic}[part]()
