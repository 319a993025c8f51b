"""Setting a threshold for each stream from its own reference."""

import dataclasses
import operator
import warnings
from collections import defaultdict
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxdrift._core.arrays import as_numbers
from jaxdrift._core.columns import remember_columns
from jaxdrift._core.parameters import check_number, is_traced
from jaxdrift._core.precision import real
from jaxdrift._core.randomness import Seed, key_words
from jaxdrift.baseline.cycles import holiday_of
from jaxdrift.calibration.blocks import Blocks, choose_blocks
from jaxdrift.calibration.bootstrap import tile_size
from jaxdrift.calibration.search import scale_of
from jaxdrift.calibration.tail import NEARBY, SIMULATED
from jaxdrift.calibration.thresholds import Aim, Tile, by_search, in_one_pass, suit_one_pass
from jaxdrift.detectors.contract import Detector
from jaxdrift.detectors.interface import (
    check_values,
    fitted,
    fitted_to_residuals,
    threshold_of,
    tolerating,
)
from jaxdrift.engine.backends import choose_backend
from jaxdrift.engine.devices import flat_mesh, on_cpu
from jaxdrift.engine.fleet import layout_of, per_stream
from jaxdrift.engine.progress import progress
from jaxdrift.engine.threads import spread

AnyDetector = TypeVar("AnyDetector", bound=Detector)

RUN_LENGTHS = "[2, 1e9]"
SHORTEST = (50, 50, 8)  # observations that a reference needs, for numbers, vectors and batches
NOTES = {
    "empty": "the reference holds no observation, so the threshold is left as it was",
    "short": "the reference is too short to resample, so the threshold is left as it was",
    "constant": "the reference is constant, so the threshold is left as it was",
    "noisy": "even the strictest threshold alarms more often than asked; it is the one used",
    "quiet": "no threshold gives as many alarms as asked; the nearest with fewer is used",
    "cycle": "the reference is too short for a daily or weekly cycle that seems to be there; let it span two or more",
}


class CalibrationWarning(UserWarning):
    """Some streams could not be calibrated as asked.

    Attributes:
        streams: For each such stream's index, a tuple, one of "empty", "short", "constant", "noisy"
            (the run length is shorter than asked) and "quiet" (it is much longer).
    """

    streams: dict[tuple[int, ...], str]


class Calibration(NamedTuple):
    fleet: Any  # the detector, with flat leaves
    notes: np.ndarray  # a key of NOTES for each stream, or ""


def calibrate(
    detector: AnyDetector,
    reference: Any,
    run_length: float = 5000,
    seed: Seed = 0,
    *,
    block_length: Any = None,
    mesh: Mesh | None = None,
) -> AnyDetector:
    """Give each stream the threshold at which it raises one false alarm per `run_length` observations.

    The detector runs, restarts included, on a block bootstrap of each stream's reference, and a search
    sets the leaf that its `threshold_name` names; `LevelSpread` mostly needs just one run. The promise holds as
    far as the future without drift resembles the reference. Streams that cannot be calibrated get a
    `CalibrationWarning`.

    Args:
        detector: Any detector.
        reference: Drift-free data, (time, *streams, *observation). Missing values are left out.
        run_length: The mean number of observations between false alarms, for each stream, up to 1e9.
            Beyond 5,000 it is extrapolated from shorter simulations.
        seed: An int or a JAX key.
        block_length: Observations in a bootstrap block: one number, or one per stream. None chooses it
            from each stream's dependence and cycle.
        mesh: Devices to shard the streams over. Across hosts, each process gives its own streams.

    Returns:
        The detector, with leaves in the shape of the streams.

    Example:
        >>> import numpy as np, jaxdrift as jd
        >>> data = np.random.default_rng(0).normal(size=(4000, 2)) * [1, 1000]
        >>> thresholds = jd.calibrate(jd.PageHinkley(), data, run_length=500).threshold
        >>> bool(500 < thresholds[1] / thresholds[0] < 2000)
        True
    """
    given, reference = reference, as_numbers("reference", reference)
    layout = layout_of(detector, "reference", reference)
    if is_traced((detector, reference)):
        raise ValueError(
            "reference or detector is traced, which is not allowed: call calibrate outside jit and vmap"
        )
    check_number("run_length", run_length, RUN_LENGTHS)
    flat = reference.reshape(layout.steps, layout.count, *layout.observation)
    check_values(detector, flat, lambda at: f"{layout.name(at[1])}, row {at[0]} of the reference")
    if block_length is not None:
        for length in np.unique(block_length):
            check_number("block_length", length.item(), f"[1, {max(layout.steps, 1)}]", whole=True)
        if np.shape(block_length) not in ((), layout.streams):
            raise ValueError(
                f"block_length of shape {np.shape(block_length)} is not allowed: the streams' shape is "
                f"{layout.streams}"
            )
        block_length = np.broadcast_to(block_length, layout.streams).reshape(-1).astype(int)

    fleet, notes = calibrate_fleet(
        per_stream(detector, layout.streams), flat, run_length, seed, Hints(block_length), mesh
    )
    if (notes != "").any():
        _warn(notes, layout)
    calibrated = jax.tree.map(lambda a: a.reshape(layout.streams), fleet)
    remember_columns(calibrated, given)
    return calibrated


