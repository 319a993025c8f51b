"""Sources of rows.

A source is a pure function `source(key, concepts)`. `concepts` (rows,) numbers the concept that each row
is drawn from, and the result is (rows, features), with the label as the last feature. Set a source's
other arguments with `functools.partial`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdrift._core.arrays import as_numbers
from jaxdrift._core.parameters import check_number

Source = Callable[[Array, Array], Array]


def _labelled(features: Array, label: Array) -> Array:
    return jnp.concatenate([features.astype(float), label.astype(float)[:, None]], axis=1)


def sea(key: Array, concepts: Array, *, first: int | None = None) -> Array:
    """Three features on [0, 10] (Street and Kim, 2001).

    The label says whether the first two sum to at most 8, 9, 7 or 9.5.
    Concept 0 is the threshold numbered `first`, or a random one, and later concepts follow in that order.
    """
    for_rows, for_first = jax.random.split(key)
    rule = (concepts + (jax.random.randint(for_first, (), 0, 4) if first is None else first)) % 4
    features = 10 * jax.random.uniform(for_rows, (len(concepts), 3))
    return _labelled(features, features[:, 0] + features[:, 1] <= jnp.array([8, 9, 7, 9.5])[rule])


def stagger(key: Array, concepts: Array, *, first: int | None = None) -> Array:
    """Size, colour and shape, each 0, 1 or 2 (Schlimmer and Granger, 1986).

    The rules are small and red; green or circular; medium or large. `first` is as for `sea`.
    """
    for_rows, for_first = jax.random.split(key)
    rule = (concepts + (jax.random.randint(for_first, (), 0, 3) if first is None else first)) % 3
    size, colour, shape = features = jax.random.randint(for_rows, (3, len(concepts)), 0, 3)
    label = jnp.select(
        [rule == 0, rule == 1], [(size == 0) & (colour == 0), (colour == 1) | (shape == 0)], size > 0
    )
    return _labelled(features.T, label)


def hyperplane(key: Array, concepts: Array, *, angle: float = math.pi / 2) -> Array:
    """Points on [-1, 1]^2, labelled by their side of a line through the origin that turns by `angle` per concept.

    The line starts at a random angle. No single feature's distribution changes.
    """
    for_rows, for_start = jax.random.split(key)
    turned = 2 * math.pi * jax.random.uniform(for_start) + angle * concepts
    points = jax.random.uniform(for_rows, (len(concepts), 2), minval=-1)
    return _labelled(points, points[:, 0] * jnp.cos(turned) + points[:, 1] * jnp.sin(turned) > 0)


def rbf(key: Array, concepts: Array, *, features: int = 5, centroids: int = 10) -> Array:
    """Random radial basis functions, with a new model for each concept.

    A centroid has a centre in the unit cube, a width and a weight in [0, 1], and one of two labels. A row
    lies in a random direction from its centroid, at a Gaussian distance of that width.
    """
    for_models, for_choices, for_rows = jax.random.split(key, 3)

    def row(concept: Array, choice: Array, noise: Array) -> Array:
        model = jax.random.uniform(jax.random.fold_in(for_models, concept), (centroids, features + 3))
        weights = jnp.cumsum(model[:, -1])
        centroid = model[(weights < choice * weights[-1]).sum()]
        offset = noise[1:] / jnp.linalg.norm(noise[1:]) * noise[0] * centroid[-2]
        return jnp.append(centroid[:features] + offset, centroid[-3] > 0.5)

    rows = len(concepts)
    return jax.vmap(row)(
        concepts, jax.random.uniform(for_choices, (rows,)), jax.random.normal(for_rows, (rows, features + 1))
    )


def checkerboard(key: Array, concepts: Array, *, angle: float = 0.449, side: float = 0.5) -> Array:
    """Points on the unit square, coloured by a board that turns about the origin by `angle` per concept.

    The points' own distribution never changes (Ditzler and Polikar, 2011).
    """
    points = jax.random.uniform(key, (len(concepts), 2))
    cos, sin = jnp.cos(angle * concepts), jnp.sin(angle * concepts)
    across, along = points[:, 0] * cos - points[:, 1] * sin, points[:, 0] * sin + points[:, 1] * cos
    return _labelled(points, (jnp.floor(across / side) + jnp.floor(along / side)) % 2)


def circling_gaussians(key: Array, concepts: Array, *, angle: float = 2 * math.pi / 200) -> Array:
    """Two Gaussians of variance 0.5, opposite on the unit circle (Ditzler and Polikar, 2011).

    They turn by `angle` per concept.
    """
    for_labels, for_rows = jax.random.split(key)
    label = jax.random.bernoulli(for_labels, shape=concepts.shape)
    turned = angle * concepts + math.pi * label
    centres = jnp.stack([jnp.cos(turned), jnp.sin(turned)], axis=1)
    return _labelled(centres + 0.5**0.5 * jax.random.normal(for_rows, centres.shape), label)


def from_table(table: Any, split: int | None = None) -> Source:
    """A source with two concepts: the rows of `table` before `split`, by default its middle, and those after.

    Rows are drawn with replacement. Those with a missing value are never drawn.
    """
    values = as_numbers("table", table).astype(float)
    if values.ndim != 2:
        raise ValueError(f"table of shape {values.shape} is not allowed: it must be (rows, features)")
    split = len(values) // 2 if split is None else split
    check_number("split", split, f"[1, {len(values) - 1}]", whole=True)
    whole = np.isfinite(values).all(axis=1)
    before, rows = int(whole[:split].sum()), values[whole]
    if before in (0, len(rows)):
        raise ValueError(f"split={split} is not allowed: one side has no row without a missing value")
    # float32 would round away the variation of a feature that is far from 0.
    rows = rows - np.where(np.abs(rows.mean(axis=0)) > 1e4 * rows.std(axis=0), rows[0], 0)

    def source(key: Array, concepts: Array) -> Array:
        later = concepts % 2 == 1
        drawn = jax.random.randint(
            key, concepts.shape, jnp.where(later, before, 0), jnp.where(later, len(rows), before)
        )
        return jnp.asarray(rows)[drawn]

    return source


def with_noise(source: Source, features: int) -> Source:
    """`source` with `features` standard Gaussian features in front of its own."""
    check_number("features", features, "[0, inf)", whole=True)

    def noisy(key: Array, concepts: Array) -> Array:
        for_rows, for_noise = jax.random.split(key)
        return jnp.concatenate(
            [jax.random.normal(for_noise, (len(concepts), features)), source(for_rows, concepts)], axis=1
        )

    return noisy
