"""Exact counts of errors, for detectors whose float32 running mean would stall on long streams."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdrift._core.precision import real


class Tally(NamedTuple):
    steps: Array
    errors: Array

    @classmethod
    def empty(cls) -> "Tally":
        return cls(jnp.int32(0), jnp.int32(0))

    def add(self, x: Array) -> "Tally":
        halve = self.steps >> 30  # keeps the rate, and the counts inside int32
        return Tally((self.steps >> halve) + 1, (self.errors >> halve) + (x == 1))

    @property
    def n(self) -> Array:
        return self.steps.astype(real())

    @property
    def rate(self) -> Array:
        return self.errors.astype(real()) / self.n
