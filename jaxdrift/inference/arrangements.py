"""Random orders of a window's rows, singly or in blocks."""

import numpy as np

from jaxdrift._core.randomness import Seed, host_generator

SHUFFLE, NULL, PILOT = range(3)  # the uses of a seed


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


def random_places(seed: Seed, path: tuple[int, ...], count: int, blocks: np.ndarray) -> np.ndarray:
    """The place of each row in each of `count` random orders of its `blocks`."""
    random, rows, sizes = host_generator(seed, *path), len(blocks), np.bincount(blocks)
    places, group = np.empty((count, rows), np.int32), max(1, 2**15 // rows)
    for first in range(0, count, group):
        order = _permutations(random, min(group, count - first), len(sizes))
        if len(sizes) < rows:
            starts = np.empty(order.shape, int)
            np.put_along_axis(
                starts, order.astype(int), np.cumsum(sizes[order], axis=1) - sizes[order], axis=1
            )
            order = (starts - (np.cumsum(sizes) - sizes)[None])[:, blocks] + np.arange(rows)[None]
        places[first : first + group] = order
    return places
