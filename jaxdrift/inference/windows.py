"""Passing batches of windows, and chunks of permutations, through the two-sample kernels."""

import contextlib
import copy
import functools
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxdrift._core.arrays import as_numbers
from jaxdrift._core.parameters import check_number
from jaxdrift._core.precision import real, split_into
from jaxdrift._core.randomness import Seed, as_key, host_generator, key_words
from jaxdrift.engine.devices import compiled, flat_mesh, on_cpu
from jaxdrift.engine.fleet import padded
from jaxdrift.engine.progress import progress
from jaxdrift.engine.threads import spread
from jaxdrift.inference.arrangements import NULL, SHUFFLE, Design
from jaxdrift.inference.sequential import TAILS, Hits, Null, Plan, Tally, drive, reaching
from jaxdrift.twosample.estimator import Estimator, on_host, traits_of

KEPT_BYTES = 2**30  # of the descriptors of windows that stay loaded; the windows themselves are far smaller
BATCH_BYTES = 2**22  # of the descriptors in one call, so that they stay in the cache
BATCH = 32  # windows in one call, at the most
WIDE_BATCH = 256  # likewise, where the arithmetic runs across them
DESCRIPTOR_LIMIT = 2**30  # bytes, for one window


def as_windows(name: str, data: Any) -> tuple[np.ndarray, int]:
    """`data` as (tests, rows, features), and how many axes it came with."""
    values = as_numbers(name, data)
    if not 1 <= values.ndim <= 3 or 0 in values.shape:
        raise ValueError(
            f"{name} of shape {values.shape} is not allowed: it must be (rows,), (rows, features) or "
            "(tests, rows, features), and not empty"
        )
    return values[{1: np.s_[None, :, None], 2: np.s_[None], 3: np.s_[:]}[values.ndim]], values.ndim


def checked_stop(stop_after: Any) -> int | None:
    if stop_after is not None:
        check_number("stop_after", stop_after, "[1, 1e9]", whole=True)
    return None if stop_after is None else int(stop_after)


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


