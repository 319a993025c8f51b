"""Against stand-ins, for failures that the real servers cannot be made to show."""

import datetime
import json
import shutil
import ssl
import subprocess
import time
import urllib.parse
from pathlib import Path

import numpy as np
import pytest

import jaxdrift as jd
from jaxdrift.services import Alertmanager, Prometheus
from tests.report.pages import text_of
from tests.services.servers import stand_in

START = datetime.datetime(2026, 1, 1, tzinfo=datetime.UTC)
SECRET = "s3cr3t-value"


def matrix(body, **more):
    form = {name: value[0] for name, value in urllib.parse.parse_qs(body).items()}
    values = [
        [at, "1"]
        for at in np.arange(float(form["start"]), float(form["end"]) + 1, float(form["step"])).tolist()
    ]
    return 200, {
        "status": "success",
        "data": {"resultType": "matrix", "result": [{"metric": {}, "values": values}]},
        **more,
    }


def read(url, minutes=9, **options):
    with Prometheus(url, "up", **options) as server:
        return list(server.pages(START, START + datetime.timedelta(minutes=minutes)))


@pytest.fixture
def waits(monkeypatch):
    monkeypatch.setattr(time, "sleep", (asked := []).append)
    return asked


def test_a_busy_server_is_tried_again_after_longer_waits(waits):
    troubles = [(503, {}), (429, {}, ("Retry-After", "7")), (503, {})]
    with stand_in(lambda body: troubles.pop(0) if troubles else matrix(body)) as (url, _):
        assert len(read(url)[0].frame) == 10 and waits == [0.5, 7, 2]
    with pytest.raises(ConnectionError, match="does not answer"):
        read(url, attempts=2)


def test_a_query_that_times_out_is_split(waits):
    def answer(body):
        return (
            matrix(body)
            if len(matrix(body)[1]["data"]["result"][0]["values"]) < 100
            else (503, {"errorType": "timeout"})
        )

    with stand_in(answer) as (url, _):
        assert sum(len(page.frame) for page in read(url, 999)) == 1000


def test_a_partial_reply_is_asked_for_again_and_then_reported(waits):
    with stand_in(lambda body: matrix(body, warnings=["a store is down"])) as (url, requests):
        assert read(url)[0].warnings == ["a store is down"] and len(requests) == 3


def test_a_secret_reaches_its_server_and_nothing_else(command, monkeypatch):
    Path("token").write_text(SECRET + "\n")
    monkeypatch.setenv("JAXDRIFT_PROMETHEUS_TOKEN_FILE", "token")
    line = "scan --query up --since 10m --detector page-hinkley --state s --report r.html --prometheus"
    with (
        stand_in() as (other, strays),
        stand_in(lambda body: matrix(body, warnings=[f"PromQL {SECRET}"])) as (url, requests),
    ):
        monkeypatch.setenv("http_proxy", other)
        outcomes = [
            command(line, url, "--alertmanager", other),
            command(line, url.replace("//", f"//me:{SECRET}@")),
        ]
        for answer in ((302, {}, ("Location", other)), (400, {"error": f"bad header {SECRET}"})):
            with stand_in(lambda body, answer=answer: answer) as (refusing, _):
                outcomes.append(command(line.replace("--state s ", ""), refusing))
    assert [outcome.status for outcome in outcomes] == [0, 2, 2, 2] and not strays
    assert requests[0][0]["Authorization"] == f"Bearer {SECRET}"
    assert SECRET not in str(outcomes) + text_of("r.html") + Path("s").read_text("latin-1")


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_a_certificate_is_checked(tmp_path, monkeypatch):
    key, certificate, context = (
        tmp_path / "key",
        tmp_path / "certificate",
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
    )
    make = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*make.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context.load_cert_chain(certificate, key)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with stand_in(matrix, context) as (url, _):
        with pytest.raises(ValueError, match="not trusted"):
            read(url)
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        assert len(read(url)[0].frame) == 10


def test_history_is_not_paged_and_what_is_owed_outlives_a_restart(tmp_path):
    noise, monitor, up = np.random.default_rng(0).normal(size=(2000, 8)), jd.Monitor(run_length=1e6), []
    noise[1100:, 0] += 9
    noise[1600:1650, 1:] += 9
    with stand_in(lambda body: (200, {}) if up else (503, {})) as (url, requests):
        with Alertmanager(url, monitor, labels={"team": "web"}) as sender:
            monitor.update(noise[:1500])
            assert sender.review() and not sender.send() and not requests
            monitor.update(noise[1500:1640])
            assert sender.review()
            with pytest.raises(ConnectionError):
                sender.send()
        monitor.save(tmp_path / "s")
        monitor, _ = jd.Monitor.load(tmp_path / "s"), up.append(True)
        with Alertmanager(url, monitor) as sender:
            assert sender.owed == 1 and sender.send() and not sender.send()
            monitor.update(noise[1640:])
            assert sender.review() and sender.send() and not sender.review() and not sender.send()
    (fired,), (resolved,) = (json.loads(body) for _, body in requests[1:])
    now = datetime.datetime.now(datetime.UTC).isoformat()
    assert fired["labels"] == resolved["labels"] and fired["labels"]["team"] == "web"
    assert fired["startsAt"] == resolved["startsAt"] < resolved["endsAt"] < now < fired["endsAt"]
    assert (
        fired["annotations"]["summary"] == "7 streams: level up"
        and "from 1600" in fired["annotations"]["description"]
    )


def test_a_model_log_pages_from_its_second_run(command):
    from tests.models.logs import log_of

    log = log_of(["labels"], volume=(50, 100))
    with stand_in() as (url, requests):
        for rows in (log[: len(log) * 3 // 4], log):
            rows.write_csv("log.csv")
            assert (
                command(
                    "models log.csv --prediction guess --label truth --state s --alertmanager", url
                ).status
                == 0
            )
    ((alert,),) = (json.loads(body) for _, body in requests)
    assert (
        alert["annotations"]["summary"].startswith("[error]: error 2")
        and "worse" in alert["annotations"]["description"]
    )


def test_an_alert_has_the_kind_of_its_incident():
    values, monitor = np.random.default_rng(0).normal(size=(1300, 1)), jd.Monitor(run_length=1e6)
    values[1200:] += 2
    values[1250:] += 30
    with stand_in() as (url, requests), Alertmanager(url, monitor) as sender:
        for rows in np.split(values, [1240]):
            monitor.update(rows)
            assert sender.review() and sender.send()
    (drift,), later = (json.loads(body) for _, body in requests)
    assert drift["labels"]["kind"] == "drift"
    assert sorted(alert["labels"]["kind"] for alert in later) == ["drift", "sudden"]
