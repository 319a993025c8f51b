import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import safetensors.numpy
from polars.testing import assert_frame_equal

import jaxdrift as jd
from tests.monitor.fleets import SAVED_AFTER, long_rows, monitors
from tests.monitor.stored import as_stored, carried_on, cases, fleet_monitor, fleet_rows

FIXTURES = Path(__file__).parent / "version-1"


@pytest.mark.parametrize("name", monitors())
def test_a_version_1_file_opens_and_carries_on(name):
    """These files are never regenerated: a change of format needs a migration that passes this."""
    stored, unbroken = jd.Monitor.load(FIXTURES / f"{name}.state"), monitors()[name]
    rows = long_rows(binary=stored.detector.values == "binary")
    unbroken.update(rows[:SAVED_AFTER])
    expected = unbroken.status().drop("threshold")
    if name == "default":  # the release that wrote it had raised one alarm by chance
        alarmed = pl.col("stream") == "slow/x"
        status = pl.when(alarmed).then(pl.lit("drifted")).otherwise("status")
        expected = expected.with_columns(status=status, alarms=alarmed.cast(pl.Int64))
    assert_frame_equal(stored.status().drop("threshold"), expected)
    found = stored.update(rows[SAVED_AFTER:]).select("stream", "index", "detector")
    assert (
        found.rows() == pl.read_csv(FIXTURES / "alarms.csv").filter(monitor=name).drop("monitor").rows() != []
    )


@pytest.mark.parametrize("name", [*monitors(), "cycles", "models"])
def test_a_version_2_file_opens_and_carries_on(name):
    """Nor are these."""
    new, rows, taken = cases()[name]
    expected = json.loads((FIXTURES.parent / "version-2/later.json").read_text())[name]
    assert (
        carried_on(type(new).load(FIXTURES.parent / f"version-2/{name}.state"), rows[taken:])
        == expected
        != []
    )


@pytest.mark.parametrize("name", [*monitors(), "cycles", "models"])
def test_a_version_2_file_has_the_changes_that_it_was_saved_with(name):
    """stored.json is what the release that wrote the files reads from them."""
    expected = json.loads((FIXTURES.parent / "version-2/stored.json").read_text())[name]
    assert as_stored(type(cases()[name][0]).load(FIXTURES.parent / f"version-2/{name}.state")) == expected


def test_a_version_2_fleet_of_models_carries_on_as_a_new_one_does(tmp_path):
    rows = fleet_rows()
    stored = jd.ModelMonitor.load(FIXTURES.parent / "version-2/fleet.state")
    assert as_stored(stored) == json.loads((FIXTURES.parent / "version-2/stored.json").read_text())["fleet"]
    stored.save(tmp_path / "state")
    found = []
    for monitor in (jd.ModelMonitor.load(tmp_path / "state"), fleet_monitor(rows)):
        assert monitor.counts["waiting"] == 190
        monitor.update(rows[6790:], rows["id", "truth"][6600:6790])
        changes = monitor.changes().filter(~pl.col("stream").str.contains("auc|balanced|rows")).sort("stream")
        found.append((changes["stream"].to_list(), changes["began"].to_list(), monitor.counts))
    assert found[0] == (found[1][0], pytest.approx(found[1][1], abs=2), found[1][2])
    assert {"old/a", "old/[joint]", "old/tenths", "old/vector", "old/[error]", "new/tenths"} <= set(
        found[0][0]
    )


@pytest.mark.slow
def test_a_new_process_carries_on(tmp_path):
    rows, monitor = long_rows(), monitors()["default"]
    first = monitor.update(rows[:777])
    monitor.save(tmp_path / "state")
    rows[777:].write_parquet(tmp_path / "rest")
    program = "import jaxdrift as jd, polars as pl;"
    program += "jd.Monitor.load('state').update(pl.read_parquet('rest')).write_parquet('found')"
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    assert_frame_equal(
        pl.concat([first, pl.read_parquet(tmp_path / "found")]), monitors()["default"].update(rows)
    )


def test_any_damage_is_refused_and_left_alone(tmp_path):
    good, path, random = (
        (FIXTURES / "default.state").read_bytes(),
        tmp_path / "state",
        np.random.default_rng(0),
    )
    flipped = [good[:i] + bytes([good[i] ^ 1]) + good[i + 1 :] for i in random.integers(len(good), size=150)]
    for damaged in [
        b"",
        b"time,x\n1,2\n",
        good[:-1],
        good[:100],
        safetensors.numpy.save({"a": np.zeros(1)}),
        *flipped,
    ]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="cannot be opened"):
            jd.Monitor.load(path)
        assert path.read_bytes() == damaged


def test_a_newer_version_and_another_precision_are_explained(tmp_path, x64):
    (tmp_path / "state").write_bytes(
        (FIXTURES / "ddm.state").read_bytes().replace(b'"version":"1"', b'"version":"5"')
    )
    with pytest.raises(ValueError, match="version 5, newer"):
        jd.Monitor.load(tmp_path / "state")
    with pytest.raises(ValueError, match="JAX_ENABLE_X64=0"):
        jd.Monitor.load(FIXTURES / "ddm.state")


def test_a_full_disk_keeps_the_old_file(tmp_path, monkeypatch):
    monitor = jd.Monitor()
    monitor.save(tmp_path / "state")
    monitor.update(np.zeros((5, 5)))

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        monitor.save(tmp_path / "state")
    assert os.listdir(tmp_path) == ["state"] and jd.Monitor.load(tmp_path / "state").status().is_empty()


def test_a_users_detector_must_be_given_again(tmp_path):
    class Own(jd.PageHinkley):
        pass

    monitor = jd.Monitor(Own(threshold=5.0), None)
    monitor.update(np.zeros((50, 1)))
    monitor.save(tmp_path / "state")
    for wrong, words in ((None, "your own Own"), (Own(), "was made with")):
        with pytest.raises(ValueError, match=words):
            jd.Monitor.load(tmp_path / "state", detector=wrong)
    assert jd.Monitor.load(tmp_path / "state", detector=Own(threshold=5.0)).update([9.0])[
        "index"
    ].to_list() == [50]
