"""Passing batches of windows, and chunks of permutations, through the two-sample kernels."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdrift._core.arrays import as_numbers
from jaxdrift._core.parameters import is_traced
from jaxdrift._core.precision import real, split_into
from jaxdrift._core.randomness import Seed, as_key, host_generator, key_words
from jaxdrift.engine.devices import compiled, flat_mesh, on_cpu
from jaxdrift.engine.fleet import padded
from jaxdrift.engine.progress import progress
from jaxdrift.engine.threads import spread
from jaxdrift.twosample.estimator import Estimator, traits_of
from jaxdrift.twosample.pvalues import count_as_extreme

DESCRIPTOR_LIMIT = 2**30  # bytes, for one window
SHUFFLE, NULL, PILOT = range(3)  # the uses of a seed


def as_windows(name: str, data: Any) -> tuple[np.ndarray, int]:
    """`data` as (tests, rows, features), and how many axes it came with."""
    values = as_numbers(name, data)
    if is_traced(values):
        raise ValueError(
            f"{name} is traced, which is not allowed: call an estimator's describe and compare instead"
        )
    if not 1 <= values.ndim <= 3 or 0 in values.shape:
        raise ValueError(
            f"{name} of shape {values.shape} is not allowed: it must be (rows,), (rows, features) or "
            "(tests, rows, features), and not empty"
        )
    return values[{1: np.s_[None, :, None], 2: np.s_[None], 3: np.s_[:]}[values.ndim]], values.ndim


def whole_rows(windows: np.ndarray) -> np.ndarray:
    """Which rows have no missing value, (tests, rows)."""
    finite = np.isfinite(windows)
    return np.ones(windows.shape[:2], bool) if finite.all() else finite.all(axis=2)


def by_size(*sizes: np.ndarray) -> Iterator[tuple[np.ndarray, list[int]]]:
    """The tests that agree in all of `sizes`, and those sizes."""
    kinds, kind = np.unique(np.stack(sizes, axis=1), axis=0, return_inverse=True)
    for number, size in enumerate(kinds.tolist()):
        yield np.flatnonzero(kind == number), size


def kept_rows(windows: np.ndarray, whole: np.ndarray, tests: np.ndarray) -> np.ndarray:
    """The whole rows of `tests`, which have equally many."""
    if whole[tests].all():
        return windows[tests]
    return windows[tests][whole[tests]].reshape(len(tests), -1, windows.shape[2])


def check_size(estimator: Estimator, rows: int, features: int) -> int:
    """The bytes of one window's descriptor, after refusing one that is too large."""
    if not isinstance(estimator, Estimator):
        raise ValueError(f"estimator={estimator!r} is not allowed: it must be an Estimator, such as MMD()")
    if any(map(np.ndim, jax.tree.leaves(estimator))):
        raise ValueError(f"estimator={estimator!r} is not allowed: each parameter must be one number")
    size = _descriptor_bytes(jax.tree.structure(estimator), rows, features, real())
    if size > DESCRIPTOR_LIMIT:
        raise ValueError(
            f"{rows:,} rows of {features:,} feature(s) are too many for {type(estimator).__name__}: its "
            f"descriptor would take {size / 2**30:.1f} GiB, and the limit is 1 GiB. Instead, "
            f"{traits_of(estimator).way_out}"
        )
    return size


@functools.lru_cache(256)
def _descriptor_bytes(structure: Any, rows: int, features: int, dtype: Any) -> int:
    estimator = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct((), dtype)] * structure.num_leaves)
    window = jax.ShapeDtypeStruct((rows, features), dtype)
    shapes = jax.eval_shape(lambda e, w: e.describe(w, as_key(0)), estimator, window)
    return sum(math.prod(shape.shape) * shape.dtype.itemsize for shape in jax.tree.leaves(shapes))


@functools.lru_cache(32)
def window_kernel(function: Callable[..., Any], mesh: Mesh | None) -> Any:
    if mesh is None:
        return compiled(function, None, None, None)

    def one_job_each(arguments: Any) -> Any:
        result = function(*jax.tree.map(lambda a: a[0], arguments))
        return jax.lax.all_gather(result, "work")  # so that every process has every result

    return compiled(one_job_each, mesh, (0,), None)


class Null(NamedTuple):
    observed: np.ndarray
    pvalue: np.ndarray
    statistics: np.ndarray | None


