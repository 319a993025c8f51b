import platform

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

import jaxdrift as jd
from jaxdrift.engine.native import compiler
from tests.streams import varied_errors, varied_numbers


class Applies(jd.Detector):
    function: object = jd.static(None)

    def start(self, example, key):
        return ()

    def update(self, memory, x):
        return (), jd.Signal(x != x, False, x, {"value": self.function(x)})


def applied(function, values, backend="native"):
    return jd.run(Applies(function), values[None], signals=True, backend=backend).detail["value"][0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (jnp.exp, np.exp), (jnp.log, np.log), (jnp.log1p, np.log1p), (jnp.expm1, np.expm1), (jnp.tanh, np.tanh),
        (lax.logistic, special.expit),
    ],
    ids=lambda f: f.__name__,
)  # fmt: skip
def test_functions_are_within_four_units_in_the_last_place(ours, exact, dtype):
    random = np.random.default_rng(0)
    sizes = np.r_[
        10 ** random.uniform(-30, 30, 3000), random.uniform(0, 3, 3000), random.uniform(0, 80, 3000), 0, 1
    ]
    values = np.r_[sizes, -sizes].astype(dtype)
    with jax.enable_x64(dtype == np.float64), np.errstate(all="ignore"):
        expected, info = exact(values.astype(np.longdouble)).astype(dtype), np.finfo(dtype)
        np.testing.assert_allclose(applied(ours, values), expected, rtol=4 * info.eps, atol=info.tiny)


def edge_cases(x):
    whole, nan = x.astype(jnp.int32), jnp.sqrt(x)
    return [
        whole, x.astype(jnp.uint8), x.astype(bool), lax.div(whole, whole >> 1), lax.rem(whole, whole % 2 - 1),
        lax.div(whole, -jnp.abs(whole).clip(max=1)), 1 << whole, whole >> whole, nan.astype(jnp.int32),
        lax.shift_right_logical(whole, whole), jnp.maximum(nan, 1), jnp.minimum(1, nan), jnp.maximum(x, nan),
        jnp.minimum(nan, x), jnp.sign(nan), lax.round(x), jnp.round(x), lax.population_count(whole),
    ]  # fmt: skip


def test_edge_cases_are_xlas():
    values = np.array([0, 0.5, -0.5, 1.5, 2.5, -1, 1, 31, 32, 33, 300, -300, 3e9, -3e9, 2**31], np.float32)
    stacked = lambda x: jnp.stack([a.astype(jnp.float32) for a in edge_cases(x)])  # noqa: E731
    np.testing.assert_array_equal(applied(stacked, values), applied(stacked, values, "scan"))
    assert np.float32(1e-37) * np.float32(1e-3) > 0  # the loop has put the processor's mode back


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="the targets are x86 processors")
@pytest.mark.parametrize(("processor", "features"), [("haswell", "+avx,+avx2"), ("x86-64", "")])
@pytest.mark.filterwarnings("ignore::jaxdrift.CalibrationWarning")
def test_a_processor_without_avx_512_gives_the_same_bits(processor, features, monkeypatch):
    if not set(features.split(",")) <= {"", *compiler.host().features.split(",")}:
        pytest.skip("this processor cannot run that one's code")
    numbers, errors = varied_numbers(45, 700), varied_errors(45, 700)
    numbers[::17, ::3] = np.nan

    def results():
        calibrated = jd.calibrate(jd.LevelSpread(), numbers[:200], 100)
        return [jd.run(d, data, signals=True) for d, data in ((calibrated, numbers), (jd.HDDMA(), errors))]

    kernels, build = [], compiler.kernel_for
    expected = results()
    target = compiler.host()._replace(processor=processor, features=features)
    monkeypatch.setattr(compiler, "host", lambda: target)
    monkeypatch.setattr(compiler, "kernel_for", lambda *given: kernels.append(build(*given)) or kernels[-1])
    jax.tree.map(np.testing.assert_array_equal, results(), expected)
    assembly = kernels[-1].machine.emit_assembly(kernels[-1].module)
    assert "zmm" not in assembly and ("ymm" in assembly) == bool(features)
    assert "maskmov" not in assembly  # which would take three times as long on AMD's


@pytest.mark.parametrize(
    "view",
    [
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        lambda a: np.pad(a, 3)[3:-3, 3:-3],
        lambda a: a.astype(">f8"),
        lambda a: a.astype(np.int16),
        lambda a: a.astype(np.float16),
    ],
)
def test_any_layout_in_memory_is_read_rightly(view):
    data = np.round(varied_numbers(96, 1500)).clip(-100, 100)
    np.testing.assert_array_equal(
        jd.run(jd.PageHinkley(), view(data)).drift, jd.run(jd.PageHinkley(), data).drift
    )


def test_counters_saturate():
    state = jd.run(jd.PageHinkley(), [0.0]).state._replace(
        seen=np.int32(2**31 - 2), skipped=np.int32(2**31 - 2)
    )
    after = jd.run(jd.PageHinkley(), [0, np.nan] * 3, state).state
    assert after.seen == after.skipped == 2**31 - 1
