import json
import random
import signal
import socket
import subprocess
import sys
import time
import urllib.request

import polars as pl
import pytest
from prometheus_client.parser import text_string_to_metric_families

import jaxdrift as jd
from jaxdrift.tables.live import LineReader
from jaxdrift.tables.options import Options
from tests.monitor.fleets import long_rows

WATCH = [sys.executable, "-m", "jaxdrift", "watch", "--detector", "page-hinkley"]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def alarms_in(text):
    return {(alarm["stream"], alarm["index"]) for alarm in map(json.loads, text.splitlines())}


def expected(rows):
    return set(jd.Monitor(jd.PageHinkley(), None).update(rows).select("stream", "index").rows())


@pytest.mark.parametrize("form", ["write_csv", "write_ndjson"])
def test_bad_lines_are_counted_and_change_no_alarm(form):
    lines = getattr(long_rows(), form)().splitlines()
    lines[50:50] = [
        "{broken",
        lines[40].replace("2026", "never"),
        lines[40].replace("0.", "x").replace("1.", "x"),
        "",
    ]
    done = subprocess.run(WATCH, input="\r\n".join(lines), capture_output=True, text=True, check=True)
    assert alarms_in(done.stdout) == expected(long_rows()) != set()
    assert "line 51 is skipped" in done.stderr and "3 of them bad" in done.stderr


@pytest.mark.parametrize(
    ("lines", "features", "rows"),
    [
        (["1,2", "3,"], False, [("0", 1), ("1", 2), ("0", 3), ("1", None)]),
        (['{"a": 1}', '{"b": true}', "[1]"], False, [("a", 1), ("b", 1)]),
        (["t;v", "1.250;1", "0.5;oops, bad", "1.250;2"], False, [("t", 1.25), ("v", 2)]),
        (["a,b", "{broken", "1,2"], False, [("a", 1), ("b", 2)]),
        (["starting, please wait", '{"a": 1}'], False, [("a", 1)]),
        (["starting up", "a,b", "1,2"], False, [("a", 1), ("b", 2)]),
        (
            ["{}", '{"msg": "up"}', '{"stream": "a", "v": 1}', '{"stream": "\\ud83d", "v": 2}'],
            False,
            [("a", 1)],
        ),
        (["step;model;loss", "1;m;0,5", "2;;1"], False, [(1, "m", 0.5)]),
        (["a,b,stream", "1,2,s", "x,2,s", "3,4,t"], True, [(1, 2, "s"), (3, 4, "t")]),
    ],
)
def test_lines_read_alike_together_and_one_by_one(lines, features, rows):
    for pieces in ([lines], [[line] for line in lines]):
        reader = LineReader(Options(), features, lambda line, cause: None)
        tables = [
            reader.read(piece, lambda cells: (pl.repeat(False, len(cells), eager=True), ""))
            for piece in pieces
        ]
        assert [row for table in tables if table for row in table.frame.rows()] == rows


@pytest.mark.parametrize(
    "title", [["Report,,", ",,"], ["# a, b, c, d", "# e"], ["sep=,"], ["Keys,,Values"], ["One", "Two"]]
)
def test_a_title_above_the_header_is_reported_and_skipped(title):
    rejected = {}
    reader = LineReader(Options(stream=("host",)), False, rejected.__setitem__)
    lines = [*title, "step,host,v", "1,a,NA", "2,a,5"]
    table = reader.read(lines, lambda cells: (pl.repeat(False, len(cells), eager=True), ""))
    assert table.frame.rows() == [(1, "a", None), (2, "a", 5)] and "title" in rejected[1]


def test_a_missing_named_column_stops_it():
    with pytest.raises(ValueError, match="host"):
        LineReader(Options(stream=("host",)), False, print).read(["a,b", "1,2"], print)


