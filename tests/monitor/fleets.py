"""The rows and monitors behind the checkpoint fixtures. Changing them would orphan those files."""

import datetime
import random

import polars as pl

import jaxdrift as jd
from jaxdrift.detectors.catalogue import DETECTORS

SAVED_AFTER = 900  # rows


def long_rows(binary=False):
    """Three streams at different rates, with repeated times, a late joiner, gaps and a change each."""
    source, rows = random.Random(0), []
    for minute in range(900):
        for name, every, first, change in (("fast", 1, 0, 600), ("slow", 2, 0, 700), ("late", 1, 420, 800)):
            if minute >= first and minute % every == 0:
                values = [source.random() + source.random() + 3 * (minute >= change) for _ in range(2)]
                values = [float(v > 1.5) for v in values] if binary else values
                gap = name == "fast" and minute > 690 and source.random() < 0.5
                time = datetime.datetime(2026, 1, 1) + datetime.timedelta(minutes=minute // 3 * 3)
                rows.append((time, name, None if gap else values[0], values[1]))
    return pl.DataFrame(rows, ["time", "stream", "x", "y"], orient="row")


def monitors():
    each = {name: jd.Monitor(kind(), None, batch_size=16) for name, kind in DETECTORS.items()}
    return each | {
        "default": jd.Monitor(reference=200, run_length=1000),
        "fhddm": jd.Monitor(jd.FHDDM(mode="up"), None),
    }
