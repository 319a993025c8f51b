"""The three back ends against one another. The scan is the definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxdrift as jd
from jaxdrift.detectors.catalogue import DETECTORS
from jaxdrift.engine.backends import choose_backend
from tests.streams import varied_errors, varied_numbers

BACKENDS = ("scan", "native", "pallas")
ELEMENTWISE = [
    kind for kind in DETECTORS.values() if kind not in (jd.ADWIN, jd.KSWIN, jd.HDDDM, jd.SlidingWindow)
]


def with_gaps(data, seed=0):
    random = np.random.default_rng(seed)
    return np.where(random.random(data.shape) < 0.03, random.choice([np.nan, np.inf], data.shape), data)


def in_turns(detector, data, cuts, backends):
    """`data` cut at `cuts`, each piece on the next back end."""
    state, results = None, []
    for piece, backend in zip(np.split(data, cuts), backends, strict=False):
        results.append(jd.run(detector, piece, state, signals=True, backend=backend))
        state = results[-1].state
    signals = [(r.drift, r.warning, r.score, r.detail) for r in results]
    drift, warning, score, detail = jax.tree.map(lambda *parts: np.concatenate(parts), *signals)
    return jd.Result(drift, warning, state, score, detail)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ELEMENTWISE)
def test_built_in_detectors_agree_and_share_their_states(kind, precision):
    data = with_gaps(varied_errors(37, 768) if kind.values == "binary" else 1e6 + varied_numbers(37, 768))
    with jax.enable_x64(precision == "float64"):
        name = kind.threshold_name
        detector = kind(**{name: getattr(kind(), name) * np.linspace(0.9, 1, 37)})
        expected = jd.run(detector, data, signals=True, backend="scan")
        assert expected.drift.sum() > 10
        for backends in (["native"] * 3, ["pallas"] * 3, BACKENDS, BACKENDS[::-1]):
            found = in_turns(detector, data, [255, 511], backends)
            np.testing.assert_array_equal(found.drift, expected.drift)
            assert (found.warning != expected.warning).mean() < 1e-4
            np.testing.assert_array_equal(found.state[4:6], expected.state[4:6])
            bound = 2e-3 if precision == "float32" else 1e-8
            np.testing.assert_allclose(found.score, expected.score, rtol=bound, atol=bound)


# Each keeps values of order 1, so that a difference in rounding stays one. `a` is a vector of 3.
SMOOTH = [
    lambda a, x, p: a * 0.5 + x * p,
    lambda a, x, p: jnp.exp(-jnp.abs(a - x)),
    lambda a, x, p: jnp.log(2 + a**2) - jnp.log1p(x * x),
    lambda a, x, p: jnp.sqrt(1 + jnp.square(a)) / (2 + x**4),
    lambda a, x, p: (1 + jnp.abs(a)) ** -p + (2 + jnp.abs(x)) ** -3,
    lambda a, x, p: jnp.clip(a + x, -p, 1),
    lambda a, x, p: jnp.where(x > p, jnp.maximum(a, x), jnp.minimum(a, -x)),
    lambda a, x, p: jnp.tanh(a) - jax.nn.sigmoid(x) + jnp.expm1(-p) + jax.nn.relu(x) / 4,
    lambda a, x, p: jnp.sin(a + x) * lax.rsqrt(1 + p) + jax.scipy.special.erfc(x) / 2,
    lambda a, x, p: a / 2 + jnp.floor(x) % 3 - jnp.round(2 * x) / 4 + jnp.sign(x) / 2,
    lambda a, x, p: a / 2 + ((x * 9).astype(jnp.int32) // 2 % 5 ^ 3).astype(a.dtype) / 5,
    lambda a, x, p: jnp.roll(a, 1).at[0].set(x),
    lambda a, x, p: a.at[(x > 0) + 1].add(p) - a[jnp.int32(x > 1)] / 2,
    lambda a, x, p: jnp.append(a[1:], a.mean()) - a.max() / 2 + jnp.cumsum(a)[::-1] / 6,
    lambda a, x, p: jnp.stack([a @ jnp.array([0.2, 0.3, 0.1]), x, jnp.argmax(jnp.array([x, p, 0.1])) / 2]),
    lambda a, x, p: lax.cond(x > 2, lambda: a[::-1] + p, lambda: a),
    lambda a, x, p: lax.cond(x > 0, lambda: lax.cond(x > 1, lambda: -a, lambda: a / 2), lambda: a + x),
    lambda a, x, p: lax.switch((x > 0).astype(int) + (x > 1), [jnp.cos, jnp.abs, jnp.negative], a),
    lambda a, x, p: lax.fori_loop(0, 3, lambda i, b: b.at[i].set(b[i] / 2 + x / 4), a),
]


class Composed(jd.Detector):
    """Two vectors, each the next one's argument, so that the order of loads and stores matters."""

    parts: tuple = jd.static(())
    weight: float = 0.5

    def start(self, example, key):
        return jnp.arange(3.0) * self.weight, jnp.zeros(3), jnp.uint8(250), jnp.asarray(False)

    def update(self, memory, x):
        new, older, count, flag = memory
        for part in self.parts:
            new, older = SMOOTH[part](jnp.clip(older, -2, 2) / 2 if part % 2 else new, x, self.weight), new
        new = jnp.clip(new, -3, 3) * 0.25
        return (new, memory[0], count + 1, flag ^ (x > 0)), jd.Signal(
            x > 2.5, flag, new.sum(), {"older": older}
        )


