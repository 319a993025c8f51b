"""Generated prediction logs."""

import numpy as np
import polars as pl

START = np.datetime64("2026-01-05", "us")
FAULTS = {"shift": "a", "category": "kind", "empty": "d", "dependence": "[joint]", "labels": "[error]"}
# Faults that also show in other streams than this one.
MODEL_FAULTS = {
    "harder": "[expected error]",
    "silent": "[balanced error]",
    "ranking": "[auc]",
    "prior": "[labels]",
}
OPTIONS = {"prediction": "guess", "score": "score", "label": "truth", "model": "model"}


def log_of(faults, days=120, change=100, volume=(30, 300), extra=0, seed=0):
    """A classifier for each of `faults`, which are keys of those tables or None. Volumes vary from day to day."""
    random = np.random.default_rng(seed)
    sizes = np.exp(random.uniform(*np.log(volume), (days, len(faults)))).astype(int)
    day, model = (np.repeat(each.ravel(), sizes.ravel()) for each in np.indices(sizes.shape))
    rows = len(day)

    def has(fault):
        return np.array([each == fault for each in faults])[model] & (day >= change)

    a, b, c, d, other = random.standard_normal((5, rows), np.float32)
    score = 1 / (1 + np.exp(-np.where(has("harder"), 0.7, 2) * other))
    chance = np.where(has("ranking"), 0.5, np.where(has("prior"), score**3, score))
    kind = np.where(
        has("category") & (random.random(rows) < 0.15), 3, random.choice(3, rows, p=[0.6, 0.3, 0.1])
    )
    columns = {
        "time": START
        + day * np.timedelta64(1, "D")
        + random.integers(86_400, size=rows) * np.timedelta64(1, "s"),
        "model": pl.Series([f"m{number}" for number in range(len(faults))]).gather(model),
        "a": 50 + 10 * (a + has("shift")),
        "b": b,
        "c": np.where(has("dependence"), c, 0.6 * c + 0.8 * b),
        "d": np.where(has("empty"), np.nan, np.exp(d)),
        "kind": pl.Series(["web", "app", "shop", "new"]).gather(kind),
        **{f"x{number}": random.standard_normal(rows, np.float32) for number in range(extra)},
        "score": score,
        "guess": (score > 0.5) & ~has("silent"),
        "truth": (random.random(rows) < chance) ^ (has("labels") & (random.random(rows) < 0.3)),
    }
    return pl.DataFrame(columns).sort("time", maintain_order=True)


def days_of(days, rows=200):
    return np.repeat(np.arange(days), rows)


def daily(day, **columns):
    return pl.DataFrame({"time": START + day * np.timedelta64(1, "D"), **columns})
