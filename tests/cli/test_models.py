import shutil
from pathlib import Path

import pytest

from tests.models.logs import daily, days_of, log_of
from tests.plot.test_report import HOSTILE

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
    assert "No stream has been watched yet" in Path("r.html").read_text()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_the_report_has_a_row_for_each_model_and_the_worst_first(command, log):
    from playwright.sync_api import sync_playwright

    log.with_columns(model=log["model"].replace("m2", HOSTILE)).write_csv("log.csv")
    assert "(worse)" in command(f"{LINE} --report r.html --show incidents").out.splitlines()[1]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(offline=True)
        page.goto(Path("r.html").resolve().as_uri())
        assert page.title() == "Drift report: log.csv"
        assert page.locator(".models td:first-child").all_text_contents() == [HOSTILE, "m1", "m0"]
        assert (
            "a: median" in page.inner_text(".panels:has(img)")
            and page.locator("#streams tbody tr").count() == 42
        )
        browser.close()


def test_features_that_never_vary_within_a_day_say_so(command):
    day = days_of(100, 20)
    daily(day, weekday=day % 7, weekend=day % 7 > 4).write_csv("log.csv")
    assert "'[joint]': no window has enough rows in which two features vary" in command("models log.csv").err
