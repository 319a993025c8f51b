"""The demo's fleet of metrics."""

from typing import NamedTuple

import numpy as np
import polars as pl

STEPS, DAY = 4032, 288
KINDS = "latency_ms", "requests", "errors", "score"


class Generated(NamedTuple):
    names: list[str]
    values: np.ndarray
    changes: dict[str, int]  # the step at which each lasting change begins
    together: int  # how many of those make the incident
    bursts: dict[str, int]


def generated_fleet(count: int, after: int, seed: int) -> Generated:
    """Two weeks of four kinds of metric, two of them with a daily cycle.

    Some steps past `after`, half of the models lose traffic at once, a few other streams change for good, and a few
    have a burst of 20 minutes.
    """
    random, clock = np.random.default_rng(seed), np.arange(STEPS)
    names, columns, changes, bursts = [], [], {}, {}
    outage = after + (STEPS - after) // 3
    for number in range(count):
        kind, fate, start = KINDS[number % 4], random.random(), int(random.integers(after + 50, STEPS - 300))
        names.append(f"model-{number // 4:03}/{kind}")
        if number % 8 == 1 or fate < 0.06:
            changes[names[-1]] = outage if number % 8 == 1 else start
        changed = (clock >= changes.get(names[-1], STEPS)) * random.uniform(1, 1.5)
        cycle = np.sin(2 * np.pi * (clock / DAY + 0.1 * random.random()))
        if kind == "latency_ms":
            values = 80 + 12 * cycle + 3 * random.standard_t(3, STEPS) + 20 * changed
        elif kind == "requests":
            values = random.poisson((200 + 130 * cycle) * (1 - 0.35 * changed))
        elif kind == "errors":
            values = random.random(STEPS) < 0.05 + 0.15 * changed
        else:
            values = random.normal(0.7, 0.02 + 0.03 * changed)
        if number % 16 == 0 and names[-1] not in changes:
            values[start : start + 4] *= 4
            bursts[names[-1]] = start
        columns.append(values)
    return Generated(names, np.stack(columns, axis=1, dtype=np.float64), changes, (count + 6) // 8, bursts)


def delays_of(alarms: pl.DataFrame, starts: dict[str, int], within: int) -> np.ndarray:
    """For each stream that alarms soon after its start, how soon."""
    start = pl.col("stream").replace_strict(starts, default=STEPS, return_dtype=pl.Int64)
    timely = alarms.select("stream", delay=pl.col("index") - start).filter(
        pl.col("delay").is_between(0, within)
    )
    return timely.group_by("stream").min()["delay"].to_numpy()
