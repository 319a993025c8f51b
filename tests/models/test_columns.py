"""Changes in a log's columns and its traffic."""

import datetime
import itertools

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxdrift as jd
from tests.models.logs import START, daily, days_of


def normal(day, seed=0):
    return np.random.default_rng(seed).normal(size=len(day))


def watched(log, **options):
    monitor = jd.ModelMonitor(**options)
    return monitor, monitor.update(log)


def test_a_small_move_does_not_silence_a_column():
    day = days_of(230, 3000)
    age = np.where(day < 200, 40 + 0.8 * (day >= 100), 20) + 10 * normal(day)
    monitor, alarms = watched(daily(day, age=age))
    assert alarms["index"].to_list() == [200]
    assert monitor.changes()["began", "before", "after"].row(0) == pytest.approx((200, 40, 20), abs=1)
    assert watched(daily(day, age=age), min_effect=0.01)[0].changes()["began"].to_list() == [100, 200]


@pytest.mark.parametrize("second", [110, 130, 175])
@pytest.mark.parametrize("levels", [(1, -1), (10, 14)])
def test_a_further_move_is_seen_in_any_direction(second, levels):
    day = days_of(230)
    changes = watched(daily(day, x=normal(day) + np.select([day >= second, day >= 100], levels[::-1])))[
        0
    ].changes()
    assert changes["began"].to_list() == [100, second]
    assert changes["after"].to_list() == pytest.approx(levels, abs=0.15)


def test_a_move_to_another_category_is_seen():
    day = days_of(200)
    random = np.random.default_rng(0)
    kind = np.where(
        (day >= 100) & (random.random(len(day)) < 0.4), day >= 150, random.integers(5, size=len(day))
    )
    changes = watched(daily(day, kind=np.array(list("abcde"))[kind]))[0].changes()
    assert [(began, words.split("`")[1]) for began, words in changes["began", "description"].rows()] == [
        (100, "a"),
        (150, "b"),
    ]


def test_a_column_that_comes_back_has_passed():
    day = days_of(200)
    changes = watched(daily(day, x=normal(day) + ((day >= 100) & (day < 140))))[0].changes()
    assert changes["began", "outcome", "ended_time"].rows() == [
        (100, "passed", START + np.timedelta64(140, "D"))
    ]


def test_one_of_200_equal_categories_takes_over():
    day = days_of(110, 400)
    shop = np.where(day >= 100, 17, np.arange(len(day)) * 7 % 200)
    changes = watched(daily(day, shop=[f"s{each}" for each in shop]))[0].changes()
    assert changes["description", "fault", "effect"].rows() == [
        ("stuck at `s17`", "constant", pytest.approx(0.995))
    ]


@pytest.mark.parametrize("rows", [20, 300])
def test_an_overwhelming_window_alarms_at_once_after_a_short_reference(rows):
    day = days_of(30, rows)
    log = daily(day, x=normal(day) + 90 * (day >= 20))
    assert watched(log, reference=14)[1]["index", "detector"].rows() == [(20, "sudden")]
    assert "sudden" not in watched(log, reference=14, sudden=False)[1]["detector"]


@pytest.mark.parametrize("level", [100, 1e9])
def test_a_step_is_dated_and_measured_by_its_own_windows(level):
    day = days_of(120)
    change = watched(daily(day, x=level + 10 * normal(day) + 30 * (day >= 100)))[0].changes()
    assert change["began"].to_list() == [100]
    assert (change["before"][0] - level, change["after"][0] - level) == pytest.approx((0, 30), abs=0.6)


def test_a_column_of_0_and_1_is_a_share_of_ones():
    day = days_of(120)
    flag = np.arange(len(day)) % 10 < np.where(day >= 100, 5, 2)
    assert watched(daily(day, flag=flag))[0].changes()["description"].to_list() == [
        "share of ones 20% to 50%"
    ]


def test_outputs_empties_and_new_categories_alarm_however_small():
    day = days_of(120, 5000)
    rare = (day >= 100) & (np.arange(len(day)) % 50 == 0)
    shifted = normal(day) + 0.08 * (day >= 100)
    log = daily(day, x=shifted, y=shifted, gap=np.where(rare, np.nan, 1), kind=np.where(rare, "new", "old"))
    changes = watched(log, prediction="y")[0].changes()
    assert sorted(changes["stream"]) == ["gap", "kind", "y"] and changes["effect"].max() < 0.05


