"""The rows that a circular block bootstrap reads.

A stream's row at a step depends on its own blocks, the trial and the step's number alone. Phases are whole
numbers, so no cut of the steps into calls can round them differently.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdrift._core.randomness import host_generator, mix, uniform
from jaxdrift.calibration.blocks import Blocks

FINE = 256  # parts of a step in which a phase is counted


class Circle(NamedTuple):
    """Each stream's reference, with its end joined to its start. Every field has a value per stream."""

    first: Any  # its first row, among all the references laid end to end
    rows: Any
    length: Any  # of a block
    jitter: Any
    period: Any
    cycles: Any
    whole_turn: Any  # the period, as a phase
    turn: Any  # how far a block moves the phase
    word: Any  # the trial's random bits
    phase: Any  # of the first block


def circle_of(blocks: Blocks, sizes: np.ndarray, room: int, key: Any, trial: int) -> Circle:
    """All streams use the same random numbers, so none depends on its place. Each has `room` rows in the table."""
    generator, cycles = host_generator(key, trial), np.maximum(sizes // blocks.period, 1)
    word = np.full(len(sizes), generator.integers(2**32, dtype=np.uint32))
    whole_turn = np.round(FINE * blocks.period).astype(np.int64)
    return Circle(
        first=np.int32(room * np.arange(len(sizes))),
        rows=np.int32(np.round(cycles * blocks.period)),
        length=np.int32(blocks.length),
        jitter=np.int32(blocks.jitter),
        period=np.float32(blocks.period),
        cycles=np.float32(cycles),
        whole_turn=np.int32(whole_turn),
        turn=np.int32(FINE * blocks.length % whole_turn),
        word=word,
        phase=np.int32(FINE * np.floor(generator.random() * blocks.period)),
    )


def _wrapped(row: Any, circle: Circle) -> Any:
    for _ in range(3):
        row = row - circle.rows * (row >= circle.rows)
    return row


def _block_start(circle: Circle, block: Any, phase: Any) -> Any:
    """A random whole number of periods, plus the phase and some jitter. It takes NumPy or JAX arrays."""
    bits = mix(mix(block.astype(np.uint32)) + circle.word)
    cycle = (uniform(bits) * circle.cycles).astype(np.int32).astype(np.float32)
    jitter = uniform(mix(bits)) * (2 * circle.jitter + 1).astype(np.float32)
    start = (cycle * circle.period).round().astype(np.int32) + (phase + FINE // 2 >> FINE.bit_length() - 1)
    return _wrapped(start + jitter.astype(np.int32), circle)


class Cursor(NamedTuple):
    """Where each stream reads."""

    row: Any  # in the table of all references
    place: Any  # in the block
    block: Any
    phase: Any


def cursor_at(circle: Circle, step: int) -> Cursor:
    """The cursor after `step` steps, in NumPy arrays."""
    block, place = np.divmod(step, circle.length.astype(np.int64))
    phase = np.int32((circle.phase + block * circle.turn) % circle.whole_turn)
    row = circle.first + (_block_start(circle, block, phase) + place) % circle.rows
    return Cursor(np.int32(row), np.int32(place), block.astype(np.uint32), phase)


def moved(circle: Circle, cursor: Cursor) -> Cursor:
    """One stream's cursor a step later."""
    ended = cursor.place + 1 == circle.length
    phase = cursor.phase + circle.turn
    phase = jnp.where(
        ended, jnp.where(phase >= circle.whole_turn, phase - circle.whole_turn, phase), cursor.phase
    )
    block = cursor.block + ended
    onward = jnp.where(cursor.row + 1 == circle.first + circle.rows, circle.first, cursor.row + 1)
    row = jnp.where(ended, circle.first + _block_start(circle, block, phase), onward)
    return Cursor(row, jnp.where(ended, 0, cursor.place + 1), block, phase)


def rows_from(circle: Circle, cursor: Cursor, steps: int) -> Any:
    """The rows (steps, streams) that `moved` would give from `cursor`, all at once."""
    circle, cursor = jax.tree.map(lambda a: a[None], (circle, cursor))
    ahead, place = jnp.divmod(cursor.place + jnp.arange(steps, dtype=np.int32)[:, None], circle.length)
    phase = (cursor.phase + ahead * circle.turn) % circle.whole_turn
    start = _block_start(circle, cursor.block + ahead.astype(np.uint32), phase)
    return circle.first + _wrapped(start + place, circle)
