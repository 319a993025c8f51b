import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxdrift as jd
from jaxdrift.engine import progress
from jaxdrift.engine.native import compiler
from tests.streams import steps_of, varied_errors, varied_numbers


def test_importing_is_light():
    program = (
        "import jax, sys; before = dict(jax.config.values); import jaxdrift;"
        "assert dict(jax.config.values) == before; assert not {'polars', 'matplotlib', 'llvmlite'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count('cpu') == 3"  # fails once a backend is up
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    "convert", [np.ndarray.tolist, pd.DataFrame, pl.DataFrame, jax.numpy.asarray, np.asfortranarray]
)
def test_every_kind_of_table_gives_the_same_alarms(convert):
    data = np.round(4 * varied_numbers(3, 500))
    data[7, 1] = np.nan
    np.testing.assert_array_equal(
        jd.run(jd.PageHinkley(), convert(data)).drift, jd.run(jd.PageHinkley(), data).drift
    )


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (pl.DataFrame({"when": np.arange(3).astype("datetime64[ms]"), "x": [1, 2, 3]}), "column 'when'"),
        (["1", "2"], "real numbers"),
        ([[1, 2], [3]], "rectangular"),
        (3.0, r"shape \(\)"),
        ([1e300], "beyond float32"),
        (np.full((10, 300), 1e300), "beyond float32"),
    ],
)
def test_bad_data_is_named(data, words):
    with pytest.raises(ValueError, match=words):
        jd.run(jd.PageHinkley(), data)


def test_masked_and_nullable_values_are_missing():
    for data in (np.ma.masked_equal([1, 9, 1], 9), pd.Series([1, None, 1], dtype="Int64"), [1, None, 1]):
        assert jd.run(jd.DDM(), data).state.skipped == 1


def test_leaves_broadcast_over_several_stream_axes():
    data, thresholds = varied_numbers(6, 600).reshape(600, 3, 2).transpose(0, 2, 1), [5.0, 20.0, 80.0]
    drift = jd.run(jd.PageHinkley(threshold=thresholds), data).drift
    for i, j in np.ndindex(2, 3):
        assert steps_of(drift[:, i, j]) == steps_of(
            jd.run(jd.PageHinkley(threshold=thresholds[j]), data[:, i, j]).drift
        )
    with pytest.raises(ValueError, match=r"threshold of shape \(4,\)"):
        jd.run(jd.PageHinkley(threshold=[1.0] * 4), data)


@pytest.mark.parametrize(
    ("detector", "dtype"),
    [
        (jd.PageHinkley(), "f8"),
        (jd.PageHinkley(), "f4"),
        (jd.DDM(), "f8"),
        (jd.DDM(), "bool"),
        (jd.LevelSpread(), "f8"),
        (jd.ADWIN(), "f8"),
    ],
)
def test_a_large_fleet_read_in_place_equals_small_ones(detector, dtype):
    few = (
        varied_errors(20, 2100)
        if detector.values == "binary"
        else varied_numbers(20, 2100) + 1e9 * (dtype == "f8")
    )
    few = few.astype(dtype)
    few[1500:1510, 3] = dtype == "bool" or np.nan
    data = np.tile(few, (1, 215))[:, :4299].copy()
    large, small = jd.run(detector, data), jd.run(detector, few)
    np.testing.assert_array_equal(large.drift, np.tile(small.drift, (1, 215))[:, :4299])
    np.testing.assert_array_equal(large.warning, np.tile(small.warning, (1, 215))[:, :4299])
    np.testing.assert_array_equal(large.state.skipped, np.tile(small.state.skipped, 215)[:4299])


def test_single_steps_of_a_large_fleet_equal_one_call():
    data, state, rows = varied_numbers(3000, 120), None, []
    for row in data:
        result = jd.run(jd.PageHinkley(threshold=5.0), row[None], state)
        state = result.state
        rows.append(result.drift[0])
    np.testing.assert_array_equal(rows, jd.run(jd.PageHinkley(threshold=5.0), data).drift)


@pytest.mark.parametrize("kind", [jd.PageHinkley, jd.ADWIN])
def test_new_lengths_fleets_and_leaves_do_not_recompile(kind, caplog):
    data = varied_numbers(20, 300)
    state = jd.run(kind(), data[:10], jd.run(kind(), data[:10]).state).state
    kernels = compiler.kernel_for.cache_info().misses
    with jax.log_compiles():
        for length in (1, 7, 33, 300, 0):
            state = jd.run(kind(delta=0.01 + length / 1000), data[:length], state).state
        jd.run(kind(), data[:, :13])
        assert "Compiling" not in caplog.text
        assert compiler.kernel_for.cache_info().misses == kernels
        jd.run(jd.FHDDM(37 + len(kind.__name__)), [0], backend="scan")
        assert "Compiling" in caplog.text


def test_memory_beyond_the_output_is_flat_in_the_steps(tmp_path):
    extra = []
    for steps in (20_000, 20_000, 200_000):
        data = np.lib.format.open_memmap(tmp_path / f"{len(extra)}.npy", "w+", np.float64, (steps, 100))
        tracemalloc.start()
        jd.run(jd.PageHinkley(), data)
        extra.append(tracemalloc.get_traced_memory()[1] - 2 * data.size)
        tracemalloc.stop()
    assert extra[2] < extra[1] + 2e6


def test_a_state_of_another_fleet_is_refused():
    with pytest.raises(ValueError, match=r"state is not allowed: .*\[3\].*\[4\]"):
        jd.run(jd.PageHinkley(), np.zeros((5, 4)), jd.run(jd.PageHinkley(), np.zeros((5, 3))).state)


def test_a_progress_bar_shows_on_a_terminal_only(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0)
    jd.run(jd.PageHinkley(), np.zeros((40_000, 5)))
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    jd.run(jd.PageHinkley(), np.zeros((40_000, 5)))
    assert "Scanning" in capsys.readouterr().err


def test_progress_in_a_notebook_is_plain_text_that_is_wiped(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    with progress.progress("Scanning", 4) as advance:
        for amount in (1, 0, 3):
            advance(amount)
    assert capsys.readouterr().err.split("\r") == ["", "Scanning 25%", "Scanning 100%", " " * 13, ""]
