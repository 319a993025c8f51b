"""The rows and monitors behind the files of format version 2. Changing them would orphan those files."""

import datetime
import math
import random

import polars as pl

import jaxdrift as jd
from tests.monitor.fleets import SAVED_AFTER, long_rows, monitors

START = datetime.datetime(2026, 2, 2, tzinfo=datetime.UTC)


def hourly_rows():
    """Daily cycles, a counter, an id, and changes that are open, lasting or still to come when it is saved."""
    source, rows, total = random.Random(0), [], 0
    for hour in range(1100):
        cycle = 100 + 60 * math.sin(2 * math.pi * hour / 24)
        values = [
            (cycle + 10 * source.random()) * (0.5 if hour >= change else 1) for change in (600, 760, 900)
        ]
        total += round(3600 * values[2])
        rows.append((START + datetime.timedelta(hours=hour), hour**2, *values[:2], total))
    return pl.DataFrame(rows, ["time", "order_id", "early", "open", "sent_total"], orient="row")


def log_rows():
    """One model past its reference and one within it when it is saved, with some labels still to come."""
    source, rows = random.Random(0), []
    for number in range(6000):
        day, model = number // 60, "new" if number % 3 == 0 and number >= 2400 else "old"
        truth = None if 3540 <= number < 3600 else float(source.random() < 0.1 + 0.5 * (day >= 80))
        values = source.random() + (day >= 50), "abc"[int(source.random() * (2 + (day >= 85)))], 0.0, truth
        rows.append((START + datetime.timedelta(days=day), number, model, *values))
    return pl.DataFrame(rows, ["time", "id", "model", "x", "kind", "guess", "truth"], orient="row")


def cases():
    """For each file, a new monitor, its rows, and how many of them it had taken."""
    each = {
        name: (monitor, long_rows(monitor.detector.values == "binary"), SAVED_AFTER)
        for name, monitor in monitors().items()
    }
    columns = {"prediction": "guess", "label": "truth", "model": "model", "id": "id"}
    return each | {
        "cycles": (
            jd.Monitor(reference="3w", false_alarms="1/year", min_change=0.05, timezone="Europe/Paris"),
            hourly_rows(),
            800,
        ),
        "models": (jd.ModelMonitor("1d", "30d", label_delay="3d", **columns), log_rows(), 3630),
    }


def carried_on(monitor, rows):
    """What a monitor says of further rows, as lines of text."""
    alarms = monitor.update(rows).select("stream", "index", "detector").rows()
    changes = monitor.changes().select("stream", "change", "began", "outcome", "incident").rows()
    return [" ".join(map(str, row)) for row in (*alarms, *changes)]


def as_stored(monitor):
    """A monitor's streams and changes, as lines of text."""
    streams = monitor.status().select("stream", "status", "rows", "alarms").rows()
    figures = pl.col("before", "after").round_sig_figs(4)
    changes = monitor.changes().select("stream", "change", "began", "outcome", "incident", figures).rows()
    return [" ".join(map(str, row)) for row in (*streams, *changes)]


def fleet_rows():
    """Every kind of column. Some changes come before day 75, when it is saved, and some after. "new" is learning."""
    source, rows = random.Random(1), []
    for number in range(130 * 90):
        day, model = number // 90, "new" if number % 3 == 0 and number >= 60 * 90 else "old"
        a, b, c, d = (source.gauss() for _ in range(4))
        features = {
            "a": a + (day >= 55),
            "b": b if day >= 50 else 0.8 * a + 0.6 * b,
            "tenths": source.choice([0.1, 0.7, 0.9]) if day < 110 else 0.7,
            "kind": source.choice("abcdefghijklmnopqrst"),
            "vector": [c + (day >= 100), d, c - d],
        }
        score = source.random()
        outputs = {
            "score": score,
            "guess": score > 0.5,
            "truth": source.random() < (score if day < 115 else 0.5),
        }
        rows.append(
            {"time": START + datetime.timedelta(days=day), "id": number, "model": model} | features | outputs
        )
    return pl.DataFrame(rows)


def fleet_monitor(rows):
    """As it was saved, in the middle of a day and with two days of labels to come."""
    monitor = jd.ModelMonitor(
        "1d", "40d", prediction="guess", score="score", label="truth", model="model", id="id"
    )
    monitor.update(rows[:6790].with_columns(truth=pl.when(pl.col("id") < 6600).then("truth")))
    return monitor
