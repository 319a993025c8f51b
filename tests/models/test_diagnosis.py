"""What a model's owner is told: its health, the likeliest cause, and nothing about the calendar."""

import datetime

import numpy as np
import polars as pl
import pytest

import jaxdrift as jd
from benchmarks import weather
from jaxdrift.services import Alertmanager
from tests.models.logs import OPTIONS, START, daily, days_of, log_of

DAY = (pl.col("time") - START.item()).dt.total_days()
LABELLED = {"prediction": "guess", "label": "truth"}
SCORED = LABELLED | {"score": "score"}


def watched(log, **options):
    monitor = jd.ModelMonitor(**options)
    monitor.update(log)
    return monitor


def told(monitor):
    return dict(monitor.changes()["stream", "description"].rows())


def health(monitor):
    return monitor.health().row(0, named=True)


def on_day(number):
    return START.item() + datetime.timedelta(days=number)


def classifier(days=130, rows=300, seen=lambda used, day: used):
    """It goes by `used`, as it is `seen`, a little by `minor`, and not at all by `unused`."""
    day, random = days_of(days, rows), np.random.default_rng(0)
    used, minor, unused = random.normal(size=(3, len(day)))
    given = seen(used, day)
    chance, score = (1 / (1 + np.exp(-3 * each - minor)) for each in (used, np.nan_to_num(given)))
    truth = random.random(len(day)) < chance
    return daily(day, used=given, minor=minor, unused=unused, score=score, guess=score > 0.5, truth=truth)


def regressor(days=130, rows=280):
    """Its error has a deviation of 20, and of 60 where `hard` is 1."""
    day, random = days_of(days, rows), np.random.default_rng(0)
    guess, hard = random.normal(500, 100, len(day)), random.random(len(day)) < 0.1
    noise = random.normal(0, 20, len(day))
    return daily(day, hard=hard, guess=guess, truth=guess + noise * (1 + 2 * hard))


@pytest.mark.parametrize(("weekday", "weekend", "words"), [(0.45, 0.7, "20% to 4"), (0.2, 0.2, "70% to 2")])
def test_a_day_is_compared_with_those_like_it(weekday, weekend, words):
    day = days_of(130, 500)
    share = np.where(day < 98, np.where(day % 7 < 5, 0.2, 0.7), np.where(day % 7 < 5, weekday, weekend))
    log = daily(day, device=np.where(np.random.default_rng(0).random(len(day)) < share, "mobile", "desk"))
    monitor = jd.ModelMonitor()
    alarms = monitor.update(log)
    assert len(alarms) == 1 and 98 <= alarms["index"][0] < 105 and monitor.health()["state"][0] == "moved"
    mobile = alarms["before", "after"].row(0) if "mobile" in alarms["description"][0] else None
    figures = np.array(mobile) if mobile else 1 - np.array(alarms["before", "after"].row(0))
    assert f"{figures[0]:.0%} to {figures[1]:.0%}".startswith(words)
    assert monitor.status().filter(stream="device")["cycles"][0] == "1w"
    assert watched(log, cycles=None).status().filter(stream="device")["cycles"][0] is None


def seasons(years=3):
    day, random = days_of(365 * years, 50), np.random.default_rng(0)
    return daily(day, warmth=20 - 8 * np.cos(2 * np.pi * (day - 42) / 365.25) + random.normal(0, 3, len(day)))


def test_a_season_alarms_only_in_its_first_year_unless_cycles_are_off():
    assert watched(seasons()).changes()["began"].max() < 365
    assert watched(seasons(), cycles=None).changes()["began"].max() > 2 * 365


def test_what_no_earlier_year_did_alarms_and_a_fault_never_becomes_normal():
    unseasonal = seasons().with_columns(pl.col("warmth") - 8 * (DAY >= 770))
    assert watched(unseasonal).changes()["began"].is_between(768, 772).any()
    yearly = seasons().with_columns(pl.when(~(DAY % 365).is_between(100, 130)).then("warmth"))
    assert watched(yearly).changes().filter(fault="empty")["began"].to_list() == [100, 465, 830]


def test_an_error_that_the_season_does_not_explain_alarms_each_year():
    log = classifier(520, 100).with_columns(
        pl.col("truth") ^ ((DAY % 365).is_between(100, 130) & (pl.col("unused") > 0.5))
    )
    assert watched(log, **SCORED).changes().filter(stream="[error]")["began"].to_list() == [100, 465]


