"""Several estimators as one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, logsumexp

from jaxdrift._core.randomness import as_key
from jaxdrift.twosample.battery import Battery
from jaxdrift.twosample.estimator import Estimator, traits_of

PILOTS = 128  # arrangements that show each part's mean, spread and skew with no drift
LEAST_SKEW, MOST_SKEW = 0.05, 3.0  # a distance leans to the right, and a squared Gaussian's skew is 2.8
ROUNDING = 1e-4  # a part that varies by less than this share of its size says nothing


class Moments(NamedTuple):
    """Of each part with no drift, (..., 1, parts)."""

    mean: Array
    spread: Array
    skew: Array

    @classmethod
    def of(cls, pilots: Array) -> "Moments":
        mean = pilots.mean(axis=-2, keepdims=True)
        spread = pilots.std(axis=-2, keepdims=True)
        spread = jnp.where(spread > ROUNDING * abs(mean), spread, jnp.inf)
        skew = (((pilots - mean) / spread) ** 3).mean(axis=-2, keepdims=True)
        return lax.stop_gradient(cls(mean, spread, jnp.clip(skew, LEAST_SKEW, MOST_SKEW)))

    def combine(self, parts: Array) -> Array:
        """The log of the mean of the parts' reciprocal tail chances, under gamma laws (Wilson and Hilferty, 1931)."""
        scores = (parts - self.mean) / self.spread
        gaussian = (
            6 / self.skew * (jnp.cbrt(jnp.maximum(1 + self.skew * scores / 2, 1e-6)) - 1) + self.skew / 6
        )
        return logsumexp(-log_ndtr(-gaussian), axis=-1) - jnp.log(parts.shape[-1])


class Combined(Estimator):
    """Several estimators on the same permutations, with one exact p-value. Use it when you don't know what to expect.

    Separate permutations turn each part's distance into a rough chance, and the statistic is the log of the mean of
    their reciprocals. That is one more statistic, so its permutation p-value is exact however rough the chances are.
    `permutation_test` gives each part's own p-value as `parts`.

    Args:
        estimators: The parts. None takes a set that needs no tuning: kernels of several widths, the graph of nearest
            neighbours, and rank sums for a shift and for a change of spread.

    Example:
        >>> import numpy as np, jaxdrift as jd
        >>> x, y = np.random.default_rng(0).normal(size=(2, 60))
        >>> test = jd.permutation_test(x, 3 * y, jd.Combined(), 199)
        >>> float(test.pvalue), float(test.parts["spread"]), bool(test.parts["shift"] > 0.05)
        (0.005, 0.005, True)
    """

    estimators: Sequence[Estimator] | None = None

    _order = 0  # the parts are evened out before they are combined
    _way_out = "take a subsample, or use Combined([MMD(scales=3, random_features=512), MarginalBinning()])"

    def _check(self) -> None:
        if self.estimators is None:
            return
        listed = isinstance(self.estimators, list | tuple) and len(self.estimators) > 0
        if not listed or not all(
            isinstance(e, Estimator) and not isinstance(e, Combined) for e in self.estimators
        ):
            raise ValueError(
                f"estimators={self.estimators!r} is not allowed: it must be a list of other estimators, such as "
                "[MMD(), KS()]"
            )
        object.__setattr__(self, "estimators", tuple(self.estimators))

    @property
    def _members(self) -> Sequence[Estimator]:
        return self.estimators or (Battery(),)

    @property
    def _ranked(self) -> bool:  # type: ignore[override]
        return all(traits_of(member).ranked for member in self._members)

    @property
    def _ignores_offset(self) -> bool:
        return all(traits_of(member).ignores_offset for member in self._members)

    @property
    def _uses_order(self) -> bool:  # type: ignore[override]
        return any(traits_of(member).uses_order for member in self._members)

    @property
    def _longest_curve(self) -> int:  # type: ignore[override]
        return min(traits_of(member).longest_curve for member in self._members)

    def _evened(self, distances: list[Array], sizes: Array, rows: int) -> Array:
        """The members' `distances` as (splits, parts), on a scale that does not depend on the first sides' `sizes`."""
        balance = (sizes * (rows - sizes) / rows)[:, None]
        orders = [traits_of(member).order for member in self._members]
        return jnp.hstack(
            [d.reshape(len(d), -1) * balance ** (o / 2) for d, o in zip(distances, orders, strict=True)]
        )

    def _parts(self, descriptors: list[Any], sides: Array) -> Array:
        distances = [member.compare(d, sides) for member, d in zip(self._members, descriptors, strict=True)]
        return self._evened(distances, sides.sum(axis=1), sides.shape[1])

    def describe(self, window: Array, key: Array) -> tuple[list[Any], Moments]:
        """The members' descriptors, and their moments over random halves of the rows."""
        descriptors = [member.describe(window, key) for member in self._members]
        sides = jax.random.bernoulli(jax.random.fold_in(key, 1), shape=(PILOTS, len(window)))
        sides = sides.at[:, 0].set(True).at[:, -1].set(False)  # so that neither is empty
        return descriptors, Moments.of(self._parts(descriptors, sides.astype(float)))

    def compare(self, descriptor: tuple[list[Any], Moments], sides: Array) -> Array:
        return descriptor[1].combine(self._parts(descriptor[0], sides))

    def _curve(self, descriptor: tuple[list[Any], Moments], times: Array, step: int) -> Array:
        curves = [
            member._curve(d, times, step) for member, d in zip(self._members, descriptor[0], strict=True)
        ]
        sizes = jnp.arange(0, len(times), step).astype(float)
        return descriptor[1].combine(self._evened(curves, sizes, len(times)))


def part_names(combined: Combined) -> list[str]:
    """A name for each part. Several of one class are numbered."""
    if combined.estimators is None:
        return list(Battery.NAMES)
    names = [type(estimator).__name__ for estimator in combined.estimators]
    return [n if names.count(n) == 1 else f"{n} {names[: i + 1].count(n)}" for i, n in enumerate(names)]


def combined_statistics(
    combined: Combined, windows: Array, key: Array, times: Array, extra: tuple[Array, Array]
) -> Array:
    """The kernel of a test: the combination and then each part, (windows, arrangements, 1 + parts).

    `extra` is the split and the pilot arrangements. They come from the test's own design, because pairs and groups
    change how much each part varies.
    """
    split, pilots = extra
    both = jnp.concatenate([times, pilots])
    each = [member._statistics(windows, as_key(key), both, split) for member in combined._members]
    parts = jnp.concatenate([part.reshape(*part.shape[:2], -1) for part in each], axis=2)
    moments = Moments.of(parts[:, len(times) :])
    parts = parts[:, : len(times)]
    return jnp.concatenate([moments.combine(parts)[..., None], parts], axis=2)
