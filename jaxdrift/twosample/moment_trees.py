"""Trees that learn time from the features."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdrift._core.parameters import static
from jaxdrift._core.precision import matmul
from jaxdrift.twosample.binning import Binning, members
from jaxdrift.twosample.features import doubled_ranks


class Candidates(NamedTuple):
    """All that does not depend on time, and so serves every permutation."""

    left: Array  # (cuts * features, rows): 1 where a row lies left of a candidate cut
    weights: Array  # (trees, rows): the bootstrap
    offered: Array  # (trees, nodes, features): the features that each node may cut


class MomentTrees(Binning):
    """Regression trees that predict (T, T^2, ..., T^degree) from the features (Hinder et al., 2022).

    T is a row's place in the window, scaled to [0, 1], and the leaves are the bins. Since the trees
    learn from time, a permutation test grows them again for every permutation; nothing less is valid.
    The distance is therefore well above 0 with no drift. Each node takes, among the quantile cuts of the
    features that it is offered, the one that most lowers the squared error.

    Args:
        trees: The number of trees.
        forest: True grows each tree on a bootstrap sample, as a random forest does. False grows
            independent trees on all rows, which differ by the features that their nodes are offered.
        degree: The highest power of time.
        min_leaf: The fewest rows in a leaf. In a small window it falls to a quarter of the rows.
        depth: The most levels of cuts.
        cuts: Candidate cuts per feature.
        feature_share: The chance that a node is offered a feature; it always gets at least one.
        skip: The share of the first side, at its end, that fitting leaves out. It has no effect in
            `locate`, where one set of trees serves all splits.
    """

    trees: int = static(12, "[1, 1000]")
    forest: bool = static(True, (True, False))
    degree: int = static(2, "[1, 8]")
    min_leaf: int = static(10, "[1, inf)")
    depth: int = static(4, "[1, 10]")
    cuts: int = static(7, "[1, 255]")
    feature_share: float = static(0.7, "(0, 1]")
    skip: float = static(0.0, "[0, 1)")

    _ranked = True
    _uses_order = True
    _chunk = 128
    _way_out = "take a subsample, or use fewer cuts"

    def describe(self, window: Array, key: Array) -> Any:
        rows, features = window.shape
        bounds = jnp.asarray([math.ceil(2 * rows * (i + 1) / (self.cuts + 1)) for i in range(self.cuts)])
        left = (doubled_ranks(window.T)[None] < bounds[:, None, None]).reshape(-1, rows).astype(float)
        for_rows, for_features = jax.random.split(key)
        weights = jnp.ones((self.trees, rows))
        if self.forest:
            drawn = jax.random.randint(for_rows, weights.shape, 0, rows)
            weights = jax.vmap(lambda picks: jnp.bincount(picks, length=rows))(drawn).astype(float)
        luck = jax.random.uniform(for_features, (self.trees, 2**self.depth, features))
        return Candidates(left, weights, (luck < self.feature_share) | (luck == luck.min(2, keepdims=True)))

    def compare(self, descriptor: Any, sides: Array) -> Array:
        """With only the sides to go by, time runs through the first side's rows and then the second's."""

        def one(side: Array) -> Array:
            times = jnp.where(side > 0, jnp.cumsum(side), side.sum() + jnp.cumsum(1 - side)) - 1
            return self._distance(descriptor, times, side.sum())

        return lax.map(one, sides)

    def _distances(self, descriptors: Candidates, times: Array, split: Array) -> Array:
        return lax.map(lambda d: lax.map(lambda one: self._distance(d, one, split), times), descriptors)

    def _distance(self, descriptor: Candidates, times: Array, split: Array) -> Array:
        first = times.min()  # not 0 where whole groups have changed the sides' sizes
        times, split = times - first, split - first
        skipped = (times >= split * (1 - self.skip)) & (times < split)
        leaves = members(*self._grow(descriptor, times, ~skipped))
        return Binning.compare(self, leaves, (times < split).astype(float)[None])[0]

    def _curve(self, descriptor: Any, times: Array, step: int) -> Array:
        leaves = members(*self._grow(descriptor, times, jnp.ones(len(times), bool)))
        return super()._curve(leaves, times, step)

    def _grow(self, descriptor: Candidates, times: Array, used: Array) -> tuple[Array, int]:
        """Each row's leaf in each tree.

        The left children of a level weigh all their cuts in one product, and their siblings follow by subtraction.
        """
        left, weights, offered = descriptor
        rows = len(times)
        min_leaf = max(1, min(self.min_leaf, rows // 4))
        time = times.astype(float) / (rows - 1)
        # Centring leaves the gains as they are, and keeps them clear of float32's rounding.
        targets = jnp.stack([jnp.ones(rows), *(time**j - 1 / (j + 1) for j in range(1, self.degree + 1))])
        targets = targets[:, None] * (weights * used[None])[None]

        # The last column takes in every row, and so gives each node's totals.
        columns = jnp.concatenate([left, jnp.ones((1, rows))]).T
        goes_right = jnp.concatenate([left == 0, jnp.zeros((1, rows), bool)])

        def sums(of: Array) -> Array:
            """(targets, nodes, trees, columns), of (targets, nodes, trees, rows)."""
            return matmul(of.reshape(-1, rows), columns).reshape(*of.shape[:3], -1)

        # A level's nodes are all the left children, and then all the right ones.
        node = jnp.zeros((self.trees, rows), jnp.int32)
        numbers = np.ones(1, int)  # of those nodes in `offered`, which counts from the root as a heap does
        below = sums(targets[:, None])
        for level in range(self.depth):
            if level:
                inside = node[None] == jnp.arange(2 ** (level - 1))[:, None, None]
                children = sums(jnp.where(inside[None], targets[:, None], 0))
                below = jnp.concatenate([children, below - children], axis=1)
                numbers = np.concatenate([2 * numbers, 2 * numbers + 1])
            above = below[..., -1:] - below
            gain = sum(below[j] ** 2 for j in range(1, len(targets))) / below[0]
            gain += sum(above[j] ** 2 for j in range(1, len(targets))) / above[0]
            allowed = jnp.pad(
                jnp.tile(offered[:, numbers].swapaxes(0, 1), self.cuts), ((0, 0), (0, 0), (0, 1))
            )
            best, found = _first_largest(
                jnp.where(allowed & (below[0] >= min_leaf) & (above[0] >= min_leaf), gain, -1)
            )
            node += _of_own_node(goes_right[jnp.where(found, best, len(left))], node) * 2**level
        return node, 2**self.depth


def _of_own_node(flags: Array, node: Array) -> Array:
    """`flags[node[t, r], t, r]`, by halving, since XLA gathers one number at a time."""
    while len(flags) > 1:
        half = len(flags) // 2
        flags = jnp.where((node & half > 0)[None], flags[half:], flags[:half])
    return flags[0]


def _first_largest(gain: Array) -> tuple[Array, Array]:
    """The place of the largest gain along the last axis, and whether any is allowed.

    The place rides in the low bits of the gain, so one integer maximum does it; XLA does not vectorise
    `argmax`. Gains that agree but for those bits count as tied, and the first wins.
    """
    integer = jnp.int32 if gain.dtype == jnp.float32 else jnp.int64
    low = (1 << (gain.shape[-1] - 1).bit_length()) - 1
    if low >= 2**13:
        return gain.argmax(axis=-1), gain.max(axis=-1) >= 0
    places = lax.broadcasted_iota(integer, gain.shape, gain.ndim - 1)
    best = ((lax.bitcast_convert_type(gain, integer) | low) - places).max(axis=-1)
    return low - (best & low), best >= 0
