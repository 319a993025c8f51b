"""From the windows of columns' references to what is expected of later ones, and to their thresholds."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxdrift._core import trees
from jaxdrift.engine.threads import spread
from jaxdrift.models.columns.distances import LEAST_SCALE, Array
from jaxdrift.models.columns.tiles import in_calls
from jaxdrift.models.judge.cycles import cycles_of, fit_profiles
from jaxdrift.models.judge.thresholds import References, by_stream, calibrated, tally_of
from jaxdrift.models.judge.weekdays import adjusted, pooled, poolings_of
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.state import Group, State
from jaxdrift.models.table import NEVER, Table, places_in, streams_of

CALL_SLOTS = 2**14, 2**19  # that a kernel takes at once, for a few streams and for many
UNLIKE = 0.75  # the mean distance of a reference's windows, from which they differ by more than chance
ALIKE = 0.7  # the share of that which may remain, for pools to be worth their noise


@functools.cache
def distance_kernel(distance: Callable[..., Array]) -> Callable[..., jax.Array]:
    return jax.jit(distance)


def distances(
    group: Group,
    options: ModelOptions,
    expected: np.ndarray,
    lanes: np.ndarray,
    rows: np.ndarray,
    is_part: bool,
) -> np.ndarray:
    """Of some `rows` of the table, each from one of the `expected` sums, which leave it out if it `is_part` of them."""
    kind = group.kind
    size = max(CALL_SLOTS[len(kind.model) * kind.slots > CALL_SLOTS[0] // 4] // kind.slots, 8)
    expected = expected[:, : kind.slots].astype(np.float32)
    found = np.empty(len(rows))

    def measure(first: int) -> None:
        own = rows[first : first + size]
        after = group.table.counts.take(own, axis=0).astype(np.float32)
        before = expected.take(lanes[first : first + size], axis=0)
        if is_part:
            before -= after
        if len(group.pools.keys):
            some = np.flatnonzero(group.uses.pooling[streams_of(group.table.keys[own])] >= 0)
            after[some] = adjusted(group, options, own[some], is_part)[:, : kind.slots]
        found[first : first + size] = in_calls(distance_kernel(kind.distance), size, before, after)

    spread(measure, range(0, len(rows), size), per_core=1)
    return found


def stretches_of(lanes: np.ndarray, count: int, horizon: int) -> tuple[np.ndarray, int]:
    """Cut each lane's windows into three stretches, or more of a horizon. Returns each one's, and the most."""
    order = np.argsort(lanes.astype(np.min_scalar_type(count)), kind="stable")
    sizes = np.bincount(lanes, minlength=count)
    ranks = np.empty(len(lanes), int)
    ranks[order] = np.arange(len(lanes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    length = np.clip(sizes // 3, 1, horizon)
    stretches = np.minimum(ranks // length[lanes], (sizes // length - 1)[lanes])
    return stretches, int(stretches.max(initial=0)) + 1


def reference_totals(group: Group, end: np.ndarray) -> Table:
    """As `Group.reference`, from each stream's windows before its `end`."""
    table, slots = group.table, group.kind.slots
    totals = table.sums_by(np.where(table.windows < end[table.streams], table.streams, -1), len(end))
    return Table.of(np.arange(len(end)), totals[:, :slots], totals[:, slots:])


def _with_pools(
    group: Group, options: ModelOptions, streams: np.ndarray, lanes: np.ndarray, rows: np.ndarray
) -> tuple[Group, np.ndarray]:
    """With pools for those of some `streams` whose reference `rows` they bring nearer. Also the rows' distances."""
    totals = group.reference.counts[places_in(group.reference.keys, streams)]

    def means(found: np.ndarray) -> np.ndarray:
        sums, sizes = (
            np.bincount(lanes, each, len(streams)) for each in (np.nan_to_num(found), np.isfinite(found))
        )
        return sums / sizes.clip(1)

    best = distances(group, options, totals, lanes, rows, is_part=True)
    for number, pooling in enumerate(poolings_of(options)):
        is_tried = means(best) > UNLIKE
        some = np.flatnonzero(is_tried[lanes])
        if not len(some):
            break
        pools = pooled(group, rows[some], pooling)
        trial = group._replace(
            pools=pools, uses=group.uses._replace(pooling=np.full(len(group.kind.model), number))
        )
        found = best.copy()
        found[some] = distances(trial, options, totals, lanes[some], rows[some], is_part=True)
        is_better = is_tried & (means(found) < ALIKE * means(best))
        better = streams[is_better]
        best = np.where(is_better[lanes], found, best)
        others = group.pools.take(~np.isin(group.pools.streams, better))
        uses = group.uses._replace(
            pooling=trees.replaced(group.uses.pooling, better, np.full(len(better), number, np.int8))
        )
        group = group._replace(uses=uses, pools=others.plus([pools.take(np.isin(pools.streams, better))]))
    return group, best


def with_references(state: State, group: Group, streams: np.ndarray) -> Group:
    """With these streams calibrated on their references. Each window is compared with the rest, as a later one is."""
    kind, count, end = group.kind, len(streams), group.uses.reference_end
    table = group.table.between(-NEVER, int(end[streams].max()))
    lane_of = np.full(len(end), -1)
    lane_of[streams] = np.arange(count)
    lanes = np.where(table.windows < end[table.streams], lane_of[table.streams], -1)
    rows = np.flatnonzero(lanes >= 0)
    windows, own = table.windows[rows], lanes[rows]
    stretches, most = stretches_of(own, count, state.options.horizon)
    lanes[rows] = own * most + stretches
    parts = table.sums_by(lanes, count * most).reshape(count, most, -1)
    totals = parts.sum(axis=1)
    wander = np.where(kind.size(parts) > 0, kind.effect(totals[:, None] - parts, parts), 0).max(axis=1)

    reference = group.reference.plus([Table.of(streams, totals[:, : kind.slots], totals[:, kind.slots :])])
    group, found = _with_pools(group._replace(reference=reference), state.options, streams, own, rows)
    known = np.isfinite(found)
    cycles = cycles_of(state.options)
    profiles, held_out = fit_profiles(
        cycles, count, own[known], windows[known], found[known], np.ones(known.sum())
    )
    references = References(
        streams=streams,
        models=kind.model[streams],
        start=end[streams],
        values=by_stream(own[known], found[known] - held_out, count),
        tally=tally_of(own, windows, found, count),
        least_scale=np.full(count, LEAST_SCALE),
        rises_only=np.ones(count, bool),
        wander=wander,
    )
    watch = calibrated(state, group.watch, references)
    return group._replace(watch=watch._replace(profiles=trees.replaced(watch.profiles, streams, profiles)))