def _warn(notes: np.ndarray, layout: Any) -> None:
    names = defaultdict(list)
    for stream in np.flatnonzero(notes):
        names[notes[stream]].append(layout.name(stream))
    lines = [
        f"{', '.join(some[:5])}{f' and {len(some) - 5} more' * (len(some) > 5)}: {NOTES[note]}"
        for note, some in names.items()
    ]
    warning = CalibrationWarning("; ".join(lines))
    warning.streams = {at: str(note) for at, note in np.ndenumerate(notes.reshape(layout.streams)) if note}
    warnings.warn(warning, stacklevel=3)


class Hints(NamedTuple):
    """What a caller knows of each stream beyond its reference."""

    block_length: np.ndarray | None = None
    cycle: np.ndarray | None = None  # the observations in a cycle that has been taken out of it, or 0
    tolerance: np.ndarray | None = None  # for such a stream, how far its level may stray, in its units


def calibrate_fleet(
    fleet: Detector,
    reference: np.ndarray,
    run_length: Any,
    seed: Seed,
    hints: Hints = Hints(),  # noqa: B008
    mesh: Mesh | None = None,
    *,
    direct: bool = False,
) -> Calibration:
    """Calibrate a detector with flat leaves on `reference` (time, streams, *observation).

    Args:
        run_length: One for all, or one for each stream.
        direct: Simulate the run length itself, however long, with no allowance for a short reference.
    """
    wanted = np.broadcast_to(np.asarray(run_length, float), reference.shape[1])
    simulated = wanted if direct else np.minimum(wanted, SIMULATED)
    if np.ndim(run_length):  # a few values, so that streams can be simulated together
        simulated = SIMULATED / 2 ** np.ceil(np.log2(SIMULATED / simulated))
    plans = np.where(wanted > NEARBY * simulated, -simulated, simulated)
    groups = [np.flatnonzero(plans == plan) for plan in np.unique(plans)]
    if len(groups) < 2:
        plan = plans[0] if len(plans) else 2
        return _calibrate_alike(
            fleet, reference, None if direct else wanted, abs(plan), plan < 0, seed, hints, mesh
        )
    parts = []
    for group in groups:
        some, known = jax.tree.map(operator.itemgetter(group), (fleet, hints))
        parts.append(calibrate_fleet(some, reference[:, group], wanted[group], seed, known, mesh))
    order = np.argsort(np.concatenate(groups))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[order], *parts)


