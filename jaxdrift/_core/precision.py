"""Carrying float64 observations through float32 kernels."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

CACHED = 2**14  # numbers that are split at once, so that the second pass finds them in the cache


def real() -> np.dtype[Any]:
    """The float type of every kernel: float64 with x64 on, float32 otherwise."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def matmul(a: Array, b: Array) -> Array:
    """A product in full precision; accelerators would otherwise round the factors to 10 bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class Pair(NamedTuple):
    """A number as `high + low`: 48 bits in two float32, so unit noise survives beside 1e9."""

    high: Any
    low: Any

    def minus(self, origin: "Pair") -> Array:
        return (self.high - origin.high) + (self.low - origin.low)

    def at(self, index: Any) -> "Pair":
        return Pair(self.high[index], self.low[index])

    def row(self, t: Array | int) -> "Pair":
        return Pair(*(lax.dynamic_index_in_dim(a, t, 0, False, allow_negative_indices=False) for a in self))

    @classmethod
    def zeros(cls, shape: tuple[int, ...] = ()) -> "Pair":
        return cls(jnp.zeros(shape), jnp.zeros(shape))


def split_into(values: np.ndarray, high: np.ndarray, low: np.ndarray | None) -> None:
    """Write `values` to the buffers of a pair. `low` must hold zeros, or be None if it is not needed."""
    try:
        with np.errstate(over="raise", invalid="ignore"):
            if low is None or np.can_cast(values.dtype, high.dtype):
                np.copyto(high, values, casting="unsafe")
                return
            step = max(1, CACHED * len(values) // max(values.size, 1)) if values.ndim else 0
            for part in (
                (slice(first, first + step) for first in range(0, len(values), step)) if step else [...]
            ):
                np.copyto(high[part], values[part], casting="unsafe")
                np.subtract(values[part], high[part], out=low[part], casting="unsafe")
    except FloatingPointError:
        check_range(values)
        raise


def check_range(values: np.ndarray) -> None:
    """Raise a ValueError if a finite value is too large for the kernels."""
    limit = np.finfo(real()).max
    if values.dtype.kind != "f" or values.itemsize <= limit.itemsize or not values.size:
        return
    if max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None)) > limit:
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        if largest > limit:
            raise ValueError(
                f"data holds {largest:g}, beyond float32's 3.4e38: rescale it, or set JAX_ENABLE_X64=1"
            ) from None


def split(values: np.ndarray | Array) -> Pair:
    """Host or device values as a pair."""
    if isinstance(values, jax.Array):
        high = values.astype(real())
        return Pair(high, jnp.zeros_like(high))
    pair = Pair(np.empty(values.shape, real()), np.zeros(values.shape, real()))
    split_into(values, *pair)
    return pair
