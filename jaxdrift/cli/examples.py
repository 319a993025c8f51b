"""Files on which to try the commands."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from jaxdrift.cli.output import notify

DAYS, CHANGE = 130, 105
LOG_COLUMNS: dict[str, Any] = {"model": "model", "prediction": "y_pred", "score": "y_proba", "label": "y"}
FAULT = "churn began to get the paid plan wrong, and fraud's users became older."


def generated_log(seed: int) -> pl.DataFrame:
    """Three classifiers. The second begins to meet older users, and later the first to err on one plan."""
    random = np.random.default_rng(seed)
    day = np.repeat(np.arange(DAYS), random.integers(300, 600, DAYS))
    model, (age, noise, luck, chance) = random.integers(3, size=len(day)), random.random((4, len(day)))
    worse, older, score = (
        (model == 0) & (day >= CHANGE),
        (model == 1) & (day >= CHANGE - 12),
        np.round(noise**2, 3),
    )
    plan = np.searchsorted([0.6, 0.85], luck)
    columns = {
        "time": np.datetime64("2026-01-05") + day,
        "model": np.array(["churn", "fraud", "upsell"])[model],
        "age": (18 + 50 * age + 12 * older).astype(int),
        "plan": np.array(["free", "paid", "trial"])[plan],
        "y_proba": score,
        "y_pred": (score > 0.5).astype(int),
        "y": (chance < np.where(worse & (plan == 1), 1 - score, score)).astype(int),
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
