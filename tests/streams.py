"""Seeded streams and oracles that several test files use."""

import numpy as np


def varied_numbers(count, steps, seed=0):
    """Gaussian, heavy-tailed and whole-number streams of many scales, each with a few changes."""
    random = np.random.default_rng(seed)
    noise = np.stack(
        [
            random.normal(size=(steps, count)),
            random.standard_t(3, (steps, count)),
            random.poisson(2, (steps, count)),
        ]
    )
    shifts = np.cumsum(
        (random.random((steps, count)) < 3 / steps) * random.normal(0, 2, (steps, count)), axis=0
    )
    return (np.choose(np.arange(count) % 3, noise) + shifts) * 10 ** random.uniform(-1.5, 0.7, count)


def varied_errors(count, steps, seed=0):
    random = np.random.default_rng(seed)
    rates = random.beta(0.7, 1.5, (5, count)).repeat(-(-steps // 5), axis=0)[:steps]
    return (random.random((steps, count)) < rates).astype(float)


def by_river(make, data):
    """river's (drift, warning) for each column of `data`."""
    found = np.zeros((2, *data.shape), bool)
    for stream, column in enumerate(data.T.tolist()):
        detector, rows = make(), []
        for x in column:
            detector.update(x)
            rows.append((detector.drift_detected, getattr(detector, "warning_detected", False)))
        found[:, :, stream] = np.transpose(rows)
    return found


def steps_of(drift):
    return np.flatnonzero(drift).tolist()
