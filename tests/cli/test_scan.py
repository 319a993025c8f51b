import json
import sys
from pathlib import Path

import filelock
import numpy as np
import polars as pl
import pytest
from river import drift

from jaxdrift.tables.formats import files
from tests.monitor.fleets import long_rows
from tests.report.pages import text_of
from tests.streams import by_river, steps_of

PLAIN = "--detector page-hinkley --format csv"
STEP = [0] * 100 + [5] * 100


def test_streams_are_named_by_column_or_by_file(command):
    pl.DataFrame({"a": STEP, "b": [1] * 200, "empty": [None] * 200}).write_csv("wide.csv")
    pl.DataFrame({"v": STEP}).write_parquet("one.parquet")
    found = command(f"scan wide.csv {PLAIN}")
    assert found.rows[:, :3].rows() == [("a", 110, "page-hinkley")] and "'empty': no data" in found.err
    assert command(f"scan wide.csv one.parquet {PLAIN}").rows["stream"].to_list() == ["one", "wide/a"]
    assert command(f"scan wide.csv {PLAIN} --fail-on-drift").status == 1
    assert command(f"scan wide.csv {PLAIN} --fail-on-drift --set mode=down").status == 0
    assert json.loads(command("scan wide.csv --detector page-hinkley --format jsonl").out)["index"] == 110


def test_the_default_explains_and_ranks(command):
    noise = np.random.default_rng(0).normal(size=(1000, 2))
    pl.DataFrame(noise + np.outer(np.arange(1000) >= 900, [2, 30]) + 100, ["small", "large"]).write_csv(
        "t.csv"
    )
    out = command("scan t.csv --reference 850").out
    assert "level up from 99.8 to 130" in out and "about 0.1 would be expected" in out
    assert [line.split()[0] for line in out.split("Largest changes:\n")[1].splitlines()[1:3]] == [
        "large",
        "small",
    ]


def test_a_reference_with_no_weekend_is_said_on_the_terminal_and_in_the_report(command):
    steps = np.arange(14 * 288)
    counts = np.random.default_rng(0).poisson(100 + 50 * np.sin(2 * np.pi * steps / 288))
    pl.DataFrame({"time": 1_767_571_200 + 300 * steps, "hits": counts}).write_csv("t.csv")
    assert "'hits': the reference is under a week" in command("scan t.csv --report r.html").err
    page = text_of("r.html")
    assert "weekends may alarm" in page and "<title>Drift report: t.csv" in page
    assert "weekend" not in command("scan t.csv --reference 1w").err


def test_a_reference_may_be_another_file(command):
    noise = np.random.default_rng(0).normal(size=600)
    np.save("before.npy", noise[:550]), np.save("after.npy", noise[550:] + 4)
    assert command("scan after.npy --reference before.npy --format csv").rows["change"].to_list() == [
        "level up"
    ]


@pytest.mark.slow
@pytest.mark.parametrize("timed", [True, False])
def test_a_growing_file_gives_one_runs_alarms(command, timed):
    text = long_rows().drop([] if timed else "time").write_csv()
    Path("t.csv").write_text(text)
    expected, found = (
        command("scan t.csv --reference 200 --run-length 1000 --format csv").out.splitlines()[1:],
        [],
    )
    for end in [*np.sort(np.random.default_rng(0).integers(200, len(text), 7)), len(text), len(text)]:
        Path("t.csv").write_text(text[:end])
        outcome = command(
            "scan t.csv --state s --format csv"
            + " --reference 200 --run-length 1000" * (not Path("s").exists())
        )
        assert outcome.status == 0
        found += outcome.out.splitlines()[1:]
    assert (
        sorted(found) == sorted(expected) != []
        and f"{2 * len(long_rows()):,} observation(s) were seen before" in outcome.err
    )


def test_a_new_file_that_repeats_the_last_time_loses_no_row(command):
    for rows in ("1,0\n2,7\n", "2,8\n3,9\n"):
        Path("t.csv").write_text("time,x\n" + rows)
        assert "seen before" not in command(f"scan t.csv --state s {PLAIN}").err


