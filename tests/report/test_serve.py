import json
import subprocess
import sys

import httpx
import numpy as np
import pytest
import safetensors.numpy

import jaxdrift as jd
from jaxdrift.monitor.checkpoint import FORMAT
from tests.report.pages import HAS_BROWSER, HOSTILE, opened, served
from tests.services.servers import eventually, stand_in

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not HAS_BROWSER, reason="chromium is not installed")]
PATIENCE = 60_000  # milliseconds


def test_an_alert_links_to_its_incident_and_a_new_one_appears_while_watch_runs(tmp_path):
    from playwright.sync_api import expect

    state, random = tmp_path / "fleet.state", np.random.default_rng(0)
    with served(state) as (url, said), stand_in() as (pager, alerts):
        assert "No such file" in said and "login" not in said
        line = f"watch --reference 200 --run-length 1e8 --save-every 0 --alertmanager {pager} --link {url} --state"
        command = [sys.executable, "-m", "jaxdrift", *line.split(), state]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as watch:

            def send(steps, first, second):
                for step in steps:
                    values = random.normal([first, second, 0]).tolist()
                    print(
                        json.dumps({"time": step} | dict(zip([HOSTILE, "b", "c"], values, strict=True))),
                        file=watch.stdin,
                    )
                watch.stdin.flush()

            send(range(300), 0, 0)
            eventually(lambda: state.exists() and jd.Monitor.load(state).metadata.get("alertmanager"))
            send(range(300, 340), 30, 0)
            eventually(lambda: alerts)
            (alert,) = json.loads(alerts[0][1])
            assert alert["generatorURL"] == alert["annotations"]["link"]
            with opened(alert["generatorURL"]) as page:
                expect(page.locator("h1")).to_contain_text(f"{HOSTILE}: level up", timeout=PATIENCE)
                expect(page.locator(".js-plotly-plot")).to_have_count(1)
                page.get_by_role("searchbox").fill("watching")
                expect(page.locator("#streams tbody a")).to_have_text(["b", "c"])
                page.get_by_role("link", name="Incidents").click()
                expect(page.locator("tbody tr")).to_have_count(1)
                send(range(340, 700), 30, 0)
                send(range(700, 740), 30, -30)
                expect(page.locator("tbody tr")).to_have_count(2, timeout=PATIENCE)
            watch.stdin.close()
    assert watch.returncode == 0


def test_bad_checkpoints_give_messages_and_the_others_are_shown(tmp_path):
    from playwright.sync_api import expect

    monitor = jd.Monitor(reference=200)
    monitor.update(np.random.default_rng(0).normal(np.repeat([0, 9], 300))[:, None], stream=["load"])
    monitor.save(tmp_path / "good")
    saved = (tmp_path / "good").read_bytes()
    (tmp_path / "damaged").write_bytes(saved[:-1] + bytes([saved[-1] ^ 1]))
    safetensors.numpy.save_file({}, tmp_path / "newer", {"format": FORMAT, "version": "99"})
    before = sorted(tmp_path.iterdir())
    paths = [tmp_path / name for name in ("damaged", "missing", "newer", "good")]
    with served(*paths, "--allow-host", "drift.example") as (url, _), opened(url) as page:
        problems = page.locator("main [role=alert]")
        expect(problems).to_contain_text(["it is damaged", "No such file", "upgrade jaxdrift"])
        expect(page.locator("h1")).to_contain_text("load, level up")
        assert str(tmp_path) not in page.inner_text("main")
        assert sorted(tmp_path.iterdir()) == before and (tmp_path / "good").read_bytes() == saved

        (tmp_path / "good").write_bytes(saved[:100])
        expect(problems.last).to_contain_text("last good reading", timeout=PATIENCE)
        expect(page.locator("h1")).to_contain_text("load, level up")
        with httpx.Client(trust_env=False) as client:
            for host, status in (("drift.example", 200), ("other.example", 400)):
                assert client.get(f"{url}api/overview", headers={"Host": host}).status_code == status
            assert client.post(url).status_code == 405
