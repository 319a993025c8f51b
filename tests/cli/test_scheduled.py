"""`jaxdrift models` as a scheduler runs it: again, late, out of order, and on files with faults."""

import datetime
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxdrift as jd
from tests.models.logs import START, daily, days_of

LINE = "models --state s --reference 20 --model model --prediction guess --label truth --format csv"
DAY, ROWS = datetime.timedelta(days=1), 24


def log_of(days, models="a"):
    day, random = days_of(days, ROWS * len(models)), np.random.default_rng(0)
    log = daily(day, model=np.resize(list(models), len(day)), x=random.normal(size=len(day)), guess=0)
    hour = np.arange(len(day)) // len(models) % ROWS
    log = log.with_columns(
        pl.col("time") + pl.duration(hours=pl.Series(hour)), truth=random.random(len(day)) < 0.2
    )
    return log.with_row_index("id")


def days(log, first, stop=None):
    start = START.item() + first * DAY
    return log.filter(pl.col("time").is_between(start, start + ((stop or first + 1) - first) * DAY, "left"))


@pytest.fixture
def job(command):
    def run(rows, flags=""):
        (rows if "--id" in flags else rows.drop("id")).write_csv("log.csv")
        outcome = command(f"{LINE} log.csv {flags}")
        assert outcome.status == 0, outcome.err
        return outcome

    return run


def stored():
    return jd.ModelMonitor.load("s")


def traffic():
    return stored().windows("*/[rows]")["rows"].to_list()


def check_as_one_call(log, **options):
    whole = jd.ModelMonitor(reference=20, model="model", prediction="guess", label="truth", **options)
    whole.update(log if options else log.drop("id"))
    assert_frame_equal(stored().windows(), whole.windows())
    assert_frame_equal(stored().changes().drop("incident"), whole.changes().drop("incident"))


@pytest.mark.parametrize("flags", ["", "--id id"])
def test_a_day_that_is_run_twice_counts_once(job, flags):
    log = log_of(31)
    job(days(log, 0, 30), flags)
    assert "seen before" not in job(days(log, 30), flags).err
    assert "24 row(s) were seen before, and count once" in job(days(log, 30), flags).err
    assert traffic() == [ROWS] * 31 and stored().changes().is_empty()


def test_a_file_that_grows_counts_each_row_once(job):
    log = log_of(4).with_columns(time=pl.lit(START.item()))
    for rows in (24, 48, 72, 96):
        job(log[:rows])
    assert traffic() == [96]


def test_exports_that_overlap_count_once(job):
    log = log_of(33)
    for first, stop in ((0, 30), (29, 31), (30, 32), (31, 33)):
        job(days(log, first, stop))
    check_as_one_call(log)


def test_equal_rows_in_one_call_all_count_unless_they_have_ids(job):
    log = pl.concat([log_of(3)] * 3).sort("id")
    job(log)
    assert traffic() == [3 * ROWS] * 3
    Path("s").unlink()
    assert "144 row(s) were seen before" in job(log, "--id id").err
    assert traffic() == [ROWS] * 3


def test_a_missed_day_that_comes_a_week_late_is_as_if_it_had_come_on_time(job, command):
    log = log_of(38)
    assert "rows per window 24 to 0" in job(pl.concat([days(log, 0, 30), days(log, 31, 38)]), "--id id").out
    job(days(log, 30).drop("truth"), "--id id")
    days(log, 30)["id", "truth"].write_csv("labels.csv")
    assert "match no" not in command(f"{LINE} --labels labels.csv").err
    check_as_one_call(log, id="id")
    assert stored().changes().is_empty()


def test_models_that_take_turns_by_the_week_are_as_in_one_call(job):
    log = log_of(56, "ab")
    for first in range(0, 56, 7):
        for model in "ab":
            job(days(log, first, first + 7).filter(model=model))
    check_as_one_call(log)


@pytest.mark.parametrize(("ahead", "date"), [(26_630, "2099-01-02"), (31, "2026-03-07")])
def test_a_row_far_ahead_is_set_aside_and_named(job, ahead, date):
    log = log_of(32, "ab")
    job(days(log, 0, 30))
    stray = days(log, 30)[:1].with_columns(pl.col("time") + ahead * DAY)
    note = f"1 row(s) of 'a' are far ahead of the rest, from {date} on"
    assert note in job(pl.concat([days(log, 30), stray])).err
    job(days(log, 31))
    check_as_one_call(log)


def test_a_row_that_was_set_aside_is_taken_when_time_reaches_it(job):
    log = log_of(62)
    job(pl.concat([days(log, 0, 30), days(log, 60)[:1]]))
    job(pl.concat([days(log, 30, 60), days(log, 60, 62)[1:]]))
    check_as_one_call(log)