class Windows:
    """Windows of one size, ready for the kernels.

    All of them share one shuffle, one key and one set of permutations, and the work is cut into jobs
    without regard to the devices. A test's result therefore depends on neither its neighbours nor the mesh.
    """

    def __init__(
        self,
        estimator: Estimator,
        read: Callable[[slice], np.ndarray],
        shape: tuple[int, int, int],
        seed: Seed,
        mesh: Mesh | None,
    ) -> None:
        self.count, self.rows, features = shape
        self.size = size = max(check_size(estimator, self.rows, features), 8 * self.rows * features)
        self.estimator = jax.tree.map(lambda a: np.asarray(a, real()), estimator)
        self.read, self.key, self.mesh = read, np.asarray(key_words(seed)), flat_mesh(mesh, local=False)
        self.batch = max(1, min(2**22 // size, 32, 1 << (self.count - 1).bit_length()))
        self.parts = [slice(i, min(i + self.batch, self.count)) for i in range(0, self.count, self.batch)]
        self.shuffle = host_generator(self.key, SHUFFLE).permutation(self.rows)

    def arrangements(self, count: int, *path: int) -> np.ndarray:
        """The observed places of the shuffled rows, then `count` random ones."""
        random, times = host_generator(self.key, *path), np.empty((1 + count, self.rows), np.int32)
        times[0], group = self.shuffle, max(1, 2**15 // self.rows)
        for first in range(1, 1 + count, group):
            times[first : first + group] = _permutations(random, *times[first : first + group].shape)
        return times

    def null(
        self,
        function: Callable[..., Any],
        extra: Callable[[slice], Any],
        permutations: int,
        keep: bool = False,
    ) -> Null:
        """The observed statistics of `function`, and where they stand among `permutations` others."""
        # Small chunks let the allocator reuse its memory, but each chunk builds the descriptor again.
        most = min(traits_of(self.estimator).chunk, max(256, 2**19 // self.rows), max(1, 2**24 // self.rows))
        chunks = -(-permutations // most) or 1
        chunk = -(-permutations // chunks)
        times = functools.lru_cache(2)(lambda number: jax.device_put(self.arrangements(chunk, NULL, number)))
        observed, counts = np.empty(self.count, real()), np.zeros((chunks, self.count), np.int32)
        statistics = np.empty((self.count, permutations), real()) if keep else None

        def collect(number: int, part: slice, result: np.ndarray) -> None:
            null = result[:, 1 : 1 + max(0, permutations - number * chunk)]
            counts[number, part] = count_as_extreme(result[:, 0], null)
            if number == 0:
                observed[part] = result[:, 0]
            if statistics is not None:
                statistics[part, number * chunk : (number + 1) * chunk] = null

        if len(self.parts) > 1:
            times(0)  # once, before every thread asks for it
        self.each(function, chunks, lambda number, part: (times(number), extra(part)), collect)
        return Null(observed, (1 + counts.sum(axis=0)) / (1 + permutations), statistics)

    def each(
        self,
        function: Callable[..., Any],
        chunks: int,
        arguments: Callable[[int, slice], tuple[Any, ...]],
        collect: Callable[[int, slice, np.ndarray], None],
    ) -> None:
        """Give `collect` the result of `function` for every chunk and every part of the windows."""
        kernel, devices = window_kernel(function, self.mesh), 1 if self.mesh is None else self.mesh.size
        total = chunks * len(self.parts)

        def work(first: int) -> None:
            jobs = [divmod(i, len(self.parts)) for i in range(first, min(first + devices, total))]
            inputs = [
                (self.estimator, self._load(self.parts[i]), self.key, *arguments(n, self.parts[i]))
                for n, i in jobs
            ]
            results = [kernel(*inputs[0])] if self.mesh is None else np.asarray(kernel(self._shard(inputs)))
            for (number, i), result in zip(jobs, results, strict=False):
                part = self.parts[i]
                collect(number, part, np.asarray(result)[: part.stop - part.start])
            advance(len(jobs))

        with progress("Permuting", total) as advance:
            # Large descriptors go one at a time, for memory's sake; their products use every core anyway.
            spread(
                work, range(0, total, devices), threads=self.mesh is None and on_cpu() and self.size < 2**26
            )

    def _shard(self, inputs: list[Any]) -> Any:
        assert self.mesh is not None
        sharding, size = NamedSharding(self.mesh, PartitionSpec("work")), self.mesh.size

        def stacked(*values: Any) -> jax.Array:
            whole = padded(np.stack(values), size)
            return jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])

        return jax.tree.map(stacked, *inputs)

    def _load(self, part: slice) -> np.ndarray:
        windows = self.read(part)[:, self.shuffle]
        if traits_of(self.estimator).ranked:
            windows = _dense_ranks(windows)
        elif type(self.estimator).__module__.startswith("jaxdrift."):
            # Ours ignore an offset, so one is removed while the values still have all their digits.
            windows = windows.astype(np.float64, copy=False)
            windows = windows - np.median(windows[:, :15], axis=1, keepdims=True)
        loaded = np.empty(windows.shape, real())
        split_into(windows, loaded, None)
        return padded(loaded, self.batch)


def _permutations(random: np.random.Generator, count: int, rows: int) -> np.ndarray:
    if rows > 256:
        places = np.tile(np.arange(rows), (count, 1))
        return random.permuted(places, axis=1, out=places)
    # A short row is sorted in registers, so random words with each place in their low bits are quicker.
    words = random.bit_generator.random_raw((count, rows)) << 8 | np.arange(rows, dtype=np.uint64)
    words.sort(axis=1)
    return words & 255


def _dense_ranks(windows: np.ndarray) -> np.ndarray:
    """Each feature's values as 0, 1, 2, ..., which float32 cannot merge into false ties."""
    order = np.argsort(windows, axis=1)
    ordered = np.take_along_axis(windows, order, axis=1)
    ranks = np.empty(windows.shape, np.int32)
    np.put_along_axis(ranks, order, np.cumsum(ordered != np.roll(ordered, 1, axis=1), axis=1), axis=1)
    return ranks
