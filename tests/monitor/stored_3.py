"""The rows and monitors behind the files of format version 3. Changing them would orphan those files."""

import datetime
import math
import random

import polars as pl

import jaxdrift as jd
from tests.monitor.fleets import SAVED_AFTER, long_rows, monitors
from tests.monitor.stored import START, hourly_rows

NOWHERE = "http://127.0.0.1:9"  # alerts are only reviewed, and never sent
WORDS = [f"word{number}" for number in range(60)]


def fleet_rows():
    """Every kind of column. By day 80 changes have passed, lasted and just begun, and "new" is still learning."""
    source, rows = random.Random(3), []
    for number in range(135 * 90):
        day = number // 90
        model = "new" if number % 3 == 0 and day >= 65 else "old"
        a, b, c, d, e = (source.gauss() for _ in range(5))
        words = source.choices(WORDS, k=5) + ["refund"] * (day >= 74 and source.random() < 0.6)
        features = {
            "lasting": 1e9 + a + 1.5 * (day >= 50),
            "passed": b + 2 * (45 <= day < 55),
            "open": 0.8 * b + 0.6 * c + 2 * (day >= 76),
            "later": e + 2 * (day >= 112),
            "kind": source.choice("abcd" if day < 60 else "abcdz"),
            "question": " ".join(words),
            "vector": [d + (day >= 100), e, d - c],
        }
        score = source.random()
        truth = source.random() < (1 - score if day >= 62 and a > 0.5 else score)
        outputs = {"score": score, "guess": score > 0.5, "truth": truth}
        rows.append(
            {"time": START + datetime.timedelta(days=day), "id": number, "model": model} | features | outputs
        )
    return pl.DataFrame(rows)


def regressor_rows(count, minutes):
    """A row every few `minutes`. The feature moves after half of them, and the error grows after four fifths."""
    source, rows = random.Random(4), []
    for number in range(count):
        time = START + datetime.timedelta(minutes=minutes * number)
        x, noise = source.gauss() + 2 * (number >= count / 2), source.gauss()
        guess = 10 + source.gauss()
        rows.append((time, x, guess, guess + noise * (1 + 3 * (number >= 0.8 * count))))
    return pl.DataFrame(rows, ["time", "x", "guess", "truth"], orient="row")


def busy_by_day(rows):
    """Fewer of `rows` at night, so that the traffic has a daily cycle."""
    hours = rows["time"].dt.hour()
    kept = [number % 10 < 6 + 4 * math.sin(hour * math.pi / 12) for number, hour in enumerate(hours)]
    return rows.filter(pl.Series(kept))


def model_cases():
    """For each file, a new monitor, its rows, and how many of them it had taken."""
    outputs = {"prediction": "guess", "label": "truth"}
    columns = outputs | {"score": "score", "model": "model", "id": "id", "text": "question"}
    return {
        "fleet": (jd.ModelMonitor("1d", "40d", **columns), fleet_rows(), 80 * 90 + 40),
        "hourly": (jd.ModelMonitor("1h", **outputs), busy_by_day(regressor_rows(24_000, 2)), 9000),
        "monthly": (jd.ModelMonitor("1mo", 20, **outputs), regressor_rows(6000, 480), 4000),
        "counted": (jd.ModelMonitor(50, 40, **outputs), regressor_rows(6000, 1).drop("time"), 4020),
        "named": (jd.ModelMonitor("1d", 55, detector=jd.PageHinkley(), **outputs), regressor_rows(7200, 30), 4800),
    }  # fmt: skip


def metric_cases():
    each = {
        name: (monitor, long_rows(monitor.detector.values == "binary"), SAVED_AFTER)
        for name, monitor in monitors().items()
        if name in ("default", "page-hinkley", "ddm", "sliding-window")
    }
    cyclic = jd.Monitor(reference="3w", false_alarms="1/year", timezone="Europe/Paris", absent="alarm")
    return each | {"cycles": (cyclic, hourly_rows(), 800)}


def as_saved(monitor, rows):
    """`monitor` after `rows`, with an alert owed for each incident. With ids, the last 200 rows lack labels."""
    with jd.services.Alertmanager(NOWHERE, monitor) as alerts:
        alerts.review()
        if "id" in rows.columns:
            rows = rows.with_columns(truth=pl.when(pl.col("id") < len(rows) - 200).then("truth"))
        monitor.update(rows)
        alerts.review()
    return monitor


def lines_of(frame):
    rounded = frame.with_columns(pl.selectors.float().round_sig_figs(4))
    return [" ".join(map(str, row)) for row in rounded.rows()]


def contents_of(monitor):
    """All that a user can ask of a monitor, as lines of text."""
    is_models = isinstance(monitor, jd.ModelMonitor)
    changes = ["stream", "change", "began", "began_time", "outcome", "ended_time", "incident", "kind"]
    changes += ["before", "after", *["description", "segment"] * is_models]
    with jd.services.Alertmanager(NOWHERE, monitor) as alerts:
        owed = alerts.owed
    return {
        "streams": lines_of(monitor.status().select("stream", "status", "rows", "alarms")),
        "changes": lines_of(monitor.changes().select(changes)),
        "incidents": lines_of(monitor.incidents().select("incident", "streams", "outcome")),
        "counts": monitor.counts if is_models else None,
        "owed": owed,
    }


def later_of(monitor, rows, taken):
    """What a monitor says of the rows after the first `taken`, which bring the labels that it waits for."""
    labels = [rows["id", "truth"][taken - 200 : taken]] if "id" in rows.columns else []
    alarms = monitor.update(rows[taken:], *labels)
    return {
        "alarms": lines_of(alarms.select("stream", "index", "detector")),
        "changes": lines_of(monitor.changes().select("stream", "change", "began", "outcome", "incident")),
    }