def check_composed(parts, count, cut, backends, tolerance=2e-4):
    data = with_gaps(np.round(64 * np.random.default_rng(cut).normal(size=(64, count))) / 64, cut)
    detector = Composed(tuple(parts), np.linspace(0.3, 0.9, count))
    expected, found = (
        jd.run(detector, data, signals=True, backend="scan"),
        in_turns(detector, data, [cut], backends),
    )
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert ours.dtype == theirs.dtype
        counts = np.isfinite(data) if ours.ndim == 3 else ...  # a skipped step's detail means nothing
        np.testing.assert_allclose(ours[counts], theirs[counts], rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("parts", np.array_split(range(len(SMOOTH)), 4), ids=str)
def test_every_kind_of_operation_agrees(parts, precision):
    with jax.enable_x64(precision == "float64"):
        check_composed(parts.tolist(), 5, 32, ["native", "pallas"], 2e-4 if precision == "float32" else 1e-11)


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.integers(0, len(SMOOTH) - 1), min_size=1, max_size=5),
    st.sampled_from([1, 3, 7, 33, 64, 131]),
    st.integers(0, 64),
    st.permutations(BACKENDS),
)
def test_random_steps_agree(parts, count, cut, backends):
    check_composed(parts, count, cut, backends)


class Sorts(jd.Detector):
    in_detail: bool = jd.static(False)

    def start(self, example, key):
        return jnp.zeros(5)

    def update(self, window, x):
        window = jnp.append(window[1:], x)
        middle = jnp.sort(window)[2]
        score = x if self.in_detail else middle
        return window, jd.Signal(score > 1, False, score, {"median": middle})


def test_what_is_not_elementwise_falls_back_and_says_why():
    assert jd.run(Sorts(), [0, 2, 2, 2]).drift.tolist() == [False, False, False, True]
    assert [choose_backend(Sorts(True), fields, None) for fields in (("drift",), ("detail",))] == [
        "native",
        "scan",
    ]
    cases = [(Sorts(), "`sort`"), (jd.ADWIN(), "blocks"), (jd.KSWIN(), "state holds 565 numbers")]
    for detector, words in cases:
        for backend in ("native", "pallas"):
            with pytest.raises(ValueError, match=f"backend='{backend}' cannot run .*{words}"):
                jd.run(detector, [0.0], backend=backend)
    with pytest.raises(ValueError, match="backend='gpu' is not allowed"):
        jd.run(jd.DDM(), [0], backend="gpu")
    with pytest.raises(ValueError, match="inside jit"):
        jax.jit(lambda x: jd.run(jd.DDM(), x, backend="native"))(np.zeros(3))


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_back_end_refuses_bad_values_and_leaves_a_given_state_alone(backend):
    data = np.zeros((64, 70))
    state = jd.run(jd.DDM(), data, backend=backend).state
    data[40, 66] = 2
    with pytest.raises(ValueError, match="stream 66, row 40 holds 2"):
        jd.run(jd.DDM(), data, state, backend=backend)
    data[40, 66] = 1e200
    with pytest.raises(ValueError, match="beyond float32"):
        jd.run(jd.PageHinkley(), data, backend=backend)
    assert (state.seen == 64).all() and (state.memory.tally.steps == 64).all()


@pytest.mark.slow
@pytest.mark.parametrize("detector", [jd.ADWIN(), jd.LevelSpread()], ids=["blocks", "elementwise"])
def test_the_contracts_own_scan_is_the_fleets(detector):
    data = with_gaps(varied_numbers(3, 900))
    expected = jd.run(detector, data, signals=True)
    state, signals = jax.vmap(lambda xs: detector.scan(detector.init(), xs), 1)(jnp.asarray(data))
    np.testing.assert_array_equal(signals.drift.T, expected.drift)
    np.testing.assert_allclose(signals.score.T, expected.score, rtol=2e-3, atol=2e-3)
    np.testing.assert_array_equal(state.seen, expected.state.seen)
