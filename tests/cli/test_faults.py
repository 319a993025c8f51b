"""Inputs on which a command could lose drift, invent it, or report the wrong status."""

import errno
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import jaxdrift as jd

PLAIN = "--detector page-hinkley"


@pytest.mark.slow
def test_a_strict_level_gets_enough_permutations_or_a_refusal(command):
    noise = np.random.default_rng(0).normal(size=(120, 3))
    noise[60:, 0] += 50
    np.save("a", noise[:60]), np.save("b", noise[60:]), np.save("both", noise)
    assert command("compare a.npy b.npy --level 0.001 --format csv").rows["changed"].sum() == 1
    for line, needed in (("compare a.npy b.npy", 1999), ("locate both.npy --estimator mmd", 999)):
        assert command(f"{line} --level 0.001 --fail-on-drift").status == 1
        outcome = command(f"{line} --level 0.001 --permutations 500")
        assert outcome.status == 2 and f"--permutations {needed}" in outcome.err


@pytest.mark.parametrize("key", [{}, {"host": "h"}])
def test_a_restart_on_alternating_lines_is_an_unbroken_run(command, key):
    lines = [
        json.dumps(key | {name: level + 9 * (row > 150) * (name == "b")}) + "\n"
        for row in range(200)
        for name, level in (("a", 0), ("b", 500))
    ]
    found = []
    for part in (lines, lines[:201], lines[201:]):
        Path("t").write_text("".join(part))
        found.append(command(f"watch {PLAIN} {'--state s' * (part is not lines)} < t").alarms)
    assert found[0] == found[1] + found[2] and len(found[0]) == 1


def test_a_column_that_a_checkpoint_watches_keeps_its_role(command):
    monitor = jd.Monitor(jd.PageHinkley(), None)
    monitor.update(np.zeros((1, 2)), stream=["order_id", "sent_total"], time=[0])
    monitor.save("s")
    Path("t").write_text("time,order_id,sent_total\n" + "".join(f"{t},{t},{t * t}\n" for t in range(1, 99)))
    outcome = command("scan t --state s --format jsonl")
    assert {alarm["stream"] for alarm in outcome.alarms} == {
        "order_id",
        "sent_total",
    } and "as a rate" not in outcome.err


@pytest.mark.parametrize(
    "error", [KeyError("x"), EOFError(), MemoryError(), OSError(errno.EIO, "Input/output error")]
)
def test_an_unexpected_failure_is_status_3(command, monkeypatch, error):
    def fail(*arguments, **options):
        raise error

    Path("t").write_text("x\n1\n2\n")
    monkeypatch.setattr(jd.Monitor, "update", fail)
    assert command("scan t --fail-on-drift").status == 3


def test_a_read_error_saves_the_state_and_fails(command, monkeypatch):
    def read(source, size, pieces=iter([b"x\n1\n0\n1\n3"]), real=os.read):  # noqa: B008
        if threading.current_thread() is threading.main_thread():
            return real(source, size)
        for piece in pieces:
            return piece
        raise OSError(errno.EIO, "Input/output error")

    Path("t").touch()
    monkeypatch.setattr(os, "read", read)
    outcome = command("watch --state s < t")
    assert outcome.status == 3 and "standard input: Input/output error" in outcome.err
    assert jd.Monitor.load("s").status()["rows"].to_list() == [3]


def test_only_a_states_own_temporary_files_are_removed(command):
    for name in ("t", ".f.state.77.partial", ".f.state.1.77.partial"):
        Path(name).write_text("x\n1\n2\n")
    command("scan t --state f.state")
    assert [path.name for path in Path().glob(".*")] == [".f.state.1.77.partial"]


def test_a_key_on_each_line_costs_only_its_cell(command):
    Path("t").write_text("".join(f'{{"key {n}": 1}}\n' for n in range(3000)))
    assert "3,000 streams" in command(f"scan t {PLAIN} --state s").out
    assert jd.Monitor.load("s").status()["rows"].sum() == 3000


@pytest.mark.slow
def test_watch_keeps_reading_while_it_calibrates(command, monkeypatch):
    written, update, outcomes = threading.Event(), jd.Monitor.update, []
    busy = threading.Event()

    def slow_update(self, *arguments, **options):
        if not busy.is_set():
            busy.set()
            outcomes.append(written.wait(20))
        return update(self, *arguments, **options)

    def write():
        with open("pipe", "w") as pipe:
            pipe.write("x\n" + "0\n" * 100), pipe.flush(), busy.wait(20)
            pipe.writelines([" " * 9999 + "5\n"] * 4000)
        written.set()

    os.mkfifo("pipe")
    monkeypatch.setattr(jd.Monitor, "update", slow_update)
    threading.Thread(target=write, daemon=True).start()
    assert [alarm["index"] for alarm in command(f"watch {PLAIN} < pipe").alarms] == [110] and outcomes == [
        True
    ]


def test_a_stray_byte_leaves_the_rest_utf_8(command):
    rows = [b"%d,ok\n" % (5 * (row >= 100)) for row in range(200)]
    rows[50] = b"0,caf\xe9\n"
    Path("t").write_bytes("größe,remark\n".encode() + b"".join(rows))
    outcome = command(f"scan t {PLAIN} --format jsonl")
    assert outcome.alarms[0]["stream"] == "größe" and "line 52" in outcome.err


@pytest.mark.slow
def test_a_name_is_printed_with_no_locale(tmp_path):
    (tmp_path / "t").write_text("模型\n" + "0\n" * 100 + "5\n" * 100, "utf-8")
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    line = [sys.executable, "-m", "jaxdrift", "scan", tmp_path / "t", *PLAIN.split()]
    assert "模型" in subprocess.run(line, env=environment, capture_output=True, check=True).stdout.decode()
