import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxdrift as jd

HOSTILE = "</script><img src=x onerror=\"document.title='run'\"> $\\frac{$ 模型"


def test_a_long_stream_keeps_its_spike_and_its_alarms():
    values = np.zeros(1_000_000)
    values[123_457] = 9
    ax = jd.plot.stream(values, values > 0, reference=1000, ax=Figure().subplots())
    assert len(ax.lines[0].get_ydata()) < 1000 and ax.lines[0].get_ydata().max() == 9
    assert ax.collections[0].get_segments()[0][0, 0] == 123_457


def test_the_heat_map_counts_every_alarm():
    drift = np.random.default_rng(0).random((500, 700)) < 0.01
    assert jd.plot.fleet(drift, ax=Figure().subplots()).images[0].get_array().sum() == drift.sum()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_the_report_works_in_a_browser_at_10000_streams(tmp_path):
    from playwright.sync_api import sync_playwright

    names = [HOSTILE, *(f"model {i}" for i in range(1, 10_000))]
    data = np.random.default_rng(0).normal(size=(250, 10_000))
    data[200:, ::20] += np.linspace(60, 5, 500)
    monitor = jd.Monitor(jd.LevelSpread(), None)
    alarms = monitor.update(data, stream=names)
    jd.plot.report(
        tmp_path / "r.html",
        alarms,
        monitor.status(),
        {n: (None, v) for n, v in zip(names, data.T, strict=True)},
    )
    assert (tmp_path / "r.html").stat().st_size < 1.5e6

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, requests, errors = browser.new_page(offline=True), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((tmp_path / "r.html").as_uri())
        assert page.title() == "Drift report" and all(url.startswith(("file:", "data:")) for url in requests)
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 13
        cells = page.locator("tbody td:first-child")
        page.get_by_role("button", name="Stream").click()
        assert (
            cells.all_text_contents()[:4] == [HOSTILE, "model 1", "model 2", "model 3"]
            and cells.count() == 50
        )
        page.get_by_role("button", name="Stream").click()
        assert cells.first.text_content() == "model 9999"
        page.get_by_role("searchbox").fill("model 777")
        assert cells.count() == 11 and not errors
        browser.close()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_the_report_leads_with_incidents_and_folds_what_passed(tmp_path):
    from playwright.sync_api import sync_playwright

    names, data = [HOSTILE, *"abcdefg"], np.random.default_rng(0).normal(size=(1600, 8))
    data[1200:, :5] += [9, 8, 7, 6, 5]
    data[1400:1440, 6] -= 50
    monitor = jd.Monitor(run_length=1e6)
    alarms, rows = (
        monitor.update(data, stream=names),
        {n: (None, v) for n, v in zip(names, data.T, strict=True)},
    )
    jd.plot.report(tmp_path / "r.html", alarms, monitor.status(), rows, monitor=monitor)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=True)
        page.goto((tmp_path / "r.html").as_uri())
        assert page.title() == "Drift report" and "would be expected" in page.inner_text("body")
        assert page.inner_text(".incident h3").startswith("5 streams: level up lasting")
        assert HOSTILE in page.inner_text(".incident") and page.locator(".incident img").count() == 3
        assert not page.locator(".folded li").is_visible()
        page.get_by_text("Passed, and back to usual (1)").click()
        assert "f: level down" in page.inner_text(".folded li")
        assert "drifted, now back" in page.inner_text("tbody tr:has(td:text-is('f'))")
        browser.close()
