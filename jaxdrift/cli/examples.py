"""Files on which to try the commands."""

from pathlib import Path

import numpy as np
import polars as pl

from jaxdrift.cli.output import notify

DAYS, CHANGE = 130, 105


def generated_log(seed: int) -> pl.DataFrame:
    """Three classifiers. From one day on, the first meets a new plan and errs more, and the second older users."""
    random = np.random.default_rng(seed)
    day = np.repeat(np.arange(DAYS), random.integers(300, 600, DAYS))
    model, (age, noise, luck, chance) = random.integers(3, size=len(day)), random.random((4, len(day)))
    worse, older, score = (
        (model == 0) & (day >= CHANGE),
        (model == 1) & (day >= CHANGE),
        np.round(noise**2, 3),
    )
    plan = np.where(worse & (luck < 0.3), 2, random.random(len(day)) < 0.3)
    columns = {
        "time": np.datetime64("2026-01-05") + day,
        "model": np.array(["churn", "fraud", "upsell"])[model],
        "age": (18 + 50 * age + 12 * older).astype(int),
        "plan": np.array(["free", "paid", "trial"])[plan],
        "y_proba": score,
        "y_pred": (score > 0.5).astype(int),
        "y": (chance < np.where(plan == 2, 1 - score, score)).astype(int),
    }
    return pl.DataFrame(columns)


def save_examples(folder: Path, metrics: pl.DataFrame, seed: int) -> None:
    """A file that exists is left as it is, since it may be the user's own."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in (("metrics.csv", metrics), ("predictions.csv", generated_log(seed))):
        if (folder / name).exists():
            notify(f"{folder / name} exists, and is left as it is", "warning")
        else:
            frame.write_csv(folder / name, datetime_format="%F %T", float_precision=3)
            notify(f"wrote {folder / name}")
