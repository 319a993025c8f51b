"""Trees that partition the rows without looking at time."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdrift._core.parameters import static
from jaxdrift.twosample.binning import AssignedOnce
from jaxdrift.twosample.features import standardized, unit_range, varying


class RandomTrees(AssignedOnce):
    """Trees whose every node cuts a random feature at a uniform point of the node's range (Hinder et al., 2022).

    Features that are constant over the window are never drawn.

    Args:
        trees: The number of trees.
        depth: Levels of cuts; a tree has 2**depth leaves.
    """

    trees: int = static(32, "[1, 10000]")
    depth: int = static(4, "[1, 10]")

    @property
    def _bins(self) -> int:
        return 2**self.depth

    def assign(self, window: Array, key: Array) -> tuple[Array, int]:
        values = standardized(window)
        choices, shares = jax.random.uniform(key, (2, self.trees, 2**self.depth))
        usable = jnp.cumsum(varying(values))
        features = (usable[None, None] <= choices[..., None] * usable[-1]).sum(axis=2) % len(values)

        node = jnp.zeros((self.trees, len(window)), jnp.int32)
        for level in range(self.depth):
            nodes = slice(2**level, 2 ** (level + 1))
            inside = node[:, None] == jnp.arange(2**level)[None, :, None]
            along = values[features[:, nodes]]
            low = jnp.where(inside, along, jnp.inf).min(axis=2)
            high = jnp.where(inside, along, -jnp.inf).max(axis=2)
            cut = low + shares[:, nodes] * (high - low)
            node = 2 * node + (inside & (along > cut[..., None])).any(axis=1)
        return node, 2**self.depth


class KdqTree(AssignedOnce):
    """Trees that halve their cells along one feature after another (Dasu et al., 2006).

    A tree runs out of leaves before it has cut many features, so there are several: the first takes the
    features in their order, and the others in random orders.

    Args:
        trees: The number of trees.
        min_size: A cell with no more rows than this stays whole.
        max_leaves: The most leaves of one tree.
        halvings: The most times that one feature is halved.
    """

    trees: int = static(8, "[1, 1000]")
    min_size: int = static(20, "[1, inf)")
    max_leaves: int = static(32, "[2, 4096]")
    halvings: int = static(5, "[1, 20]")

    @property
    def _bins(self) -> int:
        return self.max_leaves

    def assign(self, window: Array, key: Array) -> tuple[Array, int]:
        cells = 2**self.halvings
        digits = jnp.minimum((unit_range(standardized(window)) * cells).astype(jnp.int32), cells - 1)
        features = jnp.arange(window.shape[1])
        orders = jax.random.permutation(key, jnp.tile(features, (self.trees, 1)), axis=1, independent=True)

        def grow(order: Array) -> Array:
            def may_grow(tree: tuple[Array, Array, Array, Array]) -> Array:
                turn, _, leaves, largest = tree
                return (
                    (turn < self.halvings * len(order))
                    & (leaves < self.max_leaves)
                    & (largest > self.min_size)
                )

            def halve(tree: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
                turn, leaf, leaves, _ = tree
                upper = digits[order[turn % len(order)]] >> (self.halvings - 1 - turn // len(order)) & 1 == 1
                inside = leaf[None] == jnp.arange(self.max_leaves)[:, None]
                size, above = inside.sum(axis=1), (inside & upper[None]).sum(axis=1)
                # A cell whose rows all fall in one half shrinks without taking a new leaf.
                divided = (size > self.min_size) & (above > 0) & (above < size)
                new = leaves + jnp.cumsum(divided) - 1
                new = jnp.where(divided & (new < self.max_leaves), new, jnp.arange(self.max_leaves))
                largest = jnp.maximum(above, size - above).max()
                return turn + 1, jnp.where(upper, new[leaf], leaf), leaves + divided.sum(), largest

            one = jnp.ones((), int)
            return lax.while_loop(
                may_grow, halve, (0 * one, jnp.zeros(len(window), int), one, len(window) * one)
            )[1]

        return jax.vmap(grow)(orders.at[0].set(features)), self.max_leaves