def test_a_state_refuses_contradictions_a_second_process_and_another_file(command):
    Path("t.csv").write_text("x\n1\n2\n")
    command(f"scan t.csv --state s {PLAIN} --set threshold=30")
    saved = Path("s").read_bytes()
    for option in ("--detector ddm", "--set threshold=31", "--run-length 99", "--seed 1", "--value x"):
        outcome = command(f"scan t.csv --state s {option}")
        assert outcome.status == 2 and f"{option.split()[0]} " in outcome.err and "contradicts" in outcome.err
    with filelock.FileLock("s.lock"):
        assert "in use" in command("scan t.csv --state s").err
    for other in ("x\n7\n8\n9\n", "x\n1\n8\n9\n", "x\n1\n"):
        Path("t.csv").write_text(other)
        assert "does not begin as it did" in command("scan t.csv --state s").err
    Path("u.csv").write_text("x\n1\n")
    assert "made with one file" in command("scan t.csv u.csv --state s").err
    assert Path("s").read_bytes() == saved


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_file_read_in_pieces_gives_the_same_alarms(command, monkeypatch, shuffled):
    rows = long_rows().unique(["time", "stream"], keep="first", maintain_order=True)
    (rows.sample(fraction=1, shuffle=True, seed=0) if shuffled else rows).write_parquet("t.parquet")
    whole = command(f"scan t.parquet {PLAIN}")
    monkeypatch.setattr(files, "PIECE_CELLS", 500)
    assert command(f"scan t.parquet {PLAIN}").out == whole.out and len(whole.rows) > 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", ["hdddm --batch-size 25 --set gamma=4", "sliding-window --set estimator=ks --set threshold=7"]
)
def test_a_multivariate_detector_takes_a_stream_per_key(command, options):
    long_rows().write_csv("t.csv")
    alarms = command(f"scan t.csv --format csv --detector {options}").rows.filter(
        pl.col("detector") != "missing"
    )
    for name, change in (("fast", 600), ("slow", 350), ("late", 380)):
        assert alarms.filter(stream=name)["index"].is_between(change, change + 50).any()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("scan absent.csv", "absent.csv: No such file"),
        ("scan absent/", "absent: No such file"),
        ("scan t.csv --detector ddm", "t.csv: stream 'x', row 1 holds 2"),
        ("scan t.csv --detector nope", "'page-hinkley'"),
        ("scan t.csv --detector adwin --set delta=7", "delta=7"),
        ("scan t.csv --detector adwin --set speed=7", "has delta, clock"),
        ("scan t.csv --set threshold=7", "calibration would replace"),
        ("scan t.csv --value y", "--value 'y' is not a column"),
        ("scan t.csv t.csv", "2 files are named 't'"),
        ("scan t.csv --min-change 10", "10% or 0.1"),
        ("scan t.csv --run-length soon", "a duration is written like"),
        ("scan t.csv --reference 4w", "needs rows with dates"),
        ("scan t.csv --report t.csv", "overwrite"),
        ("scan t.csv --state t.csv", "not a checkpoint"),
    ],
)
def test_bad_input_is_one_line_and_status_2(command, line, words):
    Path("t.csv").write_text("x\n1\n2\n")
    outcome = command(line)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1) and words in outcome.err


def test_names_stay_text(command):
    names = ["=1+1", "\x1b[31mred", "[bold]x", "^.*$"]
    pl.DataFrame(dict.fromkeys(names, STEP)).write_csv("t.csv")
    table, sheet = command("scan t.csv --detector page-hinkley").out, command(f"scan t.csv {PLAIN}").rows
    assert "\x1b" not in table and "\\x1b[31mred" in table and "[bold]x" in table
    assert set(sheet["stream"]) == {"'=1+1", "\\x1b[31mred", "[bold]x", "^.*$"}


def test_the_demo_finds_what_it_planted(command):
    out = command("demo --streams 24 --run-length 2000 --seed 3").out
    assert (
        "an outage stopped 2 streams, and 2 alarmed" in out
        and "1 drifted over three days, and 1 alarmed" in out
    )
    assert "mostly where plan=paid" in out


@pytest.mark.slow
def test_real_series_give_rivers_alarms(command, data_folder):
    paths = sorted((data_folder / "nab").glob("*.csv"))
    alarms = command(f"scan {PLAIN}", *paths).rows
    for path in paths:
        values = pl.read_csv(path, schema_overrides={"value": pl.Float64})["value"].to_numpy()[:, None]
        assert alarms.filter(stream=path.stem)["index"].to_list() == steps_of(
            by_river(drift.PageHinkley, values)[0]
        )


@pytest.mark.slow
def test_the_default_finds_the_plain_changes_in_real_series(command, data_folder):
    levels = command("scan --format csv", *(data_folder / "nab").glob("*.csv")).rows
    assert levels.filter(stream="ec2_cpu_utilization_c6585a").is_empty()
    plain = {
        "rds_cpu_utilization_cc0c53": 3080,
        "rds_cpu_utilization_e47b3b": 2585,
        "ec2_cpu_utilization_ac20cd": 3575,
        "grok_asg_anomaly": 3753,
    }
    for name, change in plain.items():
        assert (
            levels.filter(pl.col("change").str.starts_with("level"), stream=name)["index"]
            .is_between(change, change + 150)
            .any()
        )


