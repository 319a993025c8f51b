"""Counting rows by bits. A bin is a set of rows and so is a side, so a count is the ones that two bit sets share."""

import jax.numpy as jnp
from jax import Array, lax

WORD = 32
UNROLLED = 32  # words in one fused loop. XLA does not vectorise a sum over a short axis.


def packed(flags: Array) -> Array:
    """Bools (..., rows) as words (words, ...)."""
    spare = [(0, 0)] * (flags.ndim - 1) + [(0, -flags.shape[-1] % WORD)]
    bits = jnp.pad(flags, spare).reshape(*flags.shape[:-1], -1, WORD).astype(jnp.uint32)
    places = lax.broadcasted_iota(jnp.uint32, bits.shape, bits.ndim - 1)
    return jnp.moveaxis((bits << places).sum(axis=-1, dtype=jnp.uint32), -1, 0)


def _ones(words: list[Array]) -> Array:
    """The ones in all the `words`. Carry-save adders (Harley and Seal) first turn 15 words into 4 to be counted.

    On a processor with no vector instruction for it, counting a word's ones costs more than adding three words.
    """
    total, weight = jnp.zeros_like(words[0]), 0
    while words:
        carries = []
        while len(words) > 2:
            a, b, c, *words = words
            carries.append((a & b) | ((a ^ b) & c))
            words.append(a ^ b ^ c)
        total += sum(map(lax.population_count, words)) << weight
        words, weight = carries, weight + 1
    return total


def shared_ones(bins: Array, sides: Array) -> Array:
    """For words `bins` (words, ...) and `sides` (words, splits), the rows in both, (..., splits)."""
    groups = -(-len(bins) // UNROLLED)
    size = -(-len(bins) // groups)

    def grouped(words: Array) -> Array:
        spare = [(0, groups * size - len(words))] + [(0, 0)] * (words.ndim - 1)
        return jnp.pad(words, spare).reshape(groups, size, *words.shape[1:])

    def add(total: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
        both = [
            group[0][at][..., None] & lax.expand_dims(group[1][at], range(bins.ndim - 1))
            for at in range(size)
        ]
        return total + _ones(both), None

    zeros = jnp.zeros((*bins.shape[1:], sides.shape[1]), jnp.uint32)
    return lax.scan(add, zeros, (grouped(bins), grouped(sides)))[0].astype(jnp.int32)