@pytest.mark.parametrize(("factor", "count"), [(1.05, 0), (1.3, 1)])
def test_traffic_must_change_by_a_tenth(factor, count):
    day = np.repeat(np.arange(130), np.where(np.arange(130) < 100, 1000, int(1000 * factor)))
    monitor, alarms = watched(daily(day))
    assert len(monitor.changes()) == count and bool(len(alarms)) == bool(count)


def test_a_long_hourly_log_is_as_steady_in_one_call_as_in_four():
    hour = np.repeat(np.arange(120 * 24), np.random.default_rng(0).poisson(20, 120 * 24))
    log = pl.DataFrame({"time": START + hour * np.timedelta64(1, "h")})
    whole, cut = watched(log, every="1h", run_length=1e6)[0], jd.ModelMonitor("1h", run_length=1e6)
    for part in log.iter_slices(len(log) // 4):
        cut.update(part)
    assert whole.changes().is_empty()
    assert_frame_equal(cut.status(), whole.status())


@pytest.mark.parametrize("start", [datetime.datetime(2026, 3, 9), datetime.datetime(2026, 10, 5)])
@pytest.mark.parametrize("zone", ["Europe/Berlin", None])
def test_a_change_of_clocks_is_no_change(start, zone):
    times = pl.datetime_range(
        start, start + datetime.timedelta(days=24), "1m", time_zone="Europe/Berlin", eager=True
    )
    log = pl.DataFrame({"time": times if zone else times.dt.replace_time_zone(None)})
    monitor = jd.ModelMonitor("15m", timezone="Europe/Berlin")
    cuts = [0, *range(20 * 1440, 20 * 1440 + 300, 25), len(log)]
    assert not sum(len(monitor.update(log[a:b])) for a, b in itertools.pairwise(cuts))
    assert monitor.counts["late_rows"] == 0


def test_ignored_days_neither_alarm_nor_count_as_empty():
    day = days_of(120)
    log = daily(day, x=normal(day) + 9 * (day == 100))
    assert len(watched(log)[1]) == 1 and watched(log, ignore="2026-04-15")[1].is_empty()


def sentences(random, count, words):
    return [" ".join(f"w{each}" for each in random.zipf(1.3, words) % 3000) for _ in range(count)]


@pytest.mark.parametrize(
    ("fault", "words"), [("refusal", "`cannot`"), ("longer", "mean length"), ("empty", "empty 0% to 50%")]
)
@pytest.mark.parametrize("option", ["text", "features"])
def test_text_that_turns_to_a_refusal_grows_or_goes(fault, words, option):
    day, random = days_of(50, 40), np.random.default_rng(0)
    later = {
        "refusal": ["Sorry, I cannot help", *sentences(random, 1, 8)] * 200,
        "longer": sentences(random, 400, 40),
        "empty": ["", *sentences(random, 1, 8)] * 200,
    }[fault]
    later = [
        text if fault == "longer" or at % 2 == 0 else sentences(random, 1, 8)[0]
        for at, text in enumerate(later)
    ]
    log = daily(day, reply=sentences(random, 1600, 8) + later)
    changes = watched(log, reference=30, **{option: "reply"})[0].changes()
    assert changes["began"].to_list() == [40] and words in changes["description"][0]


def test_free_text_is_left_out_with_a_note():
    day = days_of(20, 10)
    monitor = watched(daily(day, reply=sentences(np.random.default_rng(0), len(day), 8)))[0]
    assert "(--text)" in monitor.notes[-1]


@pytest.mark.parametrize(
    ("domain", "word"), [("travel", "flight"), ("banking", "bank"), ("work", "vacation")]
)
def test_questions_from_a_new_domain(data_folder, domain, word):
    questions, day = pl.read_csv(data_folder / "text/clinc150.csv.gz"), days_of(150, 100)
    old = questions.filter(~pl.col("domain").is_in([domain, "oos"]))["text"].sample(
        len(day), shuffle=True, seed=0
    )
    new = questions.filter(domain=domain)["text"].sample(len(day), with_replacement=True, seed=0)
    chosen = (day >= 100) & (np.random.default_rng(0).random(len(day)) < 0.2)
    monitor, alarms = watched(daily(day, question=np.where(chosen, new, old)), text="question")
    (description,) = monitor.changes()["description"]
    assert len(alarms) == 1 and 100 <= alarms["index"][0] < 107 and f"`{word}`" in description
