"""What a watcher meets in its first month."""

import contextlib
import datetime
import json
import shutil
import signal
import subprocess
import sys
import threading
import time
import urllib.parse
from pathlib import Path

import httpx
import numpy as np
import polars as pl
import pytest

import jaxdrift as jd
from jaxdrift.services import Alertmanager, Prometheus
from jaxdrift.services import alertmanager as paging
from tests.report.pages import text_of
from tests.services.servers import (
    INSTALLED,
    Daemon,
    alertmanager,
    eventually,
    free_port,
    get,
    prometheus,
    stand_in,
)
from tests.services.test_clients import SECRET, matrix, read, waits  # noqa: F401

needs_servers = pytest.mark.skipif(not INSTALLED, reason="prometheus and alertmanager are not installed")
JOIN = "load * on (host) group_left build"


def moment(seconds):
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC)


@needs_servers
@pytest.mark.slow
def test_steps_on_which_a_join_is_many_to_many_are_skipped(tmp_path, command):
    times = (time.time() // 60 - 400 + np.arange(390)).astype(int) * 60
    series = {
        'build{host="a",version="1"}': [1] * 103 + [None] * 287,
        'build{host="a",version="2"}': [None] * 100 + [1] * 290,
        'load{host="a"}': [1.7e308 if at == 200 else at % 5 for at in range(390)],
    }
    with prometheus(tmp_path, series, times, "--query.lookback-delta=30s") as server:
        with Prometheus(server.url, JOIN) as source:
            pages = list(source.pages(moment(times[0]), moment(times[-1])))
        rows = pl.concat(page.frame for page in pages).drop_nans()
        assert rows["time"].dt.epoch("s").to_list() == np.delete(times, [100, 101, 102, 200]).tolist()
        assert source.skipped == 4 and sum(len(page.warnings) for page in pages) == 2
        outcome = command("scan --since 395m --prometheus", server.url, "--query", JOIN)
        assert (
            outcome.status == 0
            and "duplicate series" in outcome.err
            and "4 step(s) were skipped" in outcome.err
        )
        with Prometheus(server.url, JOIN) as source, pytest.raises(ValueError, match="duplicate series"):
            list(source.pages(moment(times[100]), moment(times[102])))


@pytest.mark.skipif(not shutil.which("victoria-metrics"), reason="victoria-metrics is not installed")
def test_a_range_that_is_too_much_for_victoria_metrics_is_split(tmp_path):
    limit = "-search.maxPointsPerTimeseries=100"
    times = (time.time() // 60 - 400 + np.arange(300)).astype(int) * 60
    with Daemon(
        "victoria-metrics", f"-storageDataPath={tmp_path}", limit, listen="-httpListenAddr"
    ) as server:
        lines = "".join(f"load {at} {1000 * second}\n" for at, second in enumerate(times))
        httpx.post(f"{server.url}/api/v1/import/prometheus", content=lines, trust_env=False)
        get(f"{server.url}/internal/force_flush")
        with Prometheus(server.url, "load") as source:
            rows = pl.concat(page.frame for page in source.pages(moment(times[0]), moment(times[-1])))
    assert rows["value"].to_list() == list(range(300))


def test_too_many_samples_for_victoria_metrics_split_the_range():
    """The real server counts whole blocks of samples, and a test's samples are all in one."""
    error = f"error when executing query={'x' * 400}: cannot select more than -search.maxSamplesPerQuery=100 samples"

    def answer(body):
        small = len(matrix(body)[1]["data"]["result"][0]["values"]) <= 100
        return matrix(body) if small else (422, {"status": "error", "errorType": "422", "error": error})

    with stand_in(answer) as (url, _):
        assert sum(len(page.frame) for page in read(url, 999)) == 1000


@pytest.mark.usefixtures("waits")
def test_a_reply_marked_partial_is_asked_for_again():
    partial = [True]
    with stand_in(lambda body: matrix(body, isPartial=bool(partial and partial.pop()))) as (url, requests):
        assert read(url)[0].warnings == [] and len(requests) == 2
    with stand_in(lambda body: matrix(body, isPartial=True)) as (url, _):
        assert read(url)[0].warnings == ["some of its storage did not answer"]


def test_a_header_comes_from_the_environment_and_goes_nowhere_else(command, monkeypatch):
    monkeypatch.setenv("TENANT", SECRET)
    line = "scan --query up --since 10m --detector page-hinkley --prometheus"
    header = "--http-header", "X-Scope-OrgID=$TENANT"
    with stand_in(lambda body: matrix(body, warnings=[f"PromQL {SECRET}"])) as (url, requests):
        outcomes = [command(line, url, *header, "--state", "s", "--report", "r.html")]
    with stand_in(lambda body: (401, f"no org id {SECRET}")) as (url, _):
        outcomes += [command(line, url, *header), command(line, url, "--http-header", f"X Y={SECRET}")]
    assert requests[0][0]["X-Scope-OrgID"] == SECRET and [each.status for each in outcomes] == [0, 2, 2]
    assert "no org id" in outcomes[1].err
    assert SECRET not in str(outcomes) + text_of("r.html") + Path("s").read_text("latin-1")


def outage():
    """A monitor with an open incident, and the rows that end it."""
    values, monitor = (
        np.random.default_rng(0).normal(size=(400, 1)),
        jd.Monitor(reference=200, run_length=1e6),
    )
    values[300:320] += 30
    monitor.update(values[:310])
    return monitor, values[310:]


def firing(server):
    return [alert["labels"] for alert in get(f"{server.url}/api/v2/alerts").json()]


@needs_servers
def test_two_sources_keep_their_own_alerts_and_each_server_gets_them(tmp_path):
    with contextlib.ExitStack() as stack:
        webhook, _ = stack.enter_context(stand_in())
        (tmp_path / "b").mkdir()
        pagers = [stack.enter_context(alertmanager(folder, webhook)) for folder in (tmp_path, tmp_path / "b")]
        urls = [f"http://127.0.0.1:{free_port()}", *(pager.url for pager in pagers)]
        for query in ("errors", "latency"):
            monitor, rest = outage()
            sender = stack.enter_context(Alertmanager(urls, monitor, source=query))
            assert (
                sender.review() and sender.send() and list(sender.unreached) == urls[:1] and not sender.owed
            )
        assert [sorted(labels["source"] for labels in firing(pager)) for pager in pagers] == [
            ["errors", "latency"]
        ] * 2
        monitor.update(rest)
        assert sender.review() and sender.send()
        assert [[labels["source"] for labels in firing(pager)] for pager in pagers] == [["errors"]] * 2


@needs_servers
@pytest.mark.slow
def test_an_alert_resolves_though_our_clock_is_ahead(tmp_path, monkeypatch):
    now = time.time
    with stand_in() as (webhook, _), alertmanager(tmp_path, webhook) as pager:
        monkeypatch.setattr(time, "time", lambda: now() + 3)
        monkeypatch.setattr(paging, "REPEAT_EVERY", 0.2)
        monitor, rest = outage()
        with Alertmanager(pager.url, monitor) as sender:
            assert sender.review() and sender.send()
            monitor.update(rest)
            assert sender.review() and sender.send() and firing(pager)
            eventually(lambda: not sender.send() and not firing(pager), 10)


@pytest.mark.parametrize("skew", [-60, 60])
def test_a_resolve_is_repeated_for_five_minutes_and_an_old_alert_keeps_its_labels(monkeypatch, skew):
    clock = [time.time() + skew]
    monkeypatch.setattr(time, "time", lambda: clock[0])
    monitor, rest = outage()
    with stand_in() as (url, requests):
        with Alertmanager(url, monitor) as sender:
            assert sender.review() and sender.send()
        with Alertmanager(url, monitor, source="errors") as sender:
            monitor.update(rest)
            sender.review()
            for _ in range(20):
                sender.send()
                clock[0] += 30
    fired, *resolves = (json.loads(body)[0] for _, body in requests)
    assert len(resolves) == 12 and len({alert["endsAt"] for alert in resolves}) == 1
    assert all(alert["labels"] == fired["labels"] for alert in resolves)


@contextlib.contextmanager
def watching(url, folder, *more):
    line = (
        f"-m jaxdrift watch --prometheus {url} --query up --step 0.1s --since 40s --lag 0.2s --reference 200"
    )
    arguments = [sys.executable, *line.split(), "--run-length", "1000000", "--state", folder / "state", *more]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_a_watcher_outlives_every_fault_and_pages_once(tmp_path):
    troubles, bad_steps, change, port = [], [0, 0], [np.inf], free_port()

    def answer(body):
        form = {name: value[0] for name, value in urllib.parse.parse_qs(body).items()}
        if troubles:
            return troubles.pop()
        if float(form["start"]) < bad_steps[1] and float(form["end"]) >= bad_steps[0]:
            return 422, {"status": "error", "errorType": "execution", "error": "many-to-many matching"}
        steps = np.arange(round(10 * float(form["start"])), round(10 * float(form["end"])) + 1)
        values = [
            [at / 10, str(np.random.default_rng(at).normal() + 30 * (at / 10 > change[0]))]
            for at in steps.tolist()
        ]
        return 200, {
            "status": "success",
            "data": {"resultType": "matrix", "result": [{"metric": {}, "values": values}]},
        }

    def metrics():
        return getattr(get(f"http://127.0.0.1:{port}/metrics"), "text", "")

    with contextlib.ExitStack() as stack:
        url, _ = stack.enter_context(stand_in(answer))
        pager, pages = stack.enter_context(stand_in())
        pagers = "--alertmanager", f"http://127.0.0.1:{free_port()}", "--alertmanager", pager
        watch = stack.enter_context(watching(url, tmp_path, "--metrics-port", str(port), *pagers))
        eventually(lambda: 'jaxdrift_streams{status="watching"} 1' in metrics())
        change[0] = time.time() + 2
        bad_steps[:] = round(time.time()) + 4.05, round(time.time()) + 4.55
        cut = 200, b'{"status": "succ', ("Content-Length", "999")
        for trouble in (
            404,
            401,
            400,
            302,
            413,
            422,
            500,
            (200, b"<html>"),
            cut,
            (200, {"status": "success"}),
        ):
            troubles.append((trouble, {"error": "from a proxy"}) if isinstance(trouble, int) else trouble)
            eventually(lambda: not troubles)
            time.sleep(0.8)
        eventually(lambda: "jaxdrift_skipped_steps_total 5" in metrics() and pages)
        watch.send_signal(signal.SIGTERM)
        out, err = watch.communicate()
    assert (
        watch.returncode == 0 and "many-to-many" in err and "the other Alertmanagers have the alerts" in err
    )
    assert [json.loads(line)["detector"] for line in out.splitlines()] == ["sudden", "level-spread"]
    assert len({str(alert["labels"]) for _, body in pages for alert in json.loads(body)}) == 1
    assert jd.Monitor.load(tmp_path / "state").status()["repeated"].to_list() == [0]


@pytest.mark.slow
def test_ctrl_c_is_heard_while_the_server_hangs(tmp_path):
    released = threading.Event()

    def answer(body):
        return matrix(body) if len(requests) < 3 else released.wait() and (503, {})

    with stand_in(answer) as (url, requests), watching(url, tmp_path) as watch:
        try:
            eventually(lambda: len(requests) >= 3)
            watch.send_signal(signal.SIGINT)
            assert watch.wait(30) == 0
        finally:
            released.set()
    assert jd.Monitor.load(tmp_path / "state").status()["rows"][0] > 300
