"""The Hellinger Distance Drift Detection Method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betainc

from jaxdrift._core.control import select, when
from jaxdrift._core.parameters import leaf, static
from jaxdrift._core.precision import Pair, split
from jaxdrift._core.robust import inliers, masked_mean
from jaxdrift.detectors.contract import Detector, Signal

ROUNDING = 1e-6  # a difference of distances below this is none


class Reference(NamedTuple):
    low: Pair  # (features,)
    span: Array  # (features,)
    bins: Array  # in use; the histograms have room for a full batch's
    shares: Array  # (features, bins + 2): below the range, the bins, above the range
    rows: Array


class Track(NamedTuple):
    """The detector for one class."""

    reference: Reference
    distance: Array  # NaN before the first
    n: Array  # of the differences since the last alarm
    mean: Array
    squares: Array


class HDDDM(Detector):
    """The Hellinger distance of each batch from all since the last alarm (Ditzler and Polikar, 2011).

    The distance is the mean over the features of sqrt(sum((sqrt(p) - sqrt(q))^2)), on floor(sqrt(N)) bins
    for the N rows of the batch that starts the reference. That batch also sets each feature's range,
    outliers aside; two more bins take what falls outside. The change in distance from the last batch
    alarms when its size exceeds the mean of the earlier sizes by `gamma` of their deviations, or by the t
    interval at `alpha`. The score is that excess, in deviations.

    The paper does not say what survives an alarm. Here the batch becomes the reference, the last distance
    is kept and the sizes are cleared. Tests wait for two sizes, since one has no deviation. A row with a
    missing value is left out, which is how batches of unequal size are given.

    `signal.detail` holds "distances", for each feature, and "distance", their mean. With `classes`, both
    have a leading axis of classes, and "classes" says which of them alarmed.

    Args:
        gamma: Deviations that raise the alarm.
        alpha: If given, the t interval at this level is used and `gamma` is not.
        classes: If given, the last column is a label from 0 to `classes` - 1. Each class is then tracked
            by itself, and an alarm in any of them gives them all a new reference.
        bounds: (low, high) for every feature, or a pair for each, in place of the first batch's range.

    Example:
        >>> import numpy as np, jaxdrift as jd
        >>> batches = np.random.default_rng(0).normal(size=(30, 400, 2))
        >>> batches[20:, :, 1] += 1
        >>> result = jd.run(jd.HDDDM(gamma=5.0), batches, signals=True)
        >>> result.drift.nonzero()[0].tolist(), int(result.detail["distances"][20].argmax())
        ([20], 1)
    """

    gamma: float = leaf(1.0, "[0, inf]")
    alpha: float | None = leaf(None, "(0, 1)")
    classes: int | None = static(None, "[1, 1000]")
    bounds: Any = static(None)

    observation_ndim = 2
    _takes_pairs = True
    _simulated_alarms = 60

    def _threshold(self) -> tuple[str, str]:
        return ("gamma", "above") if self.alpha is None else ("alpha", "below")

    def _check(self) -> None:
        if self.bounds is not None:
            pairs = np.atleast_2d(np.asarray(self.bounds, float))
            if pairs.shape[1:] != (2,) or not (
                np.isfinite(pairs).all() and (pairs[:, 0] < pairs[:, 1]).all()
            ):
                raise ValueError(
                    f"bounds={self.bounds!r} is not allowed: it must be (low, high) or a pair for each "
                    "feature, with low below high"
                )
            object.__setattr__(self, "bounds", tuple(map(tuple, pairs.tolist())))

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        features = shape[1] - (self.classes is not None)
        super()._check_shape((shape[0], features))
        if self.bounds is not None and len(self.bounds) not in (1, features):
            raise ValueError(
                f"bounds has {len(self.bounds)} pairs, which is not allowed for {features} features"
            )

    def _refused(self, values: np.ndarray) -> tuple[np.ndarray, str] | None:
        if self.classes is None:
            return None
        refused, labels = np.zeros(values.shape, bool), values[..., -1]
        refused[..., -1] = np.isfinite(labels) & ~np.isin(labels, np.arange(self.classes))
        return refused, f"labels from 0 to {self.classes - 1} in its last column"

    def start(self, example: Array, key: Array) -> Track:
        rows, features = len(example), example.shape[1] - (self.classes is not None)
        zero = jnp.zeros(())
        reference = Reference(
            Pair.zeros((features,)), jnp.ones(features), zero, jnp.zeros((features, int(rows**0.5) + 2)), zero
        )
        track = Track(reference, zero + jnp.nan, zero, zero, zero)
        return jax.tree.map(lambda a: jnp.stack([a] * (self.classes or 1)), track)

    def _restart(self, memory: Track, shape: tuple[int, ...], key: Array) -> Track:
        return memory  # `update` has done it, since it needs the batch

    def update(self, memory: Track, x: Pair) -> tuple[Track, Signal]:
        member = jnp.isfinite(x.high).all(axis=1)[None]
        if self.classes is not None:
            member &= x.high[None, :, -1] == jnp.arange(self.classes)[:, None]
            x = x.at(np.s_[:, :-1])
        x = Pair(x.high.T, x.low.T)

        tracks, alarms, scores, distances = jax.vmap(lambda t, m: self._test(t, x, m))(memory, member)
        drift, empty = alarms.any(), memory.reference.rows == 0
        starting = member.any(axis=1) & (drift | empty)

        def restarted() -> Track:
            def one(track: Track, rows: Array, starts: Array) -> Track:
                zero = jnp.zeros_like(track.n)
                new = Track(
                    self._reference(x, rows, track.reference.shares.shape[1]),
                    track.distance,
                    zero,
                    zero,
                    zero,
                )
                return select(starts, new, track)

            return jax.vmap(one)(tracks, member, starting)

        detail = {"distances": distances, "distance": distances.mean(axis=1), "classes": alarms}
        if self.classes is None:
            detail = {name: detail[name][0] for name in ("distances", "distance")}
        return when(starting.any(), restarted, tracks), Signal(drift, False, scores.max(), detail)

    def _test(self, track: Track, x: Pair, member: Array) -> tuple[Track, Array, Array, Array]:
        reference, rows = track.reference, member.sum().astype(track.n.dtype)
        compared = (rows > 0) & (reference.rows > 0)
        shares = _histograms(x, member, reference)
        distances = jnp.sqrt(((jnp.sqrt(shares) - jnp.sqrt(reference.shares)) ** 2).sum(axis=1))
        size = jnp.abs(distances.mean() - track.distance)

        tested = compared & (track.n >= 2) & (size > track.mean + ROUNDING)
        score = jnp.where(tested, (size - track.mean) / jnp.sqrt(track.squares / track.n), 0)
        if self.alpha is None:
            drift = score > self.gamma
        else:
            freedom = jnp.maximum(track.n - 1, 1)
            drift = betainc(freedom / 2, 0.5, freedom / (freedom + score**2 * track.n)) < self.alpha

        count = track.n + 1
        mean = track.mean + (size - track.mean) / count
        sizes = select(
            jnp.isnan(size), track[2:], (count, mean, track.squares + (size - track.mean) * (size - mean))
        )
        # Shares, where the paper adds counts: float32 counts would stop growing at 2**24.
        merged = reference.shares + (shares - reference.shares) * (rows / (reference.rows + rows))
        after = Track(reference._replace(shares=merged, rows=reference.rows + rows), distances.mean(), *sizes)
        return select(compared, after, track), drift, score, jnp.where(compared, distances, jnp.nan)

    def _reference(self, x: Pair, member: Array, room: int) -> Reference:
        features, rows = len(x.high), member.sum().astype(x.high.dtype)
        if self.bounds is None:
            low, span = _range(x, jnp.broadcast_to(member[None], x.high.shape))
        else:
            pairs = np.broadcast_to(self.bounds, (features, 2))
            low, span = split(pairs[:, 0]), jnp.asarray(pairs[:, 1] - pairs[:, 0], rows.dtype)
        empty = Reference(low, span, jnp.floor(jnp.sqrt(rows)), jnp.zeros((features, room)), rows)
        return empty._replace(shares=_histograms(x, member, empty))


def _range(x: Pair, member: Array) -> tuple[Pair, Array]:
    """The lowest value of each feature of `x` (features, rows), and how far the highest is from it, outliers aside."""
    centre = masked_mean(x.high, member)
    kept = inliers(x.minus(Pair(centre, 0)), member)
    high = jnp.where(kept, x.high, jnp.inf).min(axis=1, keepdims=True)
    low = Pair(high, jnp.where(kept & (x.high == high), x.low, jnp.inf).min(axis=1, keepdims=True))
    return low.at(np.s_[:, 0]), jnp.where(kept, x.minus(low), 0).max(axis=1)


def _histograms(x: Pair, member: Array, reference: Reference) -> Array:
    offset, span = x.minus(reference.low.at(np.s_[:, None])), reference.span[:, None]
    inside = jnp.minimum(
        jnp.floor(offset * jnp.where(span > 0, reference.bins / span, 0)), reference.bins - 1
    )
    place = jnp.where(offset < 0, 0, jnp.where(offset > span, reference.bins, inside) + 1)
    return (
        _counts(jnp.where(member[None], place, -1).astype(jnp.int32), reference.shares.shape[1])
        / member.sum()
    )


def _counts(places: Array, room: int) -> Array:
    """How often each of range(room) occurs in each row of `places`.

    Several counters share one int32, so a few sums do the work of one per bin, with no scatter.
    """
    bits = places.shape[1].bit_length()
    share = 31 // bits
    shift = (places[:, None] - share * jnp.arange(-(-room // share), dtype=jnp.int32)[None, :, None]) * bits
    packed = jnp.where((shift >= 0) & (shift < share * bits), 1 << shift, 0).sum(axis=2, dtype=jnp.int32)
    counts = packed[..., None] >> (bits * jnp.arange(share, dtype=jnp.int32))[None, None] & (2**bits - 1)
    return counts.reshape(len(places), -1)[:, :room]
