"""Seeds, keys and cheap random bits."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Seed: TypeAlias = int | np.integer[Any] | np.ndarray | Array


def key_words(seed: Seed) -> Any:
    """An int or a JAX key as two uint32, a form that slices, stacks and saves like any array."""
    if isinstance(seed, int | np.integer) and not isinstance(seed, bool) and 0 <= seed < 2**64:
        return np.array(divmod(int(seed), 2**32), np.uint32)
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.shape == ():
            return jax.random.key_data(seed)[:2]
    elif isinstance(seed, jax.Array | np.ndarray):
        if seed.shape == (2,) and seed.dtype == np.uint32:
            return seed
        if seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
            return jnp.stack([jnp.uint32(0), seed.astype(jnp.uint32)])
    raise ValueError(f"seed={seed!r} is not allowed: it must be an int in [0, 2**64) or one JAX key")


def as_key(seed: Seed) -> Array:
    return jax.random.wrap_key_data(jnp.asarray(key_words(seed)), impl="threefry2x32")


def host_generator(seed: Seed, *path: int) -> np.random.Generator:
    """A NumPy generator for the use that `path` numbers, independent of every other path's."""
    words = np.asarray(key_words(seed)).tolist()
    return np.random.default_rng(np.random.SeedSequence(words, spawn_key=path))


def mix(bits: Array) -> Array:
    """Hash uint32 to uint32, for draws inside a step, where Threefry would cost more than the step."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x7FEB352D)
    bits = (bits ^ (bits >> 15)) * np.uint32(0x846CA68B)
    return bits ^ (bits >> 16)


def uniform(bits: Array) -> Array:
    """uint32 as float32 in [0, 1)."""
    return (bits >> 8).astype(jnp.int32).astype(jnp.float32) * np.float32(2.0**-24)