def chunk_size(estimator: Estimator, rows: int, permutations: int, stop_after: int | None) -> int:
    """Permutations in one call. Small chunks reuse their memory, but each builds the descriptor again."""
    usual = traits_of(estimator).chunk
    most = min(usual // 4 if stop_after else usual, max(256, 2**19 // rows), max(1, 2**24 // rows))
    return -(-permutations // (-(-permutations // most) or 1))


def batch_size(estimator: Estimator, count: int, size: int) -> int:
    """Windows in one call, out of `count` that take `size` bytes each. It is a round number, so kernels are reused."""
    traits = traits_of(estimator)
    fitting = max(1, BATCH_BYTES * traits.thrift // size)
    if traits.wide and count > BATCH:
        batches = -(-count // WIDE_BATCH)
        return min(fitting, -(-count // (8 * batches)) * 8)
    return min(fitting, BATCH, 1 << (count - 1).bit_length())


def _rounds(chunks: int, stop_after: int | None) -> Iterator[range]:
    """The chunks of each round. Later rounds are longer, to keep the cores busy."""
    done = 0
    while done < chunks:
        numbers = range(done, min(done + max(1, done // 3), chunks) if stop_after else chunks)
        yield numbers
        done = numbers.stop


class Windows:
    """Windows of one size, ready for the kernels.

    All of them share one shuffle, one key and one set of permutations, and the work is cut into jobs
    without regard to the devices. A test's result therefore depends on neither its neighbours nor the mesh,
    beyond rounding.
    """

    def __init__(
        self,
        estimator: Estimator,
        read: Callable[[Any], np.ndarray],
        shape: tuple[int, int, int],
        seed: Seed,
        mesh: Mesh | None,
        design: Design,
    ) -> None:
        self.design = design
        self.count, self.rows, features = shape
        self.size = size = max(check_size(estimator, self.rows, features), 8 * self.rows * features)
        self.prepare, estimator = on_host(estimator, self.count)
        self.estimator = jax.tree.map(lambda a: np.asarray(a, real()), estimator)
        self.read, self.key, self.mesh = read, np.asarray(key_words(seed)), flat_mesh(mesh, local=False)
        self.batch = batch_size(estimator, self.count, size)
        self.parts: list[Any] = self._in_parts(np.arange(self.count))
        self.shuffle = host_generator(self.key, SHUFFLE).permutation(self.rows)

    def _in_parts(self, windows: np.ndarray) -> list[np.ndarray]:
        return [windows[first : first + self.batch] for first in range(0, len(windows), self.batch)]

    def arrangements(self, count: int, *path: int) -> np.ndarray:
        """The observed places of the shuffled rows, then `count` random ones."""
        places = self.design.on_host(self.key, path, count)
        return np.vstack(
            [self.shuffle.astype(np.int32), places if self.design.free else places[:, self.shuffle]]
        )

    def null(
        self,
        function: Callable[..., Any],
        extra: Callable[[np.ndarray, int], Any],
        plan: Plan,
        statistics: int = 1,
    ) -> Null:
        """The observed `statistics` of `function`, and where they stand among those of the design's arrangements.

        `extra` gives the function's last argument, from some windows and the size of their batch. With `stop_after`,
        arrangements are drawn in rounds, and windows that are decided leave the batch.
        """
        chunk = chunk_size(self.estimator, self.rows, plan.permutations, plan.stop_after)
        stage = copy.copy(self)
        if plan.stop_after:  # most of a full batch would soon be padding
            stage.batch = min(self.batch, traits_of(self.estimator).chunk // 128)
        observed = np.empty(self.count, real())
        kept = np.full((self.count, plan.permutations), np.nan, real()) if plan.keep_null else None
        steps = chunk if plan.stop_after else 1  # a test that cannot stop needs only each chunk's total

        def draw(numbers: range, active: np.ndarray) -> Hits:
            times = functools.lru_cache(2)(
                lambda n: jax.device_put(self.arrangements(chunk, NULL, numbers[n]))
            )
            shape = (self.count, statistics, len(TAILS[plan.alternative]), len(numbers), steps)
            counts = np.zeros(shape, bool if plan.stop_after else np.int32)

            def collect(n: int, part: np.ndarray, result: np.ndarray) -> None:
                first = numbers[n] * chunk
                result = result.reshape(len(part), -1, statistics).swapaxes(1, 2)
                null = result[..., 1 : 1 + plan.permutations - first]
                hits = reaching(result[..., 0], null, plan.alternative)
                hits = hits if plan.stop_after else hits.sum(axis=3, dtype=np.int32, keepdims=True)
                counts[part, :, :, n, : hits.shape[3]] = hits
                if first == 0:
                    observed[part] = result[:, 0, 0]
                if kept is not None:
                    kept[part, first : first + chunk] = null[:, 0]

            stage.parts = stage._in_parts(active)  # noqa: SLF001
            if len(stage.parts) > 1:
                times(0)  # once, before every thread asks for it
            stage.each(function, len(numbers), lambda n, part: (times(n), extra(part, stage.batch)), collect)
            drawn = min(numbers.stop * chunk, plan.permutations) - numbers.start * chunk
            return Hits(counts[active].reshape(len(active), *shape[1:3], -1)[..., :drawn], drawn)

        tally = Tally.zeros(self.count, statistics, plan.alternative)
        rounds = _rounds(-(-plan.permutations // (chunk or 1)) or 1, plan.stop_after)
        drive(tally, (functools.partial(draw, numbers) for numbers in rounds), plan.stop_after)
        if kept is not None:
            kept[np.arange(plan.permutations)[None] >= tally.drawn[:, None]] = np.nan
        pvalues = tally.pvalues(plan.stop_after, plan.exact)
        return Null(observed, pvalues[:, 0], tally.drawn, kept, pvalues[:, 1:])

    def each(
        self,
        function: Callable[..., Any],
        chunks: int,
        arguments: Callable[[int, np.ndarray], tuple[Any, ...]],
        collect: Callable[[int, np.ndarray, np.ndarray], None],
    ) -> None:
        """Give `collect` the result of `function` for every chunk and every part of the windows."""
        kernel, devices = window_kernel(function, self.mesh), 1 if self.mesh is None else self.mesh.size
        total = chunks * len(self.parts)

        # Each chunk needs the same windows again.
        keeps = chunks > 1 and len(self.parts) * self.batch * self.size <= KEPT_BYTES
        loaded = functools.lru_cache(len(self.parts) * keeps)(lambda part: self._load(self.parts[part]))
        locks = [threading.Lock() for _ in self.parts]

        def load(part: int) -> np.ndarray:
            with locks[part] if keeps else contextlib.nullcontext():
                return loaded(part)

        def work(first: int) -> None:
            jobs = [divmod(i, len(self.parts)) for i in range(first, min(first + devices, total))]
            inputs = [(self.estimator, load(i), self.key, *arguments(n, self.parts[i])) for n, i in jobs]
            results = [kernel(*inputs[0])] if self.mesh is None else np.asarray(kernel(self._shard(inputs)))
            for (number, i), result in zip(jobs, results, strict=False):
                part = self.parts[i]
                collect(number, part, np.asarray(result)[: len(part)])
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

    def _load(self, part: np.ndarray) -> np.ndarray:
        windows = self.read(part)[:, self.shuffle]
        if traits_of(self.estimator).ranked:
            windows = _dense_ranks(windows)
        elif traits_of(self.estimator).ignores_offset:
            # The offset is removed while the values still have all their digits.
            windows = windows.astype(np.float64, copy=False)
            windows = windows - np.median(windows[:, :15], axis=1, keepdims=True)
        loaded = np.empty(windows.shape, real())
        split_into(windows, loaded, None)
        return np.ascontiguousarray(self.prepare(padded(loaded, self.batch), self.key))


def _dense_ranks(windows: np.ndarray) -> np.ndarray:
    """Each feature's values as 0, 1, 2, ..., which float32 cannot merge into false ties."""
    order = np.argsort(windows, axis=1)
    ordered = np.take_along_axis(windows, order, axis=1)
    ranks = np.empty(windows.shape, np.int32)
    np.put_along_axis(ranks, order, np.cumsum(ordered != np.roll(ordered, 1, axis=1), axis=1), axis=1)
    return ranks