@pytest.mark.parametrize(
    "times",
    [
        ["2024-01-01 00:00", "01/02/2024", "2024-01-01 00:00Z", "2024-01-02 00:00"],
        ["13/01/2024", "2024-01-01", "01/13/2024", "01/02/2024"],
        ["1700000000", "17000", "1700000000000", "1700000001"],
    ],
)
def test_a_time_unlike_the_first_is_one_bad_line(times):
    lines = ["time,v", *(f"{time},1" for time in times)]
    for pieces in ([lines], [[line] for line in lines]):
        rejected = {}
        reader = LineReader(Options(), False, rejected.__setitem__)
        for piece in pieces:
            reader.read(piece, lambda cells: (pl.repeat(False, len(cells), eager=True), ""))
        assert list(rejected) == [3, 4]


def test_a_restart_takes_new_rows_at_the_last_time_and_warns_of_old_ones(tmp_path):
    def watch(rows):
        arguments = [*WATCH, "--state", tmp_path / "s"]
        return subprocess.run(arguments, input="time,v\n" + rows, capture_output=True, text=True, check=True)

    watch("5,0\n" * 50)
    assert alarms_in(watch("5,0\n" + "5,9\n" * 40).stdout) == {("v", 56)}
    assert "warning: 'v': skipping rows" in watch("4,0\n").stderr


def test_a_replay_skips_the_rows_of_a_stream_that_had_only_one_time(tmp_path):
    rows = "time,stream,v\n" + "".join(f"{t},old,0\n" for t in range(100)) + "99,young,1\n" * 3
    for text in (rows, rows + "99,young,2\n100,young,3\n"):
        subprocess.run([*WATCH, "--state", tmp_path / "s"], input=text.encode(), check=True)
    assert dict(jd.Monitor.load(tmp_path / "s").status()["stream", "rows"].rows()) == {"old": 100, "young": 5}


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_it_alarms_promptly_serves_metrics_and_saves_on_a_signal(stop, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    name, local = 'a"}\\ b\n', urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(
        [*WATCH, "--state", tmp_path / "s", "--metrics-port", str(port)], **PIPES
    ) as process:
        process.stdin.write(
            "".join(json.dumps({"stream": name + "c", "value": x}) + "\n" for x in [0] * 100 + [5] * 20)
        )
        process.stdin.flush()
        assert alarms_in(process.stdout.readline()) == {(name + "c", 110)}
        for _ in range(100):
            with local.open(f"http://127.0.0.1:{port}/metrics") as response:
                samples = [
                    s
                    for family in text_string_to_metric_families(response.read().decode())
                    for s in family.samples
                ]
            counts = {s.labels["stream"]: s.value for s in samples if s.name == "jaxdrift_alarms_total"}
            if counts:
                break
            time.sleep(0.1)
        process.send_signal(stop)
        assert process.wait(30) == 0 and counts == {name + "c": 1}
    assert jd.Monitor.load(tmp_path / "s").status()["rows"].to_list() == [120]


@pytest.mark.slow
def test_kill_9_loses_no_alarm_and_no_checkpoint(tmp_path):
    lines, found, source = long_rows().write_csv().splitlines(keepends=True), set(), random.Random(0)
    arguments = [*WATCH, "--state", tmp_path / "s", "--save-every", "0"]
    for last in range(300, len(lines), 200):
        with subprocess.Popen(arguments, **PIPES) as process:
            process.stdin.write("".join(lines[: last - 200]) + "ready?\n")
            process.stdin.flush()
            assert "is skipped" in process.stderr.readline()
            for start in range(last - 200, last, 10):
                process.stdin.write("".join(lines[start : start + 10]))
                process.stdin.flush()
                time.sleep(source.uniform(0, 0.12))
            process.kill()
            found |= alarms_in(process.stdout.read())
        if (tmp_path / "s").exists():
            saved = jd.Monitor.load(tmp_path / "s").status()["rows"].sum()
    done = subprocess.run(arguments, input="".join(lines), capture_output=True, text=True, check=True)
    assert saved > 1000 and found | alarms_in(done.stdout) == expected(long_rows())
