"""The accelerator's branch, run on CPU devices."""

import contextlib
import functools

import jax
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxdrift as jd
from jaxdrift._core.precision import Pair
from jaxdrift.engine import accelerator, devices, pallas
from jaxdrift.engine.fleet import init_fleet, per_stream
from jaxdrift.engine.scan.loop import scan_fleet
from tests.engine.test_backends import ELEMENTWISE, SMOOTH, Composed
from tests.streams import varied_numbers


@pytest.fixture
def pretend(monkeypatch):
    """Makes the engine take the CPU for a device of this kind, and returns the bytes moved to and from it."""

    def device(kind, interpret=True):
        moved = {"to_device": 0, "to_host": 0}

        def counting(name, move, tree, *rest):
            moved[name] += sum(a.nbytes for a in jax.tree.leaves(tree))
            return move(tree, *rest)

        for name in moved:
            monkeypatch.setattr(
                accelerator, name, functools.partial(counting, name, getattr(accelerator, name))
            )
        monkeypatch.setattr(devices, "platform", lambda mesh=None: kind)
        monkeypatch.setattr(pallas, "_verdicts", {})
        if interpret:
            monkeypatch.setitem(pallas._LOOPS, False, pallas._LOOPS[True])
        return moved

    return device


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "detector"),
    [
        ("gpu", jd.PageHinkley()),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("gpu", jd.LevelSpread()), ("tpu", jd.LevelSpread()), ("gpu", jd.ADWIN())]
        ),
    ],
)
def test_an_update_moves_bytes_in_proportion_to_its_rows(kind, detector, pretend):
    data = np.random.default_rng(0).normal(size=(200, 1000))
    data[150:, ::50] += 9
    names = list(map(str, range(1000)))

    def updates(monitor):
        yield monitor.update(data[:128])
        yield monitor.update(data[128:, :100], stream=names[:100])
        yield monitor.update(data[128:199, 100:], stream=names[100:])
        yield monitor.update(data[199:, 100:], stream=names[100:])

    expected, moved, found = pl.concat(updates(jd.Monitor(detector, None))), pretend(kind), []
    steps = updates(jd.Monitor(detector, None))
    found.append(next(steps))  # the first also sends the state
    for numbers in (72 * 100, 71 * 900, 900):
        moved.update(to_device=0, to_host=0)
        with jax.transfer_guard_host_to_device("disallow"):  # so that no byte escapes the count
            found.append(next(steps))
        assert 8 * numbers <= moved["to_device"] < 2.6 * 8 * numbers
        assert numbers <= moved["to_host"] < 2.6 * numbers + 1000
    assert len(expected) >= 20
    assert_frame_equal(pl.concat(found), expected, rel_tol=1e-3, abs_tol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gpu", "tpu"])
def test_calibration_and_long_runs_on_a_device_equal_the_cpus(kind, pretend, monkeypatch):
    data = varied_numbers(5, 700)
    expected = jd.calibrate(jd.PageHinkley(), data[:300], 100)
    drift, moved = jd.run(expected, data).drift, pretend(kind)
    np.testing.assert_allclose(
        jd.calibrate(jd.PageHinkley(), data[:300], 100).threshold, expected.threshold, rtol=0.03
    )
    monkeypatch.setattr(accelerator, "LONGEST", 256)
    moved.update(to_host=0)
    np.testing.assert_array_equal(jd.run(expected, data).drift, drift)
    assert 0 < moved["to_host"] < 2 * drift.size


def arguments(detector):
    fleet = per_stream(detector, (256,))
    return (
        fleet,
        *jax.eval_shape(lambda: (init_fleet(fleet, 0, (), 256), Pair.zeros((64, 256)))),
        np.int32(50),
    )


@pytest.mark.parametrize("kind", [jd.PageHinkley, jd.LevelSpread, jd.ADWIN, jd.KSWIN])
def test_no_loop_or_branch_asks_the_host(kind):
    text = str(jax.make_jaxpr(accelerator.fleet_kernel(scan_fleet, ("drift",), None))(*arguments(kind())))
    assert "scan[" in text and "while[" not in text and "cond[" not in text


def an_nvidia_gpu():
    """Newer JAX lowers a Pallas kernel only for a named device."""
    if jax.__version_info__ < (0, 11):
        return contextlib.nullcontext()
    device = jax.sharding.AbstractDevice("NVIDIA H100 80GB HBM3", None, "gpu")
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((1,), ("x",), abstract_device=device))


@pytest.mark.parametrize(
    "detector",
    [*(kind() for kind in ELEMENTWISE), Composed(tuple(range(len(SMOOTH))))],
    ids=lambda d: type(d).__name__,
)
@pytest.mark.filterwarnings("ignore:The Pallas Triton backend is deprecated:DeprecationWarning")
def test_the_pallas_kernel_lowers_for_cuda(detector):
    kernel = accelerator.fleet_kernel(pallas._LOOPS[False], jd.Signal._fields, None)
    with an_nvidia_gpu():
        text = kernel.trace(*arguments(detector)).lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("custom_call @") == 1 and "triton" in text and "stablehlo.while" not in text


@pytest.mark.parametrize("fault", ["fails", "differs"])
def test_a_faulty_kernel_gives_way_to_the_scan_with_one_warning(fault, pretend, monkeypatch):
    data = varied_numbers(3, 400)
    expected = jd.run(jd.PageHinkley(), data).drift
    pretend("gpu", interpret=False)  # a CPU cannot run the real kernel
    if fault == "differs":
        monkeypatch.setitem(
            pallas._LOOPS, False, lambda f, s, xs, *rest: scan_fleet(f, s, Pair(xs.low, xs.low), *rest)
        )
    with pytest.warns(RuntimeWarning, match="it failed with" if fault == "fails" else "results differ"):
        np.testing.assert_array_equal(jd.run(jd.PageHinkley(), data).drift, expected)
    np.testing.assert_array_equal(jd.run(jd.PageHinkley(), data).drift, expected)