def test_changes_are_ranked_by_importance_and_a_move_in_the_output_names_its_source():
    log = classifier(seen=lambda used, day: used + 0.7 * (day >= 115)).drop("truth")
    log = log.with_columns(pl.col("unused") + 1.5 * (DAY >= 95))
    monitor = watched(log, prediction="guess", score="score")
    importance = dict(monitor.status()["stream", "importance"].rows())
    assert importance["used"] > 0.7 > 0.2 > importance["minor"] > 0.03 > importance["unused"]
    assert (
        importance["score"] is None
        and monitor.changes().filter(stream="used")["importance"][0] == importance["used"]
    )
    assert told(monitor)["score"].endswith("mostly from `used`")
    assert health(monitor)["reason"].startswith("used: ") and monitor.incidents()["examples"][
        -1
    ].to_list() == ["unused"]
    given = watched(log, prediction="guess", score="score", importance={"used": 0.01, "unused": 0.9})
    assert health(given)["reason"].startswith("unused: ")


def test_a_feature_that_goes_null_is_the_reason_and_the_model_is_not_stale():
    monitor = watched(classifier(seen=lambda used, day: np.where(day < 100, used, np.nan)), **SCORED)
    row = health(monitor)
    assert (row["state"], row["since"]) == ("broken", on_day(100))
    assert row["reason"].startswith("used: missing 0% to 100%; error ")
    assert (
        "because `used` is broken" in told(monitor)["[error]"] and monitor.changes()["segment"].count() == 0
    )
    assert monitor.incidents()["examples"][0][0] == "used"


def test_a_column_that_comes_later_gets_a_note_and_is_then_watched():
    log = classifier(110, 100).select(
        "time", "used", new=pl.when(DAY >= 40).then(pl.col("minor") + 2 * (DAY >= 90))
    )
    monitor = watched(log.filter(DAY < 40).drop("new"), reference=30)
    monitor.update(log.filter(DAY.is_between(40, 49)))
    assert "'new' is a new column" in monitor.notes[-1]
    assert monitor.update(log.filter(DAY >= 50))["stream", "began_time"].rows() == [("new", on_day(90))]
    assert not monitor.notes and told(monitor) == told(watched(log, reference=30))


def test_none_is_a_class_beside_one_that_looks_like_a_number():
    day, random = days_of(110), np.random.default_rng(0)
    truth = random.integers(2, size=len(day))
    guess = truth ^ (random.random(len(day)) < np.where(day < 100, 0.1, 0.43))
    log = daily(day, guess=np.array(["none", "yes"])[guess], truth=np.array(["none", "yes"])[truth])
    assert told(watched(log, **LABELLED))["[error]"].startswith("error 10% to 4")


def test_a_stuck_output_is_broken_and_an_unused_input_gets_no_blame():
    stuck = watched(regressor().with_columns(guess=pl.when(DAY < 100).then("guess").otherwise(0)), **LABELLED)
    assert health(stuck)["reason"].startswith("guess: stuck at 0") and "stale" not in str(told(stuck))
    log = classifier().with_columns(pl.col("truth") ^ ((DAY >= 100) & (pl.col("minor").abs() < 0.4)))
    assert "stale" in told(watched(log.with_columns(pl.col("unused") * (DAY < 100)), **SCORED))["[error]"]


def test_labels_that_came_with_their_rows_are_missed_within_days():
    log = classifier(46, 50).with_columns(truth=pl.when(DAY < 40).then("truth"))
    monitor = watched(log.filter(DAY < 38), **SCORED, reference=28)
    for day in range(38, 46):
        monitor.update(log.filter(day == DAY), complete=True)
    assert (health(monitor)["state"], health(monitor)["since"]) == ("silent", on_day(40))


def test_none_is_a_class():
    day, random = days_of(120), np.random.default_rng(0)
    truth = random.choice(["none", "mild", "severe"], len(day))
    is_wrong = (random.random(len(day)) < 0.1) | ((day >= 100) & (truth == "none"))
    guess = np.where(is_wrong, np.where(truth == "mild", "severe", "mild"), truth)
    assert told(watched(daily(day, guess=guess, truth=truth), **LABELLED))["[error]"].startswith(
        "error 10% to 4"
    )


def test_labels_for_only_some_scores_do_not_make_a_sound_model_worse():
    log = classifier(170).with_columns(
        truth=pl.when((DAY < 100) | (pl.col("score").is_between(0.5, 0.8))).then("truth")
    )
    monitor = watched(log, **SCORED)
    assert told(monitor)["[labelled]"].startswith("predictions with a label 100% to 1")
    assert "rows that got labels" in told(monitor)["[error]"]
    assert health(monitor)["state"] == "moved" and not monitor.changes()["worse"].any()


