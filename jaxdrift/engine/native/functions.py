"""Exponentials and logarithms in plain arithmetic, since LLVM would call the C library once for each lane.

Each is within 4 units in the last place, in float32 and in float64.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# ln 2 in two parts. The first has so few bits that its product with any exponent is exact.
LN2_HIGH, LN2_LOW = 0.693359375, -2.1219444005469057e-4


def _polynomial(x: Array, coefficients: list[float]) -> Array:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _small_expm1(x: Array) -> Array:
    """Taylor's series, for |x| up to ln(2) / 2."""
    terms = 8 if x.dtype == np.float32 else 14
    return x + x * x * _polynomial(x, [1 / math.factorial(n) for n in range(2, terms)])


def exp(x: Array) -> Array:
    info = np.finfo(x.dtype)
    x = jnp.clip(x, (info.minexp - 30) * math.log(2), (info.maxexp + 1) * math.log(2))
    k = jnp.round(x * (1 / math.log(2)))
    result = 1 + _small_expm1(x - k * LN2_HIGH - k * LN2_LOW)
    whole = k.astype(np.int32)
    for part in (whole >> 1, whole - (whole >> 1)):  # 2 ** k itself may be out of range
        bits = (part + (info.maxexp - 1)).astype(f"i{x.dtype.itemsize}") << info.nmant
        result *= lax.bitcast_convert_type(bits, x.dtype)
    return result


def log(x: Array) -> Array:
    """With x = m 2^k and m near 1, ln m = 2 artanh((m - 1) / (m + 1))."""
    info, whole = np.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}")
    bits = lax.bitcast_convert_type(x, whole)
    exponent = (bits - np.array(0.5**0.5, x.dtype).view(whole)) >> info.nmant
    m = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    s, k = (m - 1) / (m + 1), exponent.astype(np.int32).astype(x.dtype)
    terms = 5 if x.dtype == np.float32 else 11
    series = 2 * s + s * (s * s) * _polynomial(s * s, [2 / (2 * n + 1) for n in range(1, terms)])
    result = jnp.where(x < jnp.inf, k * LN2_HIGH + (series + k * LN2_LOW), x)
    return jnp.where(x < info.tiny, jnp.where(x < 0, jnp.nan, -jnp.inf), result)


def expm1(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < 0.34, _small_expm1(x), exp(x) - 1)


def log1p(x: Array) -> Array:
    rounded = 1 + x
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + jnp.where(jnp.isfinite(lost), lost, 0)


def tanh(x: Array) -> Array:
    small = expm1(-2 * jnp.abs(x))
    return -jnp.sign(x) * small / (2 + small)


FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "exp": exp,
    "log": log,
    "expm1": expm1,
    "log1p": log1p,
    "tanh": tanh,
    "logistic": lambda x: 1 / (1 + exp(-x)),
}
