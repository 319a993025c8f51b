"""Mixed and narrow types, products, gathers and broadcasts, against the scan."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxdrift as jd
from jaxdrift.engine import backends, devices, pallas
from jaxdrift.engine.elementwise.rules import RULES

TYPES = ["bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "float32"]
INDICES = TYPES[1:-1]
# Each takes two vectors of 4, of any types, and an index of any whole type.
FORMS = {
    "product": lambda a, b, i: a @ b,
    "wide product": lambda a, b, i: lax.dot(
        a.astype("int8"), b.astype("int8"), preferred_element_type=jnp.int32
    ),
    "wide multiplication": lambda a, b, i: lax.mul(a.astype("int8"), b.astype("int8"), out_dtype=jnp.int32),
    "matrix": lambda a, b, i: jnp.outer(a, b) @ a,
    "long gather": lambda a, b, i: jnp.arange(300.0)[i] + jnp.arange(200.0)[i],
    "gathers": lambda a, b, i: jnp.arange(127.0)[jnp.stack([i, i // 2])] + a[i % 4],
    "slice": lambda a, b, i: lax.dynamic_slice(jnp.arange(280), (i,), (2,)),
    "scatter": lambda a, b, i: jnp.zeros(260).at[i].add(b[0]) @ jnp.arange(260),
    "update": lambda a, b, i: lax.dynamic_update_slice(jnp.zeros(260, a.dtype), a, (i,)) @ jnp.arange(260.0),
    "transposing broadcast": lambda a, b, i: lax.broadcast_in_dim(jnp.outer(a[:3], b), (4, 2, 3), (2, 0)),
    "running sums": lambda a, b, i: jnp.cumsum(a) + b.sum() + jnp.maximum(a, b),
}


class Typed(jd.Detector):
    form: str = jd.static("product")
    types: tuple = jd.static(())

    def start(self, example, key):
        return jnp.zeros(4)

    def update(self, window, x):
        window = jnp.append(window[1:], x)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            inputs = (
                each.astype("int32").astype(name)
                for each, name in zip((window, window[::-1] - 9, x), self.types, strict=True)
            )
            result = FORMS[self.form](*inputs)
        return window, jd.Signal(x > 100, False, x, {"result": result})


def check_typed(form, types):
    data, detector = np.random.default_rng(0).integers(0, 128, (40, 5)), Typed(form, tuple(types))
    found, expected = (
        jd.run(detector, data, signals=True, backend=each).detail["result"] for each in ("native", "scan")
    )
    assert found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, 1e-6)


@pytest.mark.parametrize(
    ("form", "types"),
    [
        ("product", ("int32", "float32", "int32")),
        ("product", ("bool", "float32", "int32")),
        ("wide product", ("int8", "int8", "int32")),
        ("wide multiplication", ("int8", "int8", "int32")),
        ("long gather", ("int8", "int8", "uint8")),
        ("long gather", ("int8", "int8", "int8")),
        ("transposing broadcast", ("int32", "int32", "int32")),
    ],
)
def test_these_forms_run_natively_as_on_the_scan(form, types):
    check_typed(form, types)


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(list(FORMS)), st.sampled_from(TYPES), st.sampled_from(TYPES), st.sampled_from(INDICES))
def test_random_forms_and_types_agree(form, first, second, index):
    check_typed(form, (first, second, index))


@pytest.mark.parametrize("fault", ["type", "shape", "error"])
def test_a_rule_that_goes_wrong_falls_back_to_the_scan(monkeypatch, fault):
    rules = {
        "type": lambda graph, a, **_: graph.each("convert", a, dtype=np.int32),
        "shape": lambda graph, a, **_: a[None],
        "error": lambda graph, a: a.reshape(7),
    }
    monkeypatch.setitem(RULES, "cbrt", rules[fault])

    class Root(jd.Detector):
        def start(self, example, key):
            return example

        def update(self, memory, x):
            return memory, jd.Signal(jnp.cbrt(x) > 2.5, False, x)

    assert jd.run(Root(), [8, 27]).drift.tolist() == [False, True]


def test_masks_in_a_list_and_odd_bytes_in_bools():
    rows = [np.ma.array([0.0, 99], mask=[False, True])] * 3
    for data in (rows, [[each] for each in rows], [[0.0, np.ma.masked]] * 3):
        assert jd.run(jd.PageHinkley(), data).state.skipped.ravel().tolist() == [0, 3]
    flags = (np.arange(400) % 7 == 0) | (np.arange(400) > 300)
    for detector in (jd.PageHinkley(), jd.DDM()):
        odd, plain = (
            jd.run(detector, each, signals=True) for each in ((flags * np.uint8(255)).view(bool), flags)
        )
        np.testing.assert_array_equal(odd.score, plain.score)


def test_without_triton_a_gpu_gets_the_scan_and_no_warning(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.pallas.triton", None)
    monkeypatch.setattr(pallas, "_triton", pallas._triton.__wrapped__)
    assert jd.run(jd.HDDMA(), [0, 1], backend="pallas").drift.tolist() == [False, False]
    monkeypatch.setattr(devices, "platform", lambda mesh=None: "gpu")
    assert backends.choose_backend(jd.DDM(), ("drift",), None) == "scan"