def test_labels_that_stop_are_told_of_with_their_date():
    row = health(watched(classifier(160).with_columns(truth=pl.when(DAY < 100).then("truth")), **SCORED))
    assert (row["state"], row["since"], row["error"], row["labelled"]) == ("silent", on_day(100), None, 0)
    assert "labels have stopped" in row["reason"]


@pytest.mark.parametrize(("lag", "stop"), [(3, 50), (35, np.inf)])
def test_labels_are_awaited_for_as_long_as_they_usually_take(lag, stop):
    log = classifier(110, 30).with_row_index("id")
    monitor, found = jd.ModelMonitor(reference=30, id="id", **SCORED), []
    for day in range(0, 110 if stop > 110 else 70, 2):
        labels = log.filter(DAY.is_between(day - lag, day - lag + 1), stop > DAY)["id", "truth"]
        alarms = monitor.update(log.filter(DAY.is_between(day, day + 1)).drop("truth"), labels)
        found += [day] * len(alarms.filter(stream="[labelled]"))
    assert len(found) == (stop < 110) and all(day <= stop + lag + 6 for day in found)


def test_the_few_labels_that_never_come_are_not_waited_for():
    log = classifier(106).with_columns(pl.col("truth") ^ ((DAY >= 100) & (pl.col("minor").abs() < 0.5)))
    monitor = watched(log.with_columns(truth=pl.when(pl.col("unused") < 2.05).then("truth")), **SCORED)
    assert health(monitor)["state"] == "worse" and "gone stale" in health(monitor)["reason"]


def test_a_regressor_that_skips_its_hardest_rows_is_broken_and_never_better():
    is_hard = (pl.col("guess") - pl.col("truth")).abs() > 22
    monitor = watched(
        regressor().with_columns(guess=pl.when((DAY < 100) | ~is_hard).then("guess")), **LABELLED
    )
    assert health(monitor)["state"] == "broken" and health(monitor)["reason"].startswith("guess: missing")
    assert "[error]" in told(monitor) and monitor.changes()["worse"].count() == 0


@pytest.mark.parametrize("wild", [9999, 1e300])
def test_one_wild_label_does_not_turn_worse_into_better(wild):
    log = regressor(rows=17).with_columns(pl.col("guess", "truth") / 25)
    log = log.with_columns(
        truth=pl.col("guess") + (pl.col("truth") - pl.col("guess")) * (1 + 2 * (DAY >= 100))
    )
    log[500, "truth"] = wild
    change = watched(log, **LABELLED).changes().filter(stream="[error]").row(0, named=True)
    assert change["worse"] and change["after"] / change["before"] == pytest.approx(3, rel=0.15)
    assert "without 1 window(s)" in change["description"]


def test_forecasts_that_run_low_have_a_bias():
    changes = watched(regressor().with_columns(pl.col("truth") + 4 * (DAY >= 100)), **LABELLED).changes()
    assert changes.filter(stream="[bias]")["before", "after"].row(0) == pytest.approx((0, -4), abs=0.6)


def test_a_regressors_error_is_foreseen_from_its_inputs():
    log = regressor()
    turns = (DAY >= 100) & ~pl.col("hard") & (pl.int_range(pl.len()) % 2 == 0)
    log = log.with_columns(
        hard=pl.col("hard") | turns, truth=pl.col("truth") + 2 * turns * (pl.col("truth") - pl.col("guess"))
    )
    real = log.filter(DAY >= 100).select((pl.col("truth") - pl.col("guess")).abs().mean()).item()
    blind = watched(log.with_columns(truth=pl.when(DAY < 84).then("truth")), **LABELLED)
    assert blind.changes().filter(stream="[expected error]")["after"][0] == pytest.approx(real, rel=0.1)
    assert "the cases are harder" in told(watched(log, **LABELLED))["[error]"]


def test_scores_with_no_bounds_are_a_classifiers():
    log = classifier().select(
        "time", "truth", score=pl.when(DAY < 100).then(4 * pl.col("used")).otherwise("unused")
    )
    monitor = watched(log, score="score", label="truth")
    assert monitor.changes().filter(stream="[auc]")["worse"].to_list() == [True]
    assert health(monitor)["state"] == "worse" and "(better)" not in str(told(monitor))


