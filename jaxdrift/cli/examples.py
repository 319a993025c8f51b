"""Files on which to try the commands."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.cli.output import notify

DAYS, CHANGE = 130, 105
LOG_COLUMNS: dict[str, Any] = {"model": "model", "prediction": "y_pred", "score": "y_proba", "label": "y"}
FAULT = (
    "upsell's spend began to come in cents, churn to get the paid plan wrong, and fraud's users to be older."
)


def generated_log(seed: int) -> pl.DataFrame:
    """Three classifiers that go by spend. One goes stale, one meets a harmless drift, and one gets a broken input."""
    random = np.random.default_rng(seed)
    day = np.repeat(np.arange(DAYS), random.integers(300, 600, DAYS))
    model, (age, noise, luck, chance) = random.integers(3, size=len(day)), random.random((4, len(day)))
    is_stale, is_older = (model == 0) & (day >= CHANGE), (model == 1) & (day >= CHANGE - 12)
    is_broken = (model == 2) & (day >= CHANGE + 14)
    plan = np.searchsorted([0.6, 0.85], luck)
    spend = np.round(100 * noise, 2) * np.where(is_broken, 100, 1)
    score, true_chance = np.round(np.minimum(spend / 100, 1) ** 2, 3), noise**2
    columns = {
        "time": np.datetime64("2026-01-05") + day,
        "model": np.array(["churn", "fraud", "upsell"])[model],
        "age": (18 + 50 * age + 12 * is_older).astype(int),
        "plan": np.array(["free", "paid", "trial"])[plan],
        "spend": spend,
        "y_proba": score,
        "y_pred": (score > 0.5).astype(int),
        "y": (chance < np.where(is_stale & (plan == 1), 1 - true_chance, true_chance)).astype(int),
    }
    return pl.DataFrame(columns)


def save_examples(folder: Path, metrics: pl.DataFrame, log: pl.DataFrame) -> None:
    """A file that exists is left as it is, since it may be the user's own."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in (("metrics.csv", metrics), ("predictions.csv", log)):
        if (folder / name).exists():
            notify(f"{folder / name} exists, and is left as it is", "warning")
        else:
            frame.write_csv(folder / name, datetime_format="%F %T", float_precision=3)
            notify(f"wrote {folder / name}")
