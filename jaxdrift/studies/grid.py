"""A study of estimators over a grid."""

import functools
import itertools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array, lax

from jaxdrift._core.parameters import check_number
from jaxdrift._core.precision import real
from jaxdrift._core.randomness import Seed, as_key, host_generator, key_words
from jaxdrift.engine.devices import on_cpu
from jaxdrift.engine.progress import progress
from jaxdrift.engine.threads import spread
from jaxdrift.inference.windows import check_size
from jaxdrift.studies.scores import estimator_scores, exceeds
from jaxdrift.studies.sources import Source
from jaxdrift.twosample.estimator import Estimator, curve_of

BATCH = 50  # repetitions in one call


@functools.partial(jax.jit, static_argnums=(0, 2))
def _windows(source: Source, keys: Array, length: int) -> Array:
    return jax.vmap(lambda key: source(as_key(key), (jnp.arange(length) >= length // 2).astype(int)))(keys)


@jax.jit
def _curves(estimator: Estimator, windows: Array, keys: Array, times: Array) -> Array:
    def one(each: tuple[Array, Array, Array]) -> Array:
        return curve_of(estimator, estimator.describe(each[0], as_key(each[1])), each[2], 1)

    return lax.map(one, (windows, keys, times))


def _repeat(
    estimator: Estimator, source: Source, length: int, removed: int, seed: Seed, batch: int
) -> np.ndarray:
    """One batch's curves, with drift and permuted, (2, BATCH, rows). Every estimator meets the same windows."""
    random = host_generator(seed, batch)
    keys = random.integers(2**32, size=(3, BATCH, 2), dtype=np.uint32)
    windows = np.asarray(_windows(source, keys[0], length), real())[:, removed:]
    # Each window is shuffled for its descriptor. Its twin has the same rows at times that mean nothing.
    times = random.permuted(np.tile(np.arange(length - removed, dtype=np.int32), (2, BATCH, 1)), axis=2)
    shuffled = np.take_along_axis(windows, times[0, ..., None], axis=1)
    return np.stack([_curves(estimator, shuffled, keys[1 + twin], times[twin]) for twin in (0, 1)])


def study(
    estimators: Mapping[str, Estimator],
    sources: Mapping[str, Source],
    *,
    windows: Sequence[int] = (150,),
    offsets: Sequence[float] = (0.0,),
    displacements: Sequence[float] = (0.03, 0.12),
    repetitions: int = 1000,
    level: float = 0.05,
    seed: Seed = 0,
) -> pl.DataFrame:
    """Score every estimator on every source, as Hinder et al. (2022) do.

    A repetition draws a window whose first half is from concept 0 and whose second is from concept 1,
    and a shuffled twin with no drift. Each gets a descriptor of its own, which serves all of its splits.
    A cell's result depends on the seed, and not on what else is in the grid.

    Args:
        estimators: By the names to report them under.
        sources: Likewise.
        windows: Lengths of the window.
        offsets: Shares of the window to remove from its start, which unbalances the sides.
        displacements: For precision accuracy, how far after the change to split, as shares of the window.
        repetitions: For each cell.
        level: For the power.
        seed: An int or a JAX key.

    Returns:
        The columns `estimator`, `source`, `window`, `offset`, `displacement` (null but for precision
        accuracy), and those of `estimator_scores`.

    Example:
        >>> import jaxdrift as jd
        >>> from jaxdrift import studies
        >>> found = studies.study({"MMD": jd.MMD()}, {"RBF": studies.rbf}, repetitions=50)
        >>> found.filter(score="p_perm").select("estimator", "source", "value").rows()
        [('MMD', 'RBF', 1.0)]
    """
    for name, given in (("estimators", estimators), ("sources", sources)):
        if not isinstance(given, Mapping) or not given:
            raise ValueError(f"{name}={given!r} is not allowed: it must be a dict by name, and not empty")
    check_number("repetitions", repetitions, "[2, 1e7]", whole=True)
    check_number("level", level, "(0, 1)")
    for length in windows:
        check_number("windows", length, "[10, 5000]", whole=True)
        for offset in offsets:
            check_number("offsets", offset, f"[0, {0.5 - 3 / length:.3g}]")
        for displacement in displacements:
            check_number("displacements", displacement, f"({0.5 / length:.3g}, {0.5 - 2 / length:.3g}]")
        for source, estimator in itertools.product(sources.values(), estimators.values()):
            check_size(
                estimator,
                length,
                _windows.eval_shape(source, np.zeros((BATCH, 2), np.uint32), length).shape[2],
            )

    key, batches = np.asarray(key_words(seed)), -(-repetitions // BATCH)
    cells = list(itertools.product(estimators, sources, windows, offsets))
    frames: dict[int, pl.DataFrame] = {}

    def work(number: int) -> None:
        name, source, length, offset = cells[number]
        removed = round(offset * length)
        splits = length // 2 - removed + np.round(np.array([0, *displacements]) * length).astype(int)
        found = np.empty((2, batches, BATCH, len(splits)))

        def batch(index: int) -> None:
            found[:, index] = _repeat(estimators[name], sources[source], length, removed, key, index)[
                ..., splits
            ]
            advance(1)

        spread(batch, range(batches), threads=on_cpu() and len(cells) == 1)
        drifted, permuted = found.reshape(2, -1, len(splits))[:, :repetitions]
        scores = estimator_scores(drifted[:, 0], permuted[:, 0], level=level)
        precise = [("precision_accuracy", *exceeds(drifted[:, 0], column)) for column in drifted.T[1:]]
        place = {"estimator": name, "source": source, "window": length, "offset": float(offset)}
        shifts = pl.Series("displacement", [None] * len(scores) + list(displacements), pl.Float64)
        scores = pl.concat([scores, pl.DataFrame(precise, scores.schema, orient="row")])
        frames[number] = scores.select(
            *(pl.lit(value).alias(column) for column, value in place.items()), shifts, pl.all()
        )

    # Cells in parallel, so that their kernels compile in parallel too.
    with progress("Studying", len(cells) * batches) as advance:
        spread(work, range(len(cells)), threads=on_cpu())
    return pl.concat([frames[number] for number in range(len(cells))])
