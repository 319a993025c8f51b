import json
import random
import signal
import socket
import subprocess
import sys
import time
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

import jaxdrift as jd
from tests.monitor.fleets import long_rows

WATCH = [sys.executable, "-m", "jaxdrift", "watch", "--detector", "page-hinkley"]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


def alarms_in(text):
    return {(alarm["stream"], alarm["index"]) for alarm in map(json.loads, text.splitlines())}


def expected(rows):
    return set(jd.Monitor(jd.PageHinkley(), None).update(rows).select("stream", "index").rows())


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_restart_takes_new_rows_at_the_last_time_and_warns_of_old_ones(tmp_path):
    def watch(rows):
        arguments = [*WATCH, "--state", tmp_path / "s"]
        return subprocess.run(arguments, input="time,v\n" + rows, capture_output=True, text=True, check=True)

    watch("5,0\n" * 50)
    assert alarms_in(watch("5,0\n" + "5,9\n" * 40).stdout) == {("v", 56)}
    assert "warning: 'v': skipping rows" in watch("4,0\n").stderr


@pytest.mark.slow
def test_a_replay_skips_the_rows_of_a_stream_that_had_only_one_time(tmp_path):
    rows = "time,stream,v\n" + "".join(f"{t},old,0\n" for t in range(100)) + "99,young,1\n" * 3
    for text in (rows, rows + "99,young,2\n100,young,3\n"):
        subprocess.run([*WATCH, "--state", tmp_path / "s"], input=text.encode(), check=True)
    assert dict(jd.Monitor.load(tmp_path / "s").status()["stream", "rows"].rows()) == {"old": 100, "young": 5}


@pytest.mark.slow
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
