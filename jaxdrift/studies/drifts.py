"""Ways of passing from one concept of a source to the next. All are pure, and batch under `vmap`."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdrift._core.parameters import check_number, is_traced
from jaxdrift._core.randomness import Seed, as_key
from jaxdrift.studies.sources import Source


class Stream(NamedTuple):
    """Generated observations and the truth about them.

    Attributes:
        values: (steps, features), or (steps, batch_size, features).
        concepts: The concept of each row.
        changes: The first step of each new concept; for a gradual change, its middle.
    """

    values: Array
    concepts: Array
    changes: Array


def _positions(steps: int, batch_size: int | None) -> Array:
    check_number("steps", steps, "[1, inf)", whole=True)
    if batch_size is None:
        return jnp.arange(steps)
    check_number("batch_size", batch_size, "[1, inf)", whole=True)
    return jnp.tile(jnp.arange(steps)[:, None], (1, batch_size))


def _changes(changes: Sequence[int] | Array | None, steps: int) -> Array:
    if changes is not None and not is_traced(changes):
        for change in np.ravel(changes):
            check_number("changes", change.item(), f"[1, {steps - 1}]", whole=True)
    return jnp.sort(jnp.asarray(steps // 2 if changes is None else changes, int).reshape(-1))


def _stream(source: Source, key: Array, concepts: Array, changes: Array) -> Stream:
    return Stream(source(key, concepts.reshape(-1)).reshape(*concepts.shape, -1), concepts, changes)


def abrupt(
    source: Source,
    seed: Seed,
    steps: int,
    changes: Sequence[int] | Array | None = None,
    *,
    batch_size: int | None = None,
) -> Stream:
    """The next concept begins at each of `changes`; by default one does, in the middle.

    With `batch_size`, each step is a batch of that many rows.

    Example:
        >>> from jaxdrift import studies
        >>> stream = studies.abrupt(studies.sea, 0, 6, [2, 5])
        >>> stream.values.shape, stream.concepts.tolist()
        ((6, 4), [0, 0, 1, 1, 1, 2])
    """
    positions, starts = _positions(steps, batch_size), _changes(changes, steps)
    return _stream(source, as_key(seed), jnp.searchsorted(starts, positions, side="right"), starts)


def gradual(
    source: Source,
    seed: Seed,
    steps: int,
    changes: Sequence[int] | Array | None = None,
    *,
    width: float,
    batch_size: int | None = None,
) -> Stream:
    """As `abrupt`, but the next concept's share rises linearly over `width` steps around each change."""
    if not is_traced(width):
        check_number("width", width, "[0, inf)")
    positions, starts = _positions(steps, batch_size), _changes(changes, steps)
    for_rows, for_mixing = jax.random.split(as_key(seed))
    blurred = positions + 0.5 + width * (jax.random.uniform(for_mixing, positions.shape) - 0.5)
    return _stream(source, for_rows, jnp.searchsorted(starts, blurred, side="right"), starts)


def recurring(
    source: Source, seed: Seed, steps: int, every: int, *, concepts: int = 2, batch_size: int | None = None
) -> Stream:
    """The first `concepts` concepts take turns, each for `every` steps."""
    check_number("every", every, "[1, inf)", whole=True)
    check_number("concepts", concepts, "[2, inf)", whole=True)
    return _stream(
        source,
        as_key(seed),
        _positions(steps, batch_size) // every % concepts,
        jnp.arange(every, steps, every),
    )
