"""Files that could be read in two ways."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import jaxdrift as jd
from jaxdrift.tables.live import LiveReader
from jaxdrift.tables.options import Options
from jaxdrift.tables.roles.known import NOTHING_KNOWN
from tests.models.logs import log_of

RANDOM = np.random.default_rng(0)
STEPPED = RANDOM.normal(100, 1, 400) + 30 * (np.arange(400) >= 300)


@pytest.mark.parametrize("first", ["1 2 4+", "4+ 1 2", "1 studio 2", "studio 1 2"])
def test_a_header_above_codes_is_no_title(command, first):
    rest = ["1", "2", "3", "1", "4+", "studio"] * 20
    Path("a").write_text("\n".join(["rooms", *first.split(), *rest]) + "\n")
    Path("b").write_text("\n".join(["rooms", *rest]) + "\n")
    outcome = command("compare a b --format csv")
    assert outcome.rows["column"].to_list() == ["rooms"] and "123 and 120 rows" in outcome.err


def test_a_column_is_matched_in_another_case_if_only_one_fits(command):
    log = log_of(["labels"], volume=(30, 60)).select("time", Y_PRED="guess", Truth="truth")
    log.write_csv("log.csv")
    assert (
        "[error]" in command("models log.csv --prediction y_pred --label truth --format csv").rows["stream"]
    )
    log.with_columns(Y_pred=1).write_csv("log.csv")
    assert "is not a column" in command("models log.csv --prediction y_pred --label truth").err
    pl.DataFrame({"Latency": STEPPED, "other": STEPPED}).write_csv("t")
    for line in ("scan t --value latency --format jsonl", "watch --value latency --reference 200 < t"):
        assert {alarm["stream"] for alarm in command(line).alarms} == {"latency"}


@pytest.mark.parametrize("name", ["date", "Order Date"])
def test_a_spreadsheets_serial_numbers_are_dates(command, name):
    pl.DataFrame({name: (46_023 + np.arange(400) / 24).round(6), "x": STEPPED}).write_csv("t")
    assert command("scan t --reference 1w --format jsonl").alarms[0]["began_time"] == "2026-01-13 12:00:00"


@pytest.mark.parametrize("column", ["site", "version"])
def test_a_pipe_that_pauses_in_its_first_series_keeps_the_series_apart(column):
    reader = LiveReader(Options(), NOTHING_KNOWN, None)
    lines = [f"{1_767_571_200 + 60 * at},{site},{STEPPED[at]}\n" for site in "ab" for at in range(200)]
    assert len(reader.read("".join([f"time,{column},load\n", *lines[:150]]).encode()).frame) == 150
    assert reader.read("".join(lines[150:]).encode()).keys == ([column] if column == "site" else [])


def test_a_stream_for_each_row_is_said(command):
    pl.DataFrame({"time": "2026-01-01", "name": [f"n{at}" for at in range(400)], "x": STEPPED}).write_csv("t")
    assert "each of the 400 rows is a stream of its own; see --stream" in command("scan t").err


@pytest.mark.parametrize("name", ["step", "epoch"])
def test_small_numbers_out_of_order_are_no_time(command, name):
    pl.DataFrame({name: RANDOM.integers(10, size=400), "x": STEPPED}).write_csv("t")
    outcome = command("scan t --format jsonl")
    assert outcome.alarms[0]["began"] == 300 and "2 streams" in outcome.err
    pl.DataFrame({name: np.arange(400), "x": STEPPED}).sample(400, shuffle=True, seed=0).write_csv("t")
    assert command("scan t --format jsonl").alarms[0]["began_time"] == 300


def test_the_last_two_of_ten_rows(command):
    pl.DataFrame({"x": STEPPED[:10] + 50 * (np.arange(10) >= 8)}).write_csv("t")
    outcome = command("locate t")
    assert "row 8 " in outcome.out and "allow no small p-value" in outcome.err


def test_infinities_are_counted_as_what_they_are():
    before = {"x": [np.inf, -np.inf] * 50}
    row = jd.compare(before, {"x": [np.inf, 1, None, np.inf] * 25}).columns.row(0, named=True)
    assert (row["before"], row["after"]) == ("100.0% infinite", "median 1, 50.0% infinite")
    assert (row["empty_before"], row["empty_after"], row["effect"]) == (0, 0.25, 0.25)
