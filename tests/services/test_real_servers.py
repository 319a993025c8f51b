import contextlib
import datetime
import json
import signal
import subprocess
import sys
import time

import numpy as np
import polars as pl
import pytest

import jaxdrift as jd
from jaxdrift.services import Prometheus
from tests.services.servers import INSTALLED, alertmanager, eventually, free_port, get, prometheus, stand_in

pytestmark = pytest.mark.skipif(not INSTALLED, reason="prometheus and alertmanager are not installed")
HOSTILE = 'say "hi"\n<b>{{ .x }}</b>\\'


@pytest.fixture(scope="module")
def nine_days(tmp_path_factory):
    """A server that takes at most 20,000 samples in a query, and its rows."""
    times = (time.time() // 60 - 10 - np.arange(9 * 1440)[::-1]).astype(int) * 60
    values = np.random.default_rng(0).normal(50, 2, (3, len(times))).round(3)
    values[1, 10_000:] += 8
    values[0, [4000, 4001]] = np.nan, np.inf
    series = {
        f'load{{host={json.dumps(host)},job="web"}}': each
        for host, each in zip(["a", HOSTILE, "c"], values, strict=True)
    }
    texts = {
        name: [str(value).replace("inf", "+Inf").replace("nan", "NaN") for value in each]
        for name, each in series.items()
    }
    with prometheus(
        tmp_path_factory.mktemp("nine"),
        texts,
        times,
        "--query.max-samples=20000",
        "--query.lookback-delta=30s",
    ) as server:
        yield server.url, pl.DataFrame({"time": times, **series})


def test_a_range_comes_back_whole_with_both_its_ends(nine_days):
    url, rows = nine_days
    start, end = (datetime.datetime.fromtimestamp(rows["time"][at], datetime.UTC) for at in (0, -1))
    with Prometheus(url, "load") as server:
        found = pl.concat(page.frame for page in server.pages(start, end))
    for name in rows.columns[1:]:
        assert found.filter(stream=name)["time"].dt.epoch("s").equals(rows["time"])
        np.testing.assert_array_equal(found.filter(stream=name)["value"], rows[name])
    with Prometheus(
        url, 'load{host="c"}'
    ) as server:  # one series, so that the limit on points is the one met
        assert sum(len(page.frame) for page in server.pages(start - datetime.timedelta(days=20), end)) == len(
            rows
        )


@pytest.mark.slow
def test_the_server_and_a_file_give_the_same_alarms(nine_days, command):
    url, rows = nine_days
    rows.write_parquet("t.parquet")
    found = command(
        "scan --query load --since 10d --false-alarms 1/year --format jsonl --prometheus", url
    ).alarms
    assert found == command("scan t.parquet --false-alarms 1/year --format jsonl").alarms
    assert [(alarm["stream"], alarm["change"]) for alarm in found] == [(rows.columns[2], "level up")]


def test_a_bad_query_is_final_and_a_short_history_is_said(nine_days, command):
    outcome = command("scan --query load{ --prometheus", nine_days[0])
    assert outcome.status == 2 and "parse error" in outcome.err
    assert (
        "by default keeps 15 days"
        in command("scan --query load --step 1h --since 4w --reference 3w --prometheus", nine_days[0]).err
    )


@pytest.mark.slow
def test_an_incident_pages_once_and_resolves_through_crashes_and_outages(tmp_path):
    # The samples run on into the future, and `watch` meets them as the clock does. Five come each second.
    change, times = time.time() + 60, np.round(time.time()) + np.arange(-1000, 3000) / 5
    values = np.random.default_rng(0).normal(size=(60, len(times))) + 30 * (
        (times >= change) & (times < change + 18)
    )
    values[50:] = np.random.default_rng(1).normal(size=(10, len(times)))
    series = {f"load{{host={json.dumps(HOSTILE + str(number))}}}": each for number, each in enumerate(values)}
    port, printed = free_port(), []
    with contextlib.ExitStack() as stack:
        webhook, notifications = stack.enter_context(stand_in())
        source, pager = (
            stack.enter_context(prometheus(tmp_path, series, times)),
            stack.enter_context(alertmanager(tmp_path, webhook)),
        )
        line = f"-m jaxdrift watch --prometheus {source.url} --alertmanager {pager.url} --query load"
        line += " --step 0.2s --since 3m --lag 1s --reference 500 --false-alarms 1/week"
        line += f" --state {tmp_path}/state --metrics-port {port}"

        def start():
            process = stack.enter_context(
                subprocess.Popen([sys.executable, *line.split()], stdout=subprocess.PIPE, text=True)
            )
            stack.callback(process.kill)
            eventually(
                lambda: 'jaxdrift_streams{status="learning"} 0' in metrics() and "last_poll" in metrics()
            )
            return process

        def metrics():
            return getattr(get(f"http://127.0.0.1:{port}/metrics"), "text", "")

        def crash(process):
            process.kill()
            printed.extend(process.communicate()[0].splitlines())

        def statuses():
            return [json.loads(body)["status"] for _, body in notifications]

        watch = start()
        pager.stop()
        eventually(lambda: "jaxdrift_alerts_owed 1" in metrics())
        subprocess.run(["promtool", "check", "metrics"], input=metrics(), text=True, check=True)
        source.stop(), crash(watch), pager.start()
        watch = stack.enter_context(
            subprocess.Popen([sys.executable, *line.split()], stdout=subprocess.PIPE, text=True)
        )
        stack.callback(watch.kill)
        eventually(statuses)
        crash(watch), pager.stop(), pager.start(), source.start()
        watch = start()
        eventually(lambda: "resolved" in statuses())
        watch.send_signal(signal.SIGTERM)
        printed.extend(watch.communicate()[0].splitlines())

    assert statuses() == ["firing", "resolved"] and watch.returncode == 0
    last = json.loads(notifications[-1][1])["alerts"][0]["annotations"]
    assert last["source"] == "load" and last["summary"].endswith(", in load")
    assert last["streams"] == "50" and json.dumps(HOSTILE)[:-1] in last["description"]
    alarms = {(alarm["stream"], alarm["index"]): alarm for alarm in map(json.loads, printed)}
    for detector in ("sudden", "level-spread"):
        risen = [
            alarm
            for alarm in alarms.values()
            if (alarm["change"], alarm["detector"]) == ("level up", detector)
        ]
        assert sorted(alarm["stream"] for alarm in risen) == sorted(list(series)[:50])
    status = jd.Monitor.load(tmp_path / "state").status()
    assert status["repeated"].sum() == 0 and status["rows"].n_unique() == 1