@pytest.mark.slow
@pytest.mark.parametrize("detector", ["hdddm", "sliding-window"])
@pytest.mark.parametrize("table", ["elec2", "weather"])
def test_multivariate_detectors_run_on_real_tables(command, data_folder, detector, table):
    outcome = command(f"scan --format csv --detector {detector}", data_folder / "tables" / f"{table}.csv")
    assert outcome.status == 0 and set(outcome.rows["stream"]) == {table}
    assert (outcome.rows["index"] < 9000).any() and (outcome.rows["index"] > 9000).any()


def cyclic_fleet():
    hours = np.arange(1200)
    mean = np.outer(100 + 80 * np.sin(2 * np.pi * hours / 24), np.ones(6)) * np.where(
        hours[:, None] >= 900, [[0.5] * 5 + [1]], 1
    )
    frame = pl.DataFrame(np.random.default_rng(0).poisson(mean), list("abcdef"))
    frame.with_columns(time=np.datetime64("2026-01-05", "us") + hours * np.timedelta64(1, "h")).write_csv(
        "t.csv"
    )


@pytest.mark.slow
def test_changes_and_incidents_can_be_shown(command, monkeypatch):
    cyclic_fleet()
    scan = "scan t.csv --reference 4w --false-alarms 1/year --min-change 10% --cycles 1d --timezone UTC"
    changes = command(f"{scan} --show changes --format csv").rows
    assert sorted(changes["stream", "change", "outcome"].rows()) == [
        (name, "level down", "lasting") for name in "abcde"
    ]
    incident = json.loads(command(f"{scan} --show incidents --format jsonl").out)
    assert (incident["streams"], len(incident["examples"])) == (5, 3) and set(changes["incident"]) == {
        incident["incident"]
    }
    assert command(scan).out.startswith("stream ")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert command(scan).out.splitlines()[1].split()[2:6] == ["lasting", "5", "level", "down"]


def test_a_state_knows_a_duration_in_other_words(command):
    cyclic_fleet()
    assert command("scan t.csv --state s --reference 4w --run-length 90d --cycles 1d,1w").status == 0
    assert command("scan t.csv --state s --reference 28d --run-length 2160h --cycles 7d,24h").status == 0
    for option in (
        "--reference 3w",
        "--cycles none",
        "--min-change 5%",
        "--false-alarms 1/day",
        "--timezone UTC",
    ):
        assert "contradicts" in command(f"scan t.csv --state s {option}").err


def test_a_column_that_only_rises_is_found_by_the_counter_that_the_note_suggests(command):
    random = np.random.default_rng(0)
    disk = np.cumsum(random.uniform(5, 6, 600) * np.where(np.arange(600) < 400, 1, 10))
    pl.DataFrame({"disk": disk, "load": random.normal(size=600)}).write_csv("t.csv")
    assert "--counter COLUMN" in command("scan t.csv").err
    found = command("scan t.csv --counter disk --run-length 1000000 --show changes --format csv").rows
    assert found["stream", "change", "began"].rows() == [("disk", "level up", 400)]


def test_pods_that_are_renamed_get_a_note_that_names_the_key(command):
    hours, service = np.divmod(np.arange(2 * 30 * 24), 2)
    rows = {
        "time": 1_767_571_200 + 3600 * hours,
        "service": [f"s{each}" for each in service],
        "pod": [f"p{each}" for each in 2 * (hours // 72) + service],
        "latency": np.random.default_rng(0).normal(20, 1, len(hours)) * np.where(hours < 500, 1, 2),
    }
    pl.DataFrame(rows).write_csv("t.csv")
    assert "leave it out (--exclude pod)" in command("scan t.csv --stream service --stream pod").err
    assert set(command("scan t.csv --exclude pod --format csv").rows["stream"]) == {"s0", "s1"}


def test_direction_and_a_file_of_ignored_days(command):
    hours = np.arange(600)
    values = np.random.default_rng(0).normal(size=(600, 2)) - 30 * np.isin(hours // 24, [15, 20])[:, None]
    pl.DataFrame(values, ["errors", "orders"]).with_columns(time=1_767_571_200 + 3600 * hours).write_csv(
        "t.csv"
    )
    Path("days").write_text("# maintenance\n2026-01-20\n")
    found = command(
        "scan t.csv --run-length 1000000 --direction err*=up --ignore days --show changes --format csv"
    )
    assert found.rows["stream", "began"].rows() == [("orders", 480)]
    Path("days").write_text("soon\n")
    assert "'soon'" in command("scan t.csv --ignore days").err
