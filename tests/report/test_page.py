import numpy as np
import polars as pl
import pytest

import jaxdrift as jd
from jaxdrift.report import page as pages
from jaxdrift.services.web import is_own
from tests.report.pages import HAS_BROWSER, HOSTILE, documents_of, opened

NAMES = [HOSTILE, *"abcdefg"]
in_a_browser = pytest.mark.skipif(not HAS_BROWSER, reason="chromium is not installed")


@pytest.fixture(scope="module")
def watched():
    """Five streams step together, and one dips and comes back."""
    data = np.random.default_rng(0).normal(size=(1600, 8))
    data[1200:, :5] += [9, 8, 7, 6, 5]
    data[1400:1440, 6] -= 50
    monitor = jd.Monitor(run_length=1e8)
    alarms = monitor.update(data, stream=NAMES)
    return monitor, alarms, {name: (None, values) for name, values in zip(NAMES, data.T, strict=True)}


@pytest.mark.parametrize("with_rows", [False, True])
def test_an_incident_is_drawn_against_what_was_expected_without_it(watched, tmp_path, with_rows):
    monitor, alarms, data = watched
    jd.plot.report(
        tmp_path / "r.html", alarms, monitor.status(), data if with_rows else None, monitor=monitor
    )
    documents = documents_of(tmp_path / "r.html")[""]
    assert documents["overview"]["headline"].startswith(
        f"1 incident needs attention: 5 streams (such as {HOSTILE}), level up (one from"
    )
    first = documents["incident"][documents["overview"]["incidents"][0]["id"]]["changes"][0]
    x, y = np.cumsum(first["chart"]["gaps"]), np.array(first["chart"]["lines"][0]["y"])
    assert (first["stream"], first["began"]) == (HOSTILE, 1200)
    assert y[x > 1300].mean() == pytest.approx(9, abs=0.5)
    assert first["chart"]["low"] == pytest.approx([-2] * len(x), abs=0.5)
    assert first["chart"]["high"] == pytest.approx([2] * len(x), abs=0.5)


def test_a_file_says_what_it_leaves_out(watched, tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "MOST_STREAMS", 3)
    watched[0].report(tmp_path / "r.html")
    documents = documents_of(tmp_path / "r.html")[""]
    assert "the pictures of 5 streams" in documents["overview"]["left_out"]
    assert sorted(documents["streams"][""]["name"]) == sorted(NAMES)


@pytest.mark.parametrize("kind", ["empty", "empty models", "learning", "vectors", "uncalibrated", "zoned"])
def test_every_kind_of_monitor_has_a_page_and_a_summary(kind, tmp_path):
    data = np.random.default_rng(0).normal(np.repeat([0, 9], 300)[:, None], size=(600, 2))
    times = pl.Series(np.datetime64("2026-01-01", "us") + np.arange(600) * np.timedelta64(1, "h"))
    monitor, rows, options = {
        "empty": (jd.Monitor(), None, {}),
        "empty models": (jd.ModelMonitor(), None, {}),
        "learning": (jd.Monitor(), data, {}),
        "vectors": (jd.Monitor(jd.HDDDM(), None, batch_size=50), data[:, None], {}),
        "uncalibrated": (jd.Monitor(jd.PageHinkley(), None), data, {"time": np.arange(600) / 4}),
        "zoned": (jd.Monitor(reference=200), data, {"time": times.dt.replace_time_zone("Asia/Tokyo")}),
    }[kind]
    if rows is not None:
        monitor.update(rows, **options)
    monitor.report(tmp_path / "r.html")
    headline = documents_of(tmp_path / "r.html")[""]["overview"]["headline"]
    assert headline.startswith("Nothing is watched yet") == kind.startswith(("empty", "learning"))
    assert headline in repr(monitor) and headline in monitor._repr_html_()


