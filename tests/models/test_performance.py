"""A model's errors, with labels and without."""

import datetime

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import jaxdrift as jd
from benchmarks import models as benchmark
from tests.models.logs import MODEL_FAULTS, OPTIONS, START, daily, days_of, log_of

LABELLED = {"prediction": "guess", "label": "truth"}


def told(monitor):
    return dict(monitor.changes()["stream", "description"].rows())


def test_each_fault_of_a_model_shows_in_its_stream():
    monitor = jd.ModelMonitor(**OPTIONS)
    monitor.update(log_of(list(MODEL_FAULTS)))
    found = told(monitor)
    assert {f"m{number}/{stream}" for number, stream in enumerate(MODEL_FAULTS.values())} <= found.keys()
    assert "the cases are harder" in found["m0/[error]"] and "gone stale" in found["m2/[error]"]
    assert monitor.changes().group_by("model").agg(pl.n_unique("incident"))["incident"].to_list() == [1] * 4


def test_a_fraud_model_that_stops_flagging_is_worse():
    day, random = days_of(130, 2000), np.random.default_rng(0)
    truth = random.random(len(day)) < 0.005
    guess = (random.random(len(day)) < np.where(truth, 0.8, 0.01)) & (day < 100)
    monitor = jd.ModelMonitor(**LABELLED)
    alarms = monitor.update(daily(day, guess=guess, truth=truth))
    found = told(monitor)
    assert found["[balanced error]"] in {f"recall of `1` {share}% to 0% (worse)" for share in range(77, 84)}
    assert found["[error]"].startswith("error 1.1% to 0.") and ", but recall of `1`" in found["[error]"]
    assert not alarms["description"].str.contains("better").any() and len(monitor.incidents()) == 1


@pytest.mark.parametrize("form", ["columns", "lists", "lists alone", "top"])
def test_several_classes_need_no_label_after_the_reference(form):
    day, random = days_of(120, 300), np.random.default_rng(0)
    odds = np.exp(np.where(day < 100, 3, 1)[:, None] * random.normal(size=(len(day), 3)))
    chances = odds / odds.sum(axis=1, keepdims=True)
    truth = (chances.cumsum(axis=1) < random.random((len(day), 1))).sum(axis=1)
    scores = {
        "columns": {f"p_{number}": chances[:, number] for number in range(3)},
        "top": {"p": chances.max(axis=1)},
    }.get(form, {"p": chances.tolist()})
    log = daily(day, guess=chances.argmax(axis=1), truth=np.where(day < 84, truth, np.nan), **scores)
    monitor = jd.ModelMonitor(
        prediction=None if form == "lists alone" else "guess", label="truth", score=list(scores)
    )
    monitor.update(log)
    wrong = chances.argmax(axis=1) != truth
    change = monitor.changes().filter(stream="[expected error]")
    assert change["began", "before", "after"].row(0) == pytest.approx(
        (100, wrong[day < 100].mean(), wrong[day >= 100].mean()), abs=0.025
    )
    assert "[auc]" not in monitor.status()["stream"]


def test_exact_zeros_do_not_make_a_regressor_a_classifier():
    day, random = days_of(120), np.random.default_rng(0)
    busy = np.arange(len(day)) % 4 > 0
    guess = busy * random.normal(100, 5, len(day))
    log = daily(
        day, guess=guess, truth=guess + busy * np.where(day < 100, 1, 1000) * random.normal(size=len(day))
    )
    monitor = jd.ModelMonitor(**LABELLED)
    monitor.update(log)
    assert (
        told(monitor)["[error]"].startswith("absolute error") and "taken for a regressor" in monitor.notes[-1]
    )
    monitor = jd.ModelMonitor(**LABELLED, task="classification")
    monitor.update(log)
    assert "[error]" not in told(monitor) and not monitor.notes


