"""Any two-sample estimator as an online detector."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.control import fleet_max, select, when
from jaxdrift._core.parameters import leaf, static
from jaxdrift._core.precision import Pair
from jaxdrift._core.randomness import as_key, key_words
from jaxdrift.detectors.contract import Signal
from jaxdrift.detectors.strided import Strided
from jaxdrift.twosample.estimator import Estimator, curve_of, split_weights, traits_of
from jaxdrift.twosample.kernels import excess
from jaxdrift.twosample.mmd import MMD

FIRST_PERMUTATIONS = 12
NULL_MEMORY = 64.0
NULL_SHUFFLES = 64


class Null(NamedTuple):
    """Running moments, at each split, of the curves of permuted windows."""

    rows: Array  # of the windows that they are for
    n: Array
    mean: Array
    variance: Array


class Rows(NamedTuple):
    reference: Pair  # oldest first
    recent: Pair
    taken: Array
    null: Null
    key: Array


class SlidingWindow(Strided):
    """The most distant split of a window of vectors, by any estimator (Hinder et al., 2022, Example 1).

    The window is the reference followed by the recent observations. Every `stride` observations it takes
    the estimator's curve over the splits, less its mean with no drift, weighted as in `locate`. The
    score is the peak in units of the deviation with no drift. That mean and deviation come from one
    permutation of each tested window (12 of the first), so one threshold roughly suits any estimator. For
    distances that are squares, as MMD's and KL's are, it is raised to the power 3/4, which thins its tail
    to about the others'. Dependence over time raises the score; `calibrate` allows for it. An alarm empties the window.

    `signal.detail["age"]` is the number of observations after the best split: the change began
    `age - 1` observations before this one. Steps between tests cost nothing, and their score is NaN.

    Args:
        estimator: Any two-sample estimator.
        threshold: The alarm level.
        window_size: Recent observations.
        reference_size: Observations in the reference.
        reference: "sliding": those just before the recent ones, and every split is tried. "fixed": the
            first since the last alarm, and the splits from its end on are tried. "growing": likewise, but
            the reference doubles whenever enough observations have left the recent ones.
        max_reference: The most that a growing reference holds.
        stride: Observations between tests, at most `window_size`.

    Example:
        >>> import numpy as np, jaxdrift as jd
        >>> rows = np.random.default_rng(0).normal(size=(600, 3))
        >>> rows[310:] += 2
        >>> result = jd.run(jd.SlidingWindow(jd.MMD()), rows, signals=True)
        >>> [(int(t), int(t + 1 - result.detail["age"][t])) for t in result.drift.nonzero()[0]]
        [(324, 310)]
    """

    estimator: Estimator = MMD()
    threshold: float = leaf(8.0, "(0, inf]")
    window_size: int = static(50, "[10, 5000]")
    reference_size: int = static(100, "[10, 5000]")
    reference: str = static("sliding", ("sliding", "fixed", "growing"))
    max_reference: int = static(400, "[10, 5000]")
    stride: int = static(25, "[1, 5000]")

    observation_ndim = 1
    _takes_pairs = True
    _simulated_alarms = 60
    _least_threshold = 1.0

    def _check(self) -> None:
        if not isinstance(self.estimator, Estimator):
            raise ValueError(
                f"estimator={self.estimator!r} is not allowed: it must be an Estimator, such as MMD()"
            )
        self._require(lambda a, b: a <= b, "stride", "at most", "window_size")
        if self.reference == "growing":
            self._require(lambda a, b: a >= b, "max_reference", "at least", "reference_size")

    @property
    def _stride(self) -> int:
        return self.stride

    @property
    def _sizes(self) -> list[int]:
        """The sizes that the reference passes through; each has its own compiled test."""
        sizes = [self.reference_size]
        while self.reference == "growing" and sizes[-1] < self.max_reference:
            sizes.append(min(2 * sizes[-1], self.max_reference))
        return sizes

    def start(self, example: Array, key: Array) -> Rows:
        zero, moments = jnp.int32(0), jnp.zeros(self._sizes[-1] + self.window_size)
        reference, recent = (Pair.zeros((size, len(example))) for size in (self._sizes[-1], self.window_size))
        return Rows(reference, recent, zero, Null(zero, jnp.zeros(()), moments, moments), key_words(key))

    def _restart(self, memory: Rows, shape: tuple[int, ...], key: Array) -> Rows:
        # Every row is overwritten before the next test, so they need no clearing.
        return memory._replace(taken=jnp.int32(0), null=memory.null._replace(rows=jnp.int32(0)))

    def update(self, memory: Rows, x: Pair) -> tuple[Rows, Signal]:
        key, for_test = jax.random.split(as_key(memory.key))
        memory = self._insert(memory, x)._replace(key=key_words(key))
        found = memory.null, jnp.asarray(jnp.nan, x.high.dtype), jnp.int32(0)
        held = memory.taken - self.window_size
        for size, after in zip(self._sizes, [*self._sizes[1:], 2**31 - 1], strict=True):
            due = (held >= size) & (held < after)
            found = when(due, lambda size=size, due=due: self._test(memory, size, due, for_test), found)  # type: ignore[misc]
        null, score, age = found
        return memory._replace(null=null), Signal(score > self.threshold, False, score, {"age": age})

    def _insert(self, old: Rows, block: Pair) -> Rows:
        joined = _join(old.recent, block)
        leaving, recent = joined.at(np.s_[: self.stride]), joined.at(np.s_[self.stride :])
        room = self._sizes[-1]
        if self.reference == "sliding":
            reference = _join(old.reference, leaving).at(np.s_[-room:])
        else:
            source = jnp.arange(room) - (old.taken - self.window_size)
            arrives = (source >= 0) & (source < self.stride)
            reference = select(
                arrives[:, None], leaving.at(jnp.clip(source, 0, self.stride - 1)), old.reference
            )
        taken = jnp.minimum(old.taken + self.stride, room + self.window_size)
        return old._replace(reference=reference, recent=recent, taken=taken)

    def _test(self, memory: Rows, size: int, due: Array, key: Array) -> tuple[Null, Array, Array]:
        rows = size + self.window_size
        window = _join(memory.reference.at(np.s_[:size]), memory.recent)
        for_descriptor, for_null = jax.random.split(key)
        # One fixed shuffle hides the rows' order from the descriptor. A permutation is another, rotated
        # at random, which costs a gather where drawing one afresh would cost a sort.
        shuffles = np.random.default_rng(rows).permuted(np.tile(np.arange(rows), (NULL_SHUFFLES, 1)), axis=1)
        times = shuffles[0]
        descriptor = self.estimator.describe(_centred(window)[times], for_descriptor)

        def extended(i: Array, null: Null) -> Null:
            choice, turn = jax.random.randint(
                jax.random.fold_in(for_null, i), (2,), 0, np.array([NULL_SHUFFLES - 1, rows])
            )
            permuted = jnp.asarray(shuffles[1:])[choice][(jnp.arange(rows) + turn) % rows]
            curve = jnp.pad(curve_of(self.estimator, descriptor, permuted, 1), (0, len(null.mean) - rows))
            count = jnp.minimum(null.n + 1, NULL_MEMORY)
            mean = null.mean + (curve - null.mean) / count
            variance = null.variance + ((curve - null.mean) * (curve - mean) - null.variance) / count
            return select(i < draws, Null(null.rows, count, mean, variance), null)

        known = memory.null.rows == rows
        draws = jnp.where(known | ~due, 1, FIRST_PERMUTATIONS)
        null = select(known, memory.null, jax.tree.map(jnp.zeros_like, memory.null)._replace(rows=rows))
        null = lax.fori_loop(0, fleet_max(draws), extended, null)

        splits = np.s_[5 if self.reference == "sliding" else size : rows - 4]
        weights = split_weights(self.estimator, rows)[splits]
        evened = (
            excess(curve_of(self.estimator, descriptor, jnp.asarray(times), 1)[splits], null.mean[splits])
            * weights
        )
        deviation = jnp.sqrt((null.variance[splits] * weights**2).mean())
        score = jnp.where(evened.max() > 0, evened.max() / deviation, 0) ** (
            1 if traits_of(self.estimator).order == 1 else 0.75
        )
        return null, score, (rows - splits.start - evened.argmax()).astype(jnp.int32)


def _join(first: Pair, second: Pair) -> Pair:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)


def _centred(window: Pair) -> Array:
    """The rows less the median of three of them, which one outlier cannot be."""
    a, b, c = window.high[np.array([0, len(window.high) // 2, -1])]
    return window.minus(Pair(jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b))[None], 0))
