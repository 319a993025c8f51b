"""Distances between two histograms. Each takes the shares `p` and `q`, shaped (bins,)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array


def total_variation(p: Array, q: Array) -> Array:
    return jnp.abs(p - q).sum() / 2


def hellinger(p: Array, q: Array) -> Array:
    return jnp.sqrt(((jnp.sqrt(p) - jnp.sqrt(q)) ** 2).sum() / 2)


def kl(p: Array, q: Array) -> Array:
    return jnp.where(p > 0, p * jnp.log(p / q), 0).sum()


def jensen_shannon(p: Array, q: Array) -> Array:
    middle = (p + q) / 2
    return jnp.sqrt(jnp.maximum(kl(p, middle) + kl(q, middle), 0) / 2)


DISTANCES: dict[str, Callable[[Array, Array], Array]] = {
    "total_variation": total_variation,
    "hellinger": hellinger,
    "jensen_shannon": jensen_shannon,
    "kl": kl,
}