def test_summaries_in_a_notebook(watched):
    summary = watched[0]._repr_html_()
    assert "5 streams" in summary
    x, y = np.random.default_rng(0).normal(size=(2, 30, 20, 1))
    y[7] += 5
    many = jd.permutation_test(x, y, permutations=99)._repr_html_()
    assert "of 30 have a p-value" in many and ">7</td>" in many
    assert ">0.01</td>" in jd.permutation_test(x[7], y[7], permutations=99)._repr_html_()
    assert ">20</td>" in jd.segment(np.r_[x[7], y[7]])._repr_html_()
    alone = jd.Monitor(jd.PageHinkley(), None)
    alone.update(np.repeat([0, 9], 50)[:, None], stream=[HOSTILE])
    assert "&lt;/script&gt;" in alone._repr_html_() and "<img" not in alone._repr_html_()


@pytest.mark.parametrize(
    ("header", "narrow", "wide"),
    [
        ("localhost:8050", True, True),
        ("127.0.0.1:8050", True, True),
        ("[::1]:8050", True, True),
        ("Drift.Example.", True, True),
        ("192.0.2.7:8050", False, True),
        ("localhost.other.example:8050", False, False),
        ("", False, False),
    ],
)
def test_the_server_answers_to_its_own_names_alone(header, narrow, wide):
    assert [is_own(header, {"localhost", "drift.example"}, each) for each in (False, True)] == [narrow, wide]


def shown_range(page):
    return page.evaluate("document.querySelector('.js-plotly-plot').layout.xaxis.range")


@pytest.mark.slow
@in_a_browser
def test_a_reader_filters_follows_searches_and_zooms(watched, tmp_path):
    from playwright.sync_api import expect

    monitor, alarms, data = watched
    jd.plot.report(tmp_path / "r.html", alarms, monitor.status(), data, monitor=monitor, title=HOSTILE)
    with opened(tmp_path / "r.html") as page:
        assert page.title() == HOSTILE
        rows = page.locator("tbody tr")
        expect(rows).to_have_count(2)
        page.get_by_label("Outcome").select_option("passed")
        expect(rows).to_have_count(1)
        expect(rows).to_contain_text("level down")
        page.reload()
        expect(rows).to_have_count(1)
        page.get_by_label("Outcome").select_option("")
        page.get_by_role("link", name="5 streams").press("Enter")
        expect(page.locator(".change h3 a").first).to_have_text(HOSTILE)
        expect(page.locator(".js-plotly-plot")).to_have_count(5)

        page.get_by_role("searchbox").fill("ONERROR drifted")
        expect(page.locator("#streams tbody a")).to_have_text([HOSTILE])
        page.locator("#streams tbody a").click()
        expect(page.locator("h1")).to_have_text(HOSTILE)
        box = page.locator(".nsewdrag").bounding_box()
        whole = np.ptp(shown_range(page))
        page.mouse.move(box["x"] + box["width"] * 0.7, box["y"] + 50)
        expect(page.locator(".hoverlayer")).to_contain_text("value")
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * 0.9, box["y"] + 50, steps=5)
        page.mouse.up()
        page.wait_for_timeout(300)
        assert np.ptp(shown_range(page)) == pytest.approx(0.2 * whole, rel=0.1)
        page.get_by_role("button", name="Zoom in").press("Enter")
        assert np.ptp(shown_range(page)) == pytest.approx(0.1 * whole, rel=0.1)


@pytest.mark.slow
@in_a_browser
def test_alarms_without_their_monitor_at_a_phones_width_in_the_dark(watched, tmp_path):
    from playwright.sync_api import expect

    monitor, alarms, data = watched
    jd.plot.report(tmp_path / "r.html", alarms, monitor.status(), data, by_chance=0.3)
    with opened(tmp_path / "r.html", viewport={"width": 360, "height": 700}, color_scheme="dark") as page:
        expect(page.locator("tbody tr")).to_have_count(len(alarms))
        expect(page.locator("main")).to_contain_text("about 0.3 would be expected")
        assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(20, 24, 29)"
        page.get_by_role("link", name=HOSTILE).first.click()
        expect(page.locator(".js-plotly-plot")).to_have_count(1)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
