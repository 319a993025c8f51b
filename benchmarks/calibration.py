"""The run length that calibration achieves on generated streams: python -m benchmarks.calibration"""

import functools
import warnings

import numpy as np
from scipy.signal import lfilter

import jaxdrift as jd
from benchmarks.common import describe_machine, print_table, race

REFERENCES, LATER, STREAMS, RUN_LENGTH = (1000, 4000, 20_000), 20_000, 256, 5000


def kinds():
    random, shape = np.random.default_rng(0), (max(REFERENCES) + LATER, STREAMS)
    yield "Gaussian", random.normal(size=shape)
    yield "Student t, 3 degrees", random.standard_t(3, shape)
    yield "Bernoulli 0.1", random.random(shape) < 0.1
    yield "AR(1) at 0.9", lfilter([1], [1, -0.9], random.normal(size=shape), axis=0)
    yield (
        "A cycle of 288 steps",
        random.normal(2 * np.sin(2 * np.pi * (np.arange(shape[0])[:, None] / 288 + random.random(STREAMS)))),
    )


def achieved(data, rows):
    drift = jd.run(
        jd.calibrate(jd.LevelSpread(), data[-LATER - rows : -LATER], RUN_LENGTH), data[-LATER:]
    ).drift
    return f"{drift.size / drift.sum():,.0f}"


def rare():
    """Brute force at 1e6, the cost of long run lengths, and a large fleet's rate."""
    random, rows = np.random.default_rng(1), []
    reference = random.normal(size=(4000, STREAMS))
    tuned, state, alarms = jd.calibrate(jd.LevelSpread(), reference, 1e6), None, 0
    for _ in range(20):
        result = jd.run(tuned, random.standard_normal((100_000, STREAMS), np.float32), state)
        state, alarms = result.state, alarms + result.drift.sum()
    rows.append(["Gaussian, asked for 1,000,000, by brute force", f"{2e6 * STREAMS / alarms:,.0f} steps"])
    work = {
        f"{n:,.0f}": functools.partial(jd.calibrate, jd.LevelSpread(), reference, n) for n in (5000, 1e5, 1e9)
    }
    times = {name: np.median(each) for name, each in race(3, **work).items()}
    rows += [
        [f"Calibrating to {name}", f"{t:.2f} s, {t / times['5,000']:.1f} times"] for name, t in times.items()
    ]

    count, weeks, alarms = 10_000, 6, 0
    monitor, level, phase = jd.Monitor(false_alarms="1/week", reference="1w"), *random.random((2, count))
    for day in range(7 * (1 + weeks)):
        steps = np.arange(288 * day, 288 * (day + 1))
        mean = 10 ** (1 + 2 * level) * (1 + 0.6 * np.sin(2 * np.pi * (steps[:, None] / 288 + phase)))
        alarms += len(
            monitor.update(random.poisson(mean), time=np.datetime64("2026-01-05T00:00") + 5 * steps)
        )
    rows.append(["10,000 cyclic counts at 5-minute steps, asked for 1/week", f"{alarms} in {weeks} weeks"])
    print_table(["Rare alarms", "Measured"], rows)


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore", jd.CalibrationWarning)
    header = [f"Asked for {RUN_LENGTH:,}", *(f"Reference of {rows:,}" for rows in REFERENCES)]
    print_table(header, ([name, *(achieved(data, rows) for rows in REFERENCES)] for name, data in kinds()))
    rare()
