"""How a test rearranges its rows.

An arrangement gives each row a place. The rows whose places are below the split make the first side. A `Design` says
which arrangements are as likely as the observed one when there is no drift, and knows nothing of what is computed.
"""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdrift._core.randomness import Seed, host_generator

SHUFFLE, NULL, PILOT = range(3)  # the uses of a seed


class Design(Protocol):
    @property
    def free(self) -> bool:
        """Whether every order of the rows is as likely as any other."""

    def on_host(self, seed: Seed, path: tuple[int, ...], count: int) -> np.ndarray:
        """`count` arrangements, (count, rows), for the use of the seed that `path` numbers."""

    def on_device(self, key: Array, count: int) -> Array:
        """The same, for a key that is traced."""


def _permutations(random: np.random.Generator, count: int, rows: int) -> np.ndarray:
    if rows > 256:
        places = np.tile(np.arange(rows), (count, 1))
        return random.permuted(places, axis=1, out=places)
    # A short row is sorted in registers, so random words with each place in their low bits are quicker.
    words = random.bit_generator.random_raw((count, rows)) << 8 | np.arange(rows, dtype=np.uint64)
    words.sort(axis=1)
    return words & 255


def block_of_rows(rows: int, length: int, split: int = 0) -> np.ndarray:
    """Each row's block. Blocks are as even as they can be, and none straddles `split`."""
    sides = [np.arange(size) * max(1, round(size / length)) // size for size in (split, rows - split) if size]
    return np.concatenate([sides[0], *(side + sides[0][-1] + 1 for side in sides[1:])])


@dataclasses.dataclass(frozen=True)
class Blocks:
    """Random orders of the rows, singly or in blocks of neighbours."""

    blocks: np.ndarray  # each row's

    @classmethod
    def of(cls, rows: int, length: int, split: int = 0) -> "Blocks":
        return cls(block_of_rows(rows, length, split))

    @property
    def free(self) -> bool:
        return bool(self.blocks[-1] == len(self.blocks) - 1)

    def on_host(self, seed: Seed, path: tuple[int, ...], count: int) -> np.ndarray:
        random = host_generator(seed, *path)
        rows = len(self.blocks)
        sizes = np.bincount(self.blocks)
        places = np.empty((count, rows), np.int32)
        at_once = max(1, 2**15 // rows)  # so that they stay in the cache
        for first in range(0, count, at_once):
            order: Any = _permutations(random, min(at_once, count - first), len(sizes))
            if not self.free:
                starts = np.empty(order.shape, int)
                np.put_along_axis(
                    starts, order.astype(int), np.cumsum(sizes[order], axis=1) - sizes[order], axis=1
                )
                order = (starts - (np.cumsum(sizes) - sizes)[None])[:, self.blocks] + np.arange(rows)[None]
            places[first : first + at_once] = order
        return places

    def on_device(self, key: Array, count: int) -> Array:
        luck = jax.random.bits(key, (count, int(self.blocks[-1]) + 1))
        return jnp.argsort(jnp.argsort(luck[:, self.blocks], axis=1), axis=1).astype(jnp.int32)