def _calibrate_alike(
    fleet: Detector,
    reference: np.ndarray,
    wanted: np.ndarray | None,
    simulated: float,
    far: bool,
    seed: Seed,
    hints: Hints,
    mesh: Mesh | None,
) -> Calibration:
    """Search at the run length `simulated`, then extend that to `wanted`, with further trials if it is `far`."""
    scale_of(fleet)  # which refuses a detector that cannot be calibrated
    threshold = threshold_of(fleet)
    key, mesh, name = np.asarray(key_words(seed)), flat_mesh(mesh, local=True), threshold.name
    count, backend = reference.shape[1], "scan"
    if count:  # fitting may give the detector more leaves, and so another kernel
        backend = choose_backend(unfitted(fleet, reference.shape[2:]), ("drift",), mesh)
        backend = "scan" if backend == "blocks" else backend  # that loop cannot resample
    width = tile_size(fleet, reference.shape, backend, mesh)
    tiles: dict[int, Calibration] = {}

    def work(first: int) -> None:
        part = slice(first, first + width)
        used = min(width, count - first)
        values, sizes = _packed(reference[:, part])
        notes = _unusable(values, sizes, threshold.shortest or SHORTEST[values.ndim - 2])
        tile, known = jax.tree.map(lambda a: a[part], (fleet, hints))
        tile, blocks = _prepare(tile, known, values, sizes)
        left = notes == ""
        thresholds = np.array(getattr(tile, name), float)
        rate = np.ones(used)
        whole = Tile(
            tile, values, sizes, blocks, Aim(None if wanted is None else wanted[part], simulated, far), key
        )
        lanes = np.flatnonzero(left & suit_one_pass(whole))
        if len(lanes):
            found, rate[lanes], known_well = in_one_pass(whole.among(lanes))
            thresholds[lanes[known_well]] = found[known_well]
            left[lanes[known_well]] = False
        lanes = np.flatnonzero(left)
        if len(lanes):
            thresholds[lanes], rate[lanes] = by_search(whole.among(lanes), width, backend, mesh)
        tile = dataclasses.replace(tile, **{name: thresholds.astype(real())})
        notes = np.select([rate > 2, rate < 0.2], ["noisy", "quiet"], notes)
        advance(used)
        if known.tolerance is not None:
            tile = per_stream(tolerating(tile, known.tolerance, holiday_of(known.cycle)), (used,))
        tiles[first] = Calibration(tile, notes)

    with progress("Calibrating", count) as advance:
        spread(work, range(0, count, width), threads=backend == "native" or (mesh is None and on_cpu()))
    if not tiles:
        return Calibration(fleet, np.zeros(0, "U8"))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *(tiles[first] for first in sorted(tiles)))


def unfitted(fleet: Detector, observation: tuple[int, ...]) -> Detector:
    """The first stream's detector, with the leaves that calibration adds, fitted to nothing."""
    first = jax.tree.map(lambda a: a[:1], fleet)
    return per_stream(fitted(first, np.zeros((1, 0, *observation)), np.ones(1)), (1,))


def _packed(reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(streams, time, *observation) with each stream's observations first and zeros after, and their counts."""
    values = np.array(reference.swapaxes(0, 1), np.float64, order="C")
    if not values.shape[1]:
        values = np.full((len(values), 1, *values.shape[2:]), np.nan)
    present: Any = np.isfinite(values)
    if values.ndim > 2:
        values[~present.all(axis=-1)] = np.nan
        present = present.all(axis=-1) if values.ndim == 3 else present.all(axis=-1).any(axis=-1)
    sizes = present.sum(axis=1)
    if not present.all():
        observations = values[present]
        values[:] = 0
        values[np.arange(values.shape[1]) < sizes[:, None]] = observations
    return values, sizes


def _unusable(values: np.ndarray, sizes: np.ndarray, shortest: int) -> np.ndarray:
    def constant(stream: np.ndarray) -> bool:
        rows = stream.reshape(-1, stream.shape[-1] if stream.ndim > 1 else 1)
        return len(rows) > 0 and bool((np.nanmin(rows, axis=0) == np.nanmax(rows, axis=0)).all())

    flat = [constant(stream[:size]) for stream, size in zip(values, sizes, strict=True)]
    return np.select([sizes == 0, sizes < shortest, flat], ["empty", "short", "constant"], "")


def _prepare(tile: Detector, hints: Hints, values: np.ndarray, sizes: np.ndarray) -> tuple[Detector, Blocks]:
    """Each stream's blocks, and the detector fitted to it. Streams of one size are done together."""
    groups, parts = [np.flatnonzero(sizes == size) for size in np.unique(sizes)], []
    for group in groups:
        observed = values[group, : sizes[group[0]]]
        if hints.block_length is None:
            blocks = choose_blocks(observed)
        else:
            blocks = Blocks.plain(np.clip(hints.block_length[group], 1, max(1, observed.shape[1])))
        part = jax.tree.map(operator.itemgetter(group), tile)
        if hints.cycle is None:
            part = fitted(part, observed, blocks.span)
        else:
            cycle = hints.cycle[group]
            part = fitted_to_residuals(part, observed, np.maximum(blocks.span, cycle), cycle > 0)
        parts.append((per_stream(part, (len(group),)), blocks))
    order = np.argsort(np.concatenate(groups))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[order], *parts)
