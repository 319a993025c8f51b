"""The demo's fleet of metrics."""

from typing import NamedTuple

import numpy as np
import polars as pl

STEPS, DAY = 4032, 288
KINDS = "latency_ms", "requests", "errors", "score"
ZONES = "eu", "us", "asia"
OUTAGE = 30  # steps
RAMP = 3 * DAY


class Generated(NamedTuple):
    names: list[str]
    times: np.ndarray
    values: np.ndarray
    outage: dict[str, int]  # the step at which it begins, for each stream that it stops
    drifts: dict[str, int]  # likewise for those that drift


def generated_fleet(count: int, after: int, seed: int) -> Generated:
    """Two weeks of four kinds of metric, two of them with a daily cycle.

    Some steps past `after`, a few latencies begin to creep up. Near the end, one zone's requests stop.
    """
    random = np.random.default_rng(seed)
    clock = np.arange(STEPS)
    drift_start = after + (STEPS - after) // 4
    names, columns, outage, drifts = [], [], {}, {}
    for number in range(count):
        model, kind = number // 4, KINDS[number % 4]
        zone = ZONES[model % len(ZONES)]
        names.append(f"{zone}/model-{model:03}/{kind}")
        cycle = np.sin(2 * np.pi * (clock / DAY + 0.1 * random.random()))
        if kind == "latency_ms":
            values = 80 + 12 * cycle + 3 * random.standard_t(3, STEPS)
            if model % 15 == 1:
                drifts[names[-1]] = drift_start
                values += 25 * np.clip((clock - drift_start) / RAMP, 0, 1)
        elif kind == "requests":
            values = random.poisson(200 + 130 * cycle)
            if zone == ZONES[0]:
                outage[names[-1]] = STEPS - OUTAGE
                values[-OUTAGE:] = 0
        elif kind == "errors":
            values = random.random(STEPS) < 0.05
        else:
            values = random.normal(0.7, 0.02, STEPS)
        columns.append(values)
    times = np.datetime64("2026-01-05", "us") + clock * np.timedelta64(5, "m")
    return Generated(names, times, np.stack(columns, axis=1, dtype=np.float64), outage, drifts)


def found_words(alarms: pl.DataFrame, starts: dict[str, int]) -> str:
    """How many of some streams alarmed after their `starts`, and how soon."""
    start = pl.col("stream").replace_strict(starts, default=STEPS, return_dtype=pl.Int64)
    later = alarms.select("stream", delay=pl.col("index") - start).filter(pl.col("delay") >= 0)
    delays = later.group_by("stream").min()["delay"].to_numpy()
    return f"{len(delays)} alarmed" + (
        f", after a median of {np.median(delays) + 1:.0f} rows" if len(delays) else ""
    )