def test_other_codes_get_a_note():
    day = days_of(90, 20)
    monitor = jd.ModelMonitor(**LABELLED)
    monitor.update(daily(day, guess=np.arange(len(day)) % 2, truth=1 + np.arange(len(day)) // 2 % 2))
    assert "it predicts '0', and the labels are only '1', '2'" in monitor.notes[-1]


def hourly_log(hours, change):
    hour, random = np.repeat(np.arange(hours), 20), np.random.default_rng(0)
    truth = random.random(len(hour)) < np.where(hour < change, 0.1, 0.3)
    columns = {"time": START + hour * np.timedelta64(1, "h"), "guess": False, "truth": truth}
    return (
        pl.DataFrame(columns)
        .with_columns(x=random.normal(size=len(hour)) + (hour >= change))
        .with_row_index("id")
    )


@pytest.mark.parametrize("hours", [120 * 24, pytest.param(20_000, marks=pytest.mark.slow)])
def test_labels_that_come_after_a_long_log_are_as_if_they_came_with_it(hours, tmp_path):
    log = hourly_log(hours, 25 * 24)
    whole, late = (jd.ModelMonitor("1h", **LABELLED, id="id") for _ in range(2))
    whole.update(log)
    for part in log.drop("truth").iter_slices(len(log) // 3 + 7):
        late.update(part)
    late.save(tmp_path / "state")
    late = jd.ModelMonitor.load(tmp_path / "state")
    late.label(log["id", "truth"])
    assert_frame_equal(late.changes(), whole.changes())
    assert abs(whole.changes().filter(stream="[error]")["began"][0] - 600) < 5


def test_ids_that_come_every_day_are_joined_by_their_time():
    day, random = days_of(120, 20), np.random.default_rng(0)
    log = daily(
        day,
        id=np.arange(len(day)) % 20,
        guess=False,
        truth=random.random(len(day)) < 0.1 + 0.5 * (day >= 100),
    )
    whole, late = (jd.ModelMonitor(**LABELLED, id="id") for _ in range(2))
    whole.update(log)
    late.update(log.drop("truth"))
    with pytest.raises(ValueError, match="ids come again and again"):
        late.label(log["id", "truth"])
    late.label(log["time", "id", "truth"])
    assert "[error]" in told(late)
    assert_frame_equal(late.changes(), whole.changes())


def test_a_batch_that_is_all_wrong_is_taken_and_a_label_can_be_corrected():
    day = days_of(100, 30)
    log = daily(day, id=np.arange(len(day)), guess=0, truth=np.arange(len(day)) % 10 == 0)
    monitor = jd.ModelMonitor(**LABELLED, id="id")
    monitor.update(log.drop("truth"))
    monitor.label(log["id", "truth"][:2700])
    assert "[error]" in monitor.label(log[2700:].select("id", truth=1))["stream"]
    monitor.label(log["id", "truth"][2700:])
    assert monitor.changes().is_empty() and monitor.counts["unmatched_labels"] == 0
    assert monitor.history("[error]")["value"].to_list() == pytest.approx([0.1] * 99)


def test_the_hotels_fall_is_read_from_its_scores_alone(data_folder):
    log = benchmark.hotel().with_columns(truth=pl.when(pl.col("time") < "2016-10-01").then("truth"))
    monitor = jd.ModelMonitor(reference="2016-10-01", score="score", **LABELLED)
    alarm = monitor.update(log).filter(stream="[expected error]")["time"][0]
    assert datetime.datetime(2016, 11, 1) < alarm < datetime.datetime(2016, 12, 10)
    assert monitor.incidents()["examples"][0][0] == "[expected error]"


@pytest.mark.slow
def test_the_weekly_error_is_estimated_without_labels(data_folder):
    hotel, flights = (benchmark.weekly_misses(log, end)["jaxdrift"] for _, log, end in benchmark.real_logs())
    assert hotel <= 0.012 and flights <= 0.021


@pytest.mark.slow
def test_flights_has_its_seasons_and_nothing_small(data_folder):
    log = pl.read_csv(data_folder / "logs/flights.csv.gz", infer_schema_length=None)
    options = {"prediction": "y_pred", "score": "y_proba", "label": "late"}
    monitor = jd.ModelMonitor(**options)
    monitor.update(log)
    changes = monitor.changes()
    summer, winter = changes.filter(stream="temp")["after"]
    assert summer > 70 and winter < 40
    # Performance alarms at any size. The rows bear out autumn's fall in the AUC.
    assert changes.filter(pl.col("worse").is_null())["effect"].min() >= 0.05
    assert set(changes.drop_nulls("worse")["stream"]) <= {"[auc]", "[expected error]"}
    began, after = changes.filter(stream="[auc]")["began_time", "after"].row(0)
    last = monitor.history("[auc]")["time"][-1]
    autumn = log.filter(
        pl.col("time").str.head(10).is_between(pl.lit(f"{began:%F}"), pl.lit(f"{last:%F}"))
    ).drop_nulls("late")
    positives, negatives = (autumn.filter(late=late)["y_proba"] for late in (1, 0))
    area = stats.mannwhitneyu(positives, negatives).statistic / len(positives) / len(negatives)
    assert after == pytest.approx(area, abs=0.01) and area < 0.88
    shuffled = log.sample(fraction=1, shuffle=True, seed=0).with_columns(log["time"])
    assert len(jd.ModelMonitor(**options).update(shuffled).filter(pl.col("stream") != "[rows]")) <= 2


def test_bike_leads_with_its_error(data_folder):
    monitor = jd.ModelMonitor(reference="2012-01-01", prediction="y_pred", label="cnt")
    monitor.update(data_folder / "logs/bike.csv.gz")
    assert monitor.incidents()["examples"][0][0] == "[error]"
    assert monitor.changes().filter(pl.col("ended_time") < pl.col("began_time")).is_empty()


def test_the_segment_of_a_risen_error_is_the_same_after_any_cut_and_restart(tmp_path):
    day, random = days_of(125, 600), np.random.default_rng(0)
    carrier, origin = (
        random.choice(["DL", "UA", "AA", "B6"], len(day)),
        random.choice(["LGA", "JFK", "EWR"], len(day)),
    )
    chance = np.where((day >= 100) & (carrier == "DL") & (origin == "LGA"), 0.6, 0.1)
    features = {"carrier": carrier, "origin": origin, "hour": random.integers(24, size=len(day))}
    log = daily(day, **features, guess=False, truth=random.random(len(day)) < chance).with_row_index("id")
    whole, cut = (jd.ModelMonitor(**LABELLED, id="id") for _ in range(2))
    whole.update(log)
    change = whole.changes().filter(stream="[error]")
    assert change["segment"][0] == "carrier=DL & origin=LGA"
    assert (
        "mostly where carrier=DL & origin=LGA: " in change["description"][0]
        and "on 8% of rows" in change["description"][0]
    )
    for part in log.iter_slices(17_001):
        cut.update(part.drop("truth"))
        cut.save(tmp_path / "state")
        cut = jd.ModelMonitor.load(tmp_path / "state")
    cut.label(log["id", "truth"])
    assert_frame_equal(cut.changes(), whole.changes())


def test_an_error_that_rises_everywhere_has_no_segment():
    monitor = jd.ModelMonitor(**OPTIONS)
    monitor.update(log_of(["labels"]))
    assert monitor.changes().filter(stream="m0/[error]")["segment"].to_list() == [None]
