"""Pytrees whose leaves have a place for each stream: arrays with the streams first, or `Ragged` rows."""

import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxdrift._core.ragged import Ragged

Tree = TypeVar("Tree")


def filled(count: int, blank: Tree) -> Tree:
    """`count` streams, from a tree of one stream's numbers."""
    return jax.tree.map(lambda number: np.full(count, number), blank)


def select(tree: Tree, places: Any) -> Tree:
    """The streams `places`. As in NumPy, an array of places gives a copy."""
    return jax.tree.map(lambda leaf: leaf[places], tree)


def assign(tree: Tree, places: np.ndarray, part: Tree) -> None:
    """Overwrite the streams `places` with `part`."""
    for whole, some in zip(jax.tree.leaves(tree), jax.tree.leaves(part), strict=True):
        whole[places] = some


def choose(chosen: np.ndarray, these: Tree, others: Tree) -> Tree:
    """`these` for the `chosen` streams, and `others` for the rest. Leaves have one number for each stream."""
    count = np.count_nonzero(chosen)
    if count in (0, len(chosen)):
        return these if count else others
    return jax.tree.map(lambda a, b: np.where(chosen, a, b), these, others)


def concatenate(first: Tree, second: Tree) -> Tree:
    """The streams of both. `first` must not be used again."""

    def joined(a: Any, b: Any) -> Any:
        if isinstance(a, Ragged):
            return a.joined(b)
        # A step touches one number of every stream, so those lie side by side.
        whole = np.empty((len(a) + len(b), *a.shape[1:]), a.dtype, order="F")
        return np.concatenate([a, b], out=whole, casting="same_kind")

    return jax.tree.map(joined, first, second)


def stacked(parts: Sequence[Tree]) -> Tree:
    """The streams of all the `parts`, which are left as they are. A leaf may be a Polars series."""

    def joined(first: Any, *rest: Any) -> Any:
        if isinstance(first, np.ndarray):
            return np.concatenate([first, *rest])
        return functools.reduce(lambda whole, part: whole.append(part), rest, first.clone()).rechunk()

    return jax.tree.map(joined, *parts)


def replaced(tree: Tree, places: np.ndarray, part: Tree) -> Tree:
    """A copy of `tree` in which the streams `places` are `part`."""
    count = len(jax.tree.leaves(tree)[0])
    sources = np.arange(count)
    sources[places] = count + np.arange(len(places))
    return select(stacked([tree, part]), sources)


def by_path(prefix: str, tree: Any) -> dict[str, Any]:
    paths = jax.tree.leaves_with_path(tree)
    return {
        f"{prefix}/{jax.tree_util.keystr(path, simple=True, separator='/')}": leaf for path, leaf in paths
    }


def as_arrays(prefix: str, tree: Any) -> dict[str, np.ndarray]:
    """The leaves by their paths, for a file."""
    arrays = {}
    for path, leaf in by_path(prefix, tree).items():
        if isinstance(leaf, Ragged):
            arrays[f"{path}/sizes"], arrays[f"{path}/rows"] = leaf.end_to_end()
        else:
            arrays[path] = leaf
    return arrays


def from_arrays(prefix: str, blank: Tree, count: int, arrays: dict[str, np.ndarray]) -> Tree:
    """The inverse of `as_arrays`, for `count` streams. A leaf that `arrays` lacks is as in the one of `blank`."""
    leaves: list[Any] = []
    for path, like in by_path(prefix, blank).items():
        if isinstance(like, Ragged) and f"{path}/sizes" in arrays:
            leaves.append(like.restored(count, arrays[f"{path}/sizes"], arrays[f"{path}/rows"]))
        elif isinstance(like, Ragged):
            leaves.append(like[np.zeros(count, int)])
        else:
            stored = arrays.get(path, like)
            leaves.append(np.array(np.broadcast_to(stored, (count, *like.shape[1:])), like.dtype, order="F"))
    return jax.tree.unflatten(jax.tree.structure(blank), leaves)
