"""`windows`, `history` and `distribution`, against plain Polars and SciPy."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import jaxdrift as jd
from tests.models.logs import OPTIONS, START, daily, days_of, log_of

COLUMNS = ["model", "stream", "time", "rows", "value", "expected", "missing", "effect", "psi", "reference"]


@pytest.fixture(scope="module")
def log():
    log = log_of(["shift", "empty", "category"], 70, 50, (3, 300))
    is_missing = pl.int_range(pl.len()) % 7 == 0
    return log.with_columns(large=1e9 + pl.col("b").cast(float) / 100, c=pl.when(~is_missing).then("c"))


@pytest.fixture(scope="module")
def monitor(log):
    monitor = jd.ModelMonitor(**OPTIONS, reference=40)
    monitor.update(log)
    return monitor


def by_window(log, **figures):
    windows = log.group_by("model", pl.col("time").dt.truncate("1d"))
    return windows.agg(rows=pl.len().cast(pl.Int64), **figures).sort("model", "time")


@pytest.mark.parametrize("name", ["a", "c", "d", "large", "score"])
def test_a_numbers_windows_are_those_of_a_group_by(log, monitor, name):
    cells = pl.col(name).cast(float).fill_nan(None)
    expected = by_window(log, value=cells.mean(), missing=cells.is_null().mean())
    found = monitor.windows(f"*/{name}")
    assert found.columns == COLUMNS
    assert_frame_equal(found.select(expected.columns), expected, rel_tol=1e-14, abs_tol=1e-9)
    reference = log.filter(pl.col("time") < START + np.timedelta64(40, "D"), model="m0")
    assert found["expected"][0] == pytest.approx(reference.select(cells.mean()).item(), rel=1e-14, abs=1e-9)
    assert found["reference"].sum() == 3 * 40


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("[rows]", pl.len().cast(float)),
        ("[error]", (pl.col("guess") != pl.col("truth")).mean()),
        ("[labels]", pl.col("truth").mean()),
    ],
)
def test_an_outcomes_windows_are_those_of_a_group_by(log, monitor, name, value):
    expected = by_window(log, value=value)
    assert_frame_equal(monitor.windows(f"*/{name}").select(expected.columns), expected)


def test_psi_and_effect_are_their_definitions():
    day, random = days_of(25, 4000), np.random.default_rng(0)
    is_last = day == 24
    kind = np.where(random.random(len(day)) < np.where(is_last, 0.5, 0.2), "x", "y")
    number = random.normal(size=len(day)) + 0.5 * is_last
    monitor = jd.ModelMonitor(reference=20)
    monitor.update(daily(day, kind=kind, number=number))
    last = dict(
        monitor.windows().group_by("stream").last().select("stream", pl.struct("psi", "effect")).rows()
    )
    before, after = (
        np.unique(kind[rows], return_counts=True)[1] / rows.sum() for rows in (day < 20, is_last)
    )
    assert last["kind"]["psi"] == pytest.approx(((after - before) * np.log(after / before)).sum())
    assert last["kind"]["effect"] == pytest.approx(np.abs(after - before).sum() / 2)
    distance = stats.ks_2samp(number[day < 20], number[is_last]).statistic
    assert last["number"]["effect"] == pytest.approx(distance, abs=0.01)
    assert last["number"]["psi"] == pytest.approx(
        0.5**2, rel=0.15
    )  # Jeffreys's divergence of the two normals
    assert last["[rows]"]["psi"] is None


def test_streams_are_chosen_by_name_by_model_or_by_pattern(monitor):
    assert set(monitor.windows("m1/[error]")["stream"]) == {"m1/[error]"}
    assert_frame_equal(monitor.windows("m1"), monitor.windows("m1/*"))
    assert set(monitor.windows(["m0/a", "m2/a"])["model"]) == {"m0", "m2"}
    with pytest.raises(ValueError, match="no stream or model is named 'm9'"):
        monitor.windows("m9")


def test_every_stream_has_a_history_and_a_distribution(monitor):
    for stream in monitor.status().filter(model="m0")["stream"]:
        assert monitor.history(stream)["value"].count() > 40, stream
        shares = monitor.distribution(stream)
        if not stream.endswith("[joint]"):
            assert shares.select("before", "after").sum().row(0) == pytest.approx((1, 1)), stream
    kinds = monitor.distribution("m2/kind").filter(bin="(unseen)")
    assert kinds["before", "after"].row(0) == pytest.approx((0, 0.15), abs=0.03)


def test_old_windows_are_merged_and_lose_no_row():
    day = days_of(1200, 10)
    monitor = jd.ModelMonitor()
    monitor.update(daily(day, x=np.random.default_rng(0).normal(size=len(day))))
    rows = monitor.windows("x")["rows"]
    assert rows.sum() == len(day) and len(rows) < 170
    assert rows.tail(60).to_list() == [10] * 60 and (rows == 140).sum() >= 52
    assert len(monitor.windows("[rows]")) == 1200
