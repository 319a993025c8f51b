"""The run length that calibration achieves on generated streams: python -m benchmarks.calibration"""

import warnings

import numpy as np
from scipy.signal import lfilter

import jaxdrift as jd
from benchmarks.common import describe_machine, print_table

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


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore", jd.CalibrationWarning)
    header = [f"Asked for {RUN_LENGTH:,}", *(f"Reference of {rows:,}" for rows in REFERENCES)]
    print_table(header, ([name, *(achieved(data, rows) for rows in REFERENCES)] for name, data in kinds()))
