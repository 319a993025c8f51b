"""What an estimator is."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.parameters import Parameters
from jaxdrift._core.precision import real


class Estimator(Parameters):
    """Base of every estimator: a descriptor of a window, and a distance between two sides of it.

    A subclass declares its parameters as fields, and defines `describe` and `compare`. Both are pure.
    The descriptor is built once and serves every split and every permutation. Tests shuffle the rows
    before describing them, so a descriptor cannot learn the sides from their order.

    Example:
        >>> import jaxdrift as jd
        >>> class MeanGap(jd.Estimator):
        ...     def describe(self, window, key):
        ...         return window[:, 0]
        ...     def compare(self, values, sides):
        ...         return abs(sides @ values / sides.sum(1) - (1 - sides) @ values / (1 - sides).sum(1))
        >>> float(jd.permutation_test([0, 1, 2], [4, 5, 6], estimator=MeanGap()).statistic)
        4.0
    """

    # `Traits` describes these.
    _order: ClassVar[int] = 1
    _ranked: ClassVar[bool] = False
    _uses_order: ClassVar[bool] = False
    _chunk: ClassVar[int] = 1024
    _thrift: ClassVar[int] = 1
    _wide: ClassVar[bool] = False
    # The most windows that are prepared on the host, where that only saves compiling.
    _most_prepared: ClassVar[float] = math.inf
    _longest_curve: ClassVar[int] = 5000
    _way_out: ClassVar[str] = "take a subsample, or use MMD(random_features=512)"

    @property
    def _ignores_offset(self) -> bool:
        return type(self).__module__.startswith("jaxdrift.")

    def describe(self, window: Array, key: Array) -> Any:
        """The descriptor, any pytree, of the finite rows `window` (rows, features)."""
        raise NotImplementedError(f"{type(self).__name__} must define describe(window, key)")

    def compare(self, descriptor: Any, sides: Array) -> Array:
        """One distance for each row of `sides` (splits, rows), which is 1.0 on the first side, else 0.0."""
        raise NotImplementedError(f"{type(self).__name__} must define compare(descriptor, sides)")

    def _prepared(self, windows: np.ndarray, key: np.ndarray) -> np.ndarray:
        """A batch of windows after whatever is better done on the host."""
        return windows

    def _for_prepared(self) -> "Estimator":
        """The estimator that gives for prepared windows what this one gives for the windows themselves."""
        return self

    def _describe_each(self, windows: Array, key: Array) -> Any:
        return jax.vmap(lambda window: self.describe(window, key))(windows)

    def _statistics(self, windows: Array, key: Array, times: Array, split: Array) -> Array:
        """As `_distances`, from the windows themselves, for an estimator that can skip its descriptor."""
        return self._distances(self._describe_each(windows, key), times, split)

    def _distances(self, descriptors: Any, times: Array, split: Array) -> Array:
        """The distance at `split`, for a batch of descriptors by the arrangements in `times` (arrangements, rows)."""
        sides = (times < split).astype(float)
        return lax.map(lambda descriptor: self.compare(descriptor, sides), descriptors)

    def _curve(self, descriptor: Any, times: Array, step: int) -> Array:
        """For one arrangement, the distance at the splits 0, step, 2 step, ... below the rows' count."""
        splits = jnp.arange(0, len(times), step)
        group = min(len(splits), 512)
        groups = jnp.pad(splits, (0, -len(splits) % group)).reshape(-1, group, 1)
        sides = lambda splits: (times[None] < jnp.maximum(splits, 1)).astype(float)  # noqa: E731
        return lax.map(lambda part: self.compare(descriptor, sides(part)), groups).reshape(-1)[: len(splits)]


def sums_before(values: Array, times: Array, step: int) -> Array:
    """The sum of `values` (rows, ...) over the rows placed before each of the splits 0, step, 2 step, ..."""
    rows = len(times)
    order = jnp.zeros(rows, jnp.int32).at[times].set(jnp.arange(rows, dtype=jnp.int32), unique_indices=True)
    last = (rows - 1) // step
    # A gather in time order, because a float scatter-add would round differently from run to run.
    segments = values[order[: last * step]].reshape(last, step, *values.shape[1:]).sum(axis=1)
    return exclusive_sums(segments)


def exclusive_sums(segments: Array) -> Array:
    """0, then the running sums along the first axis."""
    zero = jnp.zeros(segments.shape[1:], segments.dtype)
    total, sums = lax.scan(lambda total, row: (total + row, total), zero, segments)
    return jnp.concatenate([sums, total[None]])


class Traits(NamedTuple):
    """What the code that drives an estimator needs to know of it."""

    order: int  # with no drift the distance shrinks like (1 / n1 + 1 / n2) ** (order / 2)
    ranked: bool  # whether only the order of each feature's values matters, so that ranks may stand in
    ignores_offset: bool  # whether a constant may be taken from each feature, to keep more digits
    uses_order: bool  # whether the order of the rows within a side matters
    chunk: int  # permutations in one call
    thrift: int  # how many times more windows suit a batch than the size of the descriptor suggests
    wide: bool  # whether its arithmetic runs across the windows of a batch, so that a large batch pays
    longest_curve: int  # the longest window for `locate`, where a curve costs more than linear time
    way_out: str  # advice for a window that is too large


def traits_of(estimator: Estimator) -> Traits:
    """The traits that the estimator's class declares."""
    return Traits(
        order=estimator._order,
        ranked=estimator._ranked,
        ignores_offset=estimator._ignores_offset,
        uses_order=estimator._uses_order,
        chunk=estimator._chunk,
        thrift=estimator._thrift,
        wide=estimator._wide,
        longest_curve=estimator._longest_curve,
        way_out=estimator._way_out,
    )


def on_host(estimator: Estimator, windows: int) -> tuple[Callable[..., np.ndarray], Estimator]:
    """What prepares a batch of windows on the host, and the estimator that takes them from there.

    A subclass may describe its windows in its own way.
    """
    if windows > estimator._most_prepared or not type(estimator).__module__.startswith("jaxdrift."):
        return lambda windows, _: windows, estimator
    return estimator._prepared, estimator._for_prepared()


def curve_of(estimator: Estimator, descriptor: Any, times: Array, step: int = 1) -> Array:
    """The distance at the splits 0, step, 2 step, ... when the rows have the places `times`."""
    return estimator._curve(descriptor, times, step)


def split_weights(estimator: Estimator, rows: int, step: int = 1) -> np.ndarray:
    """Factors that even out a curve's noise, which grows toward the ends where one side is small."""
    splits = np.arange(0, rows, step)
    return ((splits * (rows - splits) / rows) ** (estimator._order / 2)).astype(real())