def test_a_log_that_resumes_after_a_year_is_taken(job):
    log = log_of(400)
    job(days(log, 0, 30))
    assert "set aside" not in job(days(log, 399)).err
    assert stored().counts["rows"] == 31 * ROWS


def test_a_row_of_1970_in_the_first_call_is_set_aside_and_named(job):
    log = log_of(30)
    stray = log[:1].with_columns(time=pl.lit(datetime.datetime(1970, 1, 1)))
    assert "far behind the rest, from 1970-01-01 on" in job(pl.concat([stray, log])).err
    check_as_one_call(log)


def test_months_are_those_of_the_calendar(job):
    months = pl.datetime_range(datetime.date(2020, 1, 1), datetime.date(2022, 12, 1), "1mo", eager=True)
    log = log_of(36).with_columns(time=months.gather(days_of(36, ROWS)))
    skipped = pl.col("time") == months[30]
    job(log.filter(~skipped), "--every 1mo")
    assert traffic() == [ROWS] * 30 + [0] + [ROWS] * 5
    assert stored().changes()["stream", "began_time"].rows() == [("a/[rows]", months[30])]
    job(log.filter(skipped), "--every 1mo")
    assert stored().windows("a/x")["time"].tail(12).to_list() == months.tail(12).to_list()


def test_an_earlier_state_keeps_its_months_of_the_mean_length(command):
    Path("s").write_bytes((Path(__file__).parents[1] / "monitor/version-3/monthly.state").read_bytes())
    outcome = command("models --state s --every 1mo --show windows --format csv")
    times = outcome.rows.filter(stream="[error]")["time"].str.to_datetime()
    assert times.diff().dt.total_hours().drop_nulls().unique().to_list() == [730]


def test_labels_that_are_sent_again_get_no_note(job, command):
    log = log_of(30)
    job(log.drop("truth"), "--id id")
    log["id", "truth"].write_csv("labels.csv")
    for _ in range(2):
        outcome = command(f"{LINE} --labels labels.csv")
        assert outcome.status == 0 and "label" not in outcome.err
    check_as_one_call(log, id="id")


@pytest.mark.parametrize(("column", "cell"), [("x", "oops"), ("time", None), ("model", None)])
def test_a_bad_cell_stops_the_job_unless_its_row_may_be_skipped(job, command, column, cell):
    log = log_of(31, "ab")
    job(days(log, 0, 30))
    before, rows = Path("s").read_bytes(), days(log, 30).drop("id").cast({column: pl.String})
    rows[5, column] = cell
    rows.write_csv("bad.csv")
    outcome = command(f"{LINE} bad.csv")
    assert outcome.status == 2 and "line 7" in outcome.err and "--skip-bad-rows" in outcome.err
    assert Path("s").read_bytes() == before
    outcome = command(f"{LINE} bad.csv --skip-bad-rows")
    assert "1 bad row(s) were skipped" in outcome.err and "line 7" in outcome.err
    assert stored().counts["rows"] == len(log) - 1


def test_a_run_length_beside_false_alarms_gets_a_warning():
    with pytest.warns(UserWarning, match="run_length=5000 is not used"):
        jd.ModelMonitor(false_alarms="1/day", run_length=5000)


def test_a_complete_day_is_judged_at_once(job):
    log = log_of(31)
    job(days(log, 0, 30))
    broken = days(log, 30).with_columns(pl.col("x") + 100)
    assert job(broken).rows.is_empty()
    assert job(broken, "--complete").rows["stream"].to_list() == ["a/x"]


def test_a_replaced_day_is_judged_again_and_keeps_its_labels(job):
    log = log_of(35, "ab")
    is_broken = (pl.col("time").dt.date() == (START.item() + 30 * DAY).date()) & (pl.col("model") == "a")
    assert "a/x" in job(log.with_columns(pl.col("x") + 100 * is_broken), "--id id").out
    outcome = job(log.filter(is_broken)[:-1].drop("truth"), "--id id --replace")
    assert "1 window(s) were replaced: they had 24 row(s), and now have 23" in outcome.err
    check_as_one_call(log.filter(pl.col("id") != log.filter(is_broken)["id"][-1]), id="id")
    assert stored().changes().is_empty()


def test_with_no_log_and_no_labels_the_state_is_only_shown(job, command):
    log = log_of(40).with_columns(pl.col("x") + 5 * (pl.col("id") >= 30 * ROWS))
    assert "--state s does not exist" in command("models --state s").err
    job(log)
    saved = Path("s").stat().st_mtime_ns
    assert "a      moved  2026-02-04" in command("models --state s").out
    shown = command("models --state s --show windows --format csv").rows
    assert shown.columns == stored().windows().columns and len(shown) == len(stored().windows())
    assert Path("s").stat().st_mtime_ns == saved
    assert "need a log" in command("models --state s --replace").err