def errors(*stretches):
    rates, lengths = zip(*stretches, strict=True)
    day = days_of(sum(lengths), 300)
    wrong = np.random.default_rng(0).random(len(day)) < np.repeat(rates, lengths)[day]
    truth = np.arange(len(day)) % 2 == 0
    return watched(daily(day, guess=truth ^ wrong, truth=truth), **LABELLED)


def test_losing_a_lasting_gain_is_a_change_for_the_worse():
    monitor = errors((0.25, 100), (0.1, 150), (0.25, 60))
    found = monitor.changes().filter(stream="[error]")["description"].to_list()
    assert (
        found == ["error 25% to 10% (better)", "error 10% to 25% (worse)"]
        and health(monitor)["state"] == "worse"
    )


@pytest.mark.parametrize("stretches", [[(0.17, 100), (0.37, 150), (0.16, 90)], [(0.3, 100), (0.1, 40)]])
def test_what_has_ended_or_got_better_needs_no_attention(stretches):
    monitor = errors(*stretches)
    assert len(monitor.changes()) and health(monitor)["state"] == "steady"
    assert "Nothing needs attention" in repr(monitor)
    with Alertmanager("http://127.0.0.1:9", monitor, resolve_after="100y") as alerts:
        alerts.review()
        assert alerts.owed == 0


def test_scores_that_are_rescaled_with_no_harm_have_only_moved():
    log = classifier().with_columns(
        score=pl.when(DAY < 100).then("score").otherwise(0.4 + pl.col("score") / 5)
    )
    monitor = watched(log, **SCORED)
    assert "the real error has not risen" in told(monitor)["[expected error]"]
    assert health(monitor)["state"] == "moved"


def test_each_models_segment_stays_with_its_own_stream():
    log = log_of([None, None], volume=(400, 401))
    fails = pl.when(pl.col("model") == "m0").then(pl.col("kind") == "app").otherwise(pl.col("kind") == "shop")
    monitor = watched(log.with_columns(pl.col("truth") ^ (fails & (DAY >= 100))), **OPTIONS)
    segments = dict(
        monitor.changes().filter(pl.col("stream").str.ends_with("/[error]"))["model", "segment"].rows()
    )
    assert segments == {"m0": "kind=app", "m1": "kind=shop"}
    for incident in monitor._view().overview()["incidents"]:
        other = "kind=shop" if incident["where"].startswith("m0") else "kind=app"
        assert other not in incident["what"] + incident["common"]


def test_changes_that_begin_21_months_apart_are_separate_incidents():
    first = pl.col("model").replace_strict({"m0": 100, "m1": 100, "m2": 740, "m3": 740})
    log = log_of([None] * 4, 770, volume=(40, 41)).with_columns(pl.col("a") + 10 * (first <= DAY))
    changes = watched(log, **OPTIONS).changes().filter(pl.col("stream").str.ends_with("/a"))
    assert (
        len(changes) == 4
        and changes.group_by("incident").agg(pl.max("began") - pl.min("began"))["began"].max() < 5
    )


def test_the_history_of_the_auc_counts_its_rows():
    assert watched(classifier(90, 200), **SCORED).history("[auc]")["rows"].unique().to_list() == [200]


def test_health_has_each_model_once_and_the_worst_first():
    log = log_of([None, "shift", "labels", None, "empty", None], volume=(100, 200))
    log = log.remove((pl.col("model") == "m3") & (DAY >= 112)).remove((pl.col("model") == "m5") & (DAY < 90))
    found = watched(log, **OPTIONS).health()
    assert found.columns == [
        "model",
        "state",
        "since",
        "reason",
        "error",
        "expected_error",
        "labelled",
        "version",
    ]
    assert found["model"].to_list() == ["m4", "m3", "m2", "m1", "m0", "m5"]
    assert found["state"].to_list() == ["broken", "silent", "worse", "moved", "steady", "learning"]
    assert found["since"].to_list()[:4] == [on_day(100), on_day(112), on_day(100), on_day(100)]
    latest = log.filter(DAY.is_between(105, 118), model="m2").select(
        (pl.col("guess") != pl.col("truth")).mean()
    )
    assert found["error"][2] == pytest.approx(latest.item())
    assert jd.ModelMonitor().health().columns == found.columns


@pytest.mark.slow
def test_the_weather_is_quiet_after_its_first_year_and_its_forecasts_error_is_foreseen(data_folder):
    log = weather.read()
    assert weather.alarms_a_year(log) <= 10
    assert weather.monthly_misses(log)[0] <= 0.3
