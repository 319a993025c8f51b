import shutil
from pathlib import Path

import polars as pl
import pytest

from tests.models.logs import daily, days_of, log_of
from tests.report.pages import HOSTILE, opened, text_of

LINE = "models log.csv --prediction guess --score score --label truth --model model --id id"


@pytest.fixture(scope="module")
def log():
    return log_of([None, "shift", "labels"], volume=(30, 100)).with_row_index("id")


@pytest.mark.slow
def test_a_growing_log_and_its_labels_give_one_runs_alarms(command, log):
    log.write_csv("log.csv")
    expected, found = command(f"{LINE} --format jsonl").alarms, []
    text = log.drop("truth").write_csv()
    for share in (0.3, 0.9, 1, 1):
        Path("log.csv").write_text(text[: int(share * len(text))])
        log["id", "truth"][: int(share**2 * len(log))].write_csv("labels.csv")
        found += command(f"{LINE} --labels labels.csv --state s --format jsonl").alarms
    assert sorted(found, key=str) == sorted(expected, key=str) and {alarm["stream"] for alarm in found} == {
        "m1/a",
        "m2/[error]",
        "m2/[balanced error]",
        "m2/[auc]",
    }
    assert "contradicts" in command(f"{LINE} --state s --every 1h").err
    assert "ModelMonitor's" in command("scan log.csv --state s").err


def test_a_log_shorter_than_its_reference_is_refused(command, log):
    log[:3000].write_csv("log.csv")
    outcome = command(f"{LINE} --report r.html")
    assert outcome.status == 2 and "too few windows" in outcome.err
    assert not outcome.out and not Path("r.html").exists()
    assert command(f"{LINE} --report r.html --state s").status == 0
    assert "Nothing is watched yet" in text_of("r.html")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_the_report_has_a_row_for_each_model_and_the_worst_first(command, log):
    from playwright.sync_api import expect

    # The worst model also meets a category with markup in its name.
    late = (pl.col("model") == "m2") & (pl.col("time") > pl.col("time").quantile(0.85)) & (pl.col("b") > 0)
    kind = pl.when(late).then(pl.lit("<b>x</b>")).otherwise(pl.col("kind").replace("shop", "<i>y</i>"))
    log.with_columns(pl.col("model").replace("m2", HOSTILE), kind=kind).write_csv("log.csv")
    assert "(worse)" in command(f"{LINE} --report r.html --show incidents").out.splitlines()[1]
    with opened(Path("r.html")) as page:
        assert page.title() == "Drift report: log.csv"
        expect(page.locator("#models- td:first-child")).to_have_text([HOSTILE, "m1", "m0"])
        page.locator("#models- a").first.click()
        expect(page.locator(".legend").first).to_contain_text("real errorexpected error")
        expect(page.locator(".panels")).to_contain_text("such as `<b>x</b>`")
        expect(page.locator(".panels .xtick")).to_contain_text(["<i>y</i>"])
        page.go_back()
        page.get_by_role("link", name="m1", exact=True).click()
        expect(page.locator(".panels:has(.js-plotly-plot)")).to_contain_text("a: median")
        page.get_by_role("link", name="All streams").click()
        expect(page.locator("#streams tbody tr")).to_have_count(45)


def test_features_that_never_vary_within_a_day_say_so(command):
    day = days_of(100, 20)
    daily(day, weekday=day % 7, weekend=day % 7 > 4).write_csv("log.csv")
    assert "'[joint]': no window has enough rows in which two features vary" in command("models log.csv").err
