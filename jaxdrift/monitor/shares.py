"""An update on a cluster: each worker takes a share of the streams, and the shares are put together again.

Streams meet in three places alone. Their false alarms are shared among all that have begun, so a first pass notes when
each begins. Silence and incidents are judged on the whole fleet afterward.
"""

import copy
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift._core.cluster import Cluster
from jaxdrift.monitor import record
from jaxdrift.monitor.changes import ChangeLog
from jaxdrift.monitor.fleet import Fleet
from jaxdrift.monitor.intake import Intake
from jaxdrift.monitor.streams import Names
from jaxdrift.tables.blocks import Arrivals, Block
from jaxdrift.tables.frame_reader import Choice
from jaxdrift.tables.inputs import Inputs, in_file

MOST_STREAMS = 50_000  # in a share, which bounds a worker's memory


class Census(NamedTuple):
    """The streams after the update, in the order in which one process would have met them."""

    names: list[str]
    start_time: np.ndarray
    piece: np.ndarray  # of the input, in which that time came to light
    notes: list[str]
    inputs: Inputs  # with what reading them has settled


def _shares_of(names: Sequence[str], count: int) -> np.ndarray:
    return np.array([zlib.crc32(str(name).encode(errors="surrogatepass")) % count for name in names], int)


def _part(fleet: Fleet, kept: np.ndarray) -> Fleet:
    part = copy.copy(fleet)
    part.log = ChangeLog(fleet.log.table(fleet.names.listed))
    part.keep(kept)
    return part


def _arrivals(fleet: Fleet, roles: Any, inputs: Inputs) -> Iterator[tuple[str, Arrivals]]:
    intake = Intake(fleet)
    intake.reader.stored = roles
    for origin, given in inputs.updates():
        rows = given.pop("frame")
        yield origin, in_file(origin, intake.admit, rows, Choice(**given))


def _census(empty: Fleet, roles: Any, inputs: Inputs, names: list[str], start_time: np.ndarray) -> Census:
    empty, inputs = copy.deepcopy((empty, inputs))  # Dask may run a task again
    notes: list[str] = []
    inputs.notify = notes.append
    known = Names(names)
    piece = np.zeros(len(names), int)
    for number, (_, arrivals) in enumerate(_arrivals(empty, roles, inputs)):
        for block in filter(lambda block: block.values.size, arrivals.blocks):
            at = known.find(block.names)
            start_time = np.append(start_time, np.full(len(known) - len(piece), np.nan))
            piece = np.append(piece, np.full(len(known) - len(piece), number))
            found = empty.first_times(block)
            noted = np.isnan(start_time[at]) & ~np.isnan(found)
            start_time[at] = np.where(noted, found, start_time[at])
            piece[at] = np.where(noted, number, piece[at])
    return Census(known.listed, start_time, piece, notes, inputs.without_rows())


def _among(block: Block, lanes: np.ndarray) -> Block:
    times = block.times if block.times is None or block.times.shape[1] == 1 else block.times[:, lanes]
    return Block(
        [block.names[lane] for lane in lanes.tolist()], block.values[:, lanes], times, block.lengths[lanes]
    )


def _watch_share(
    fleet: Fleet, roles: Any, inputs: Inputs, census: Census, share: int, count: int
) -> tuple[Fleet, list[pl.DataFrame]]:
    fleet, inputs = copy.deepcopy((fleet, inputs))
    others = _shares_of(census.names, count) != share
    alarms = []
    for number, (origin, arrivals) in enumerate(_arrivals(fleet, roles, inputs)):
        fleet.others_began = census.start_time[others & (census.piece <= number)]
        own = [
            _among(block, np.flatnonzero(_shares_of(block.names, count) == share))
            for block in arrivals.blocks
        ]
        alarms.append(in_file(origin, fleet.update, arrivals._replace(blocks=own), complete=False))
    return fleet, alarms


def _join(whole: Fleet, parts: list[Fleet], names: list[str]) -> None:
    """Put the `parts` in the place of all that `whole` holds."""
    known = Names(names)
    log = ChangeLog()
    places = [known.known(part.names.listed) for part in parts]
    for part, own in zip(parts, places, strict=True):
        origin, figures = part.log.table(part.names.listed)
        log.begin(origin._replace(place=own[origin.place]), figures)
    leader = max(parts, key=lambda part: part.steps)
    whole.release()
    whole.begin(leader.features)
    state = whole.blank(0)
    for part in parts:
        state = trees.concatenate(state, part.state)
    whole.state = trees.concatenate(whole.blank(0), trees.select(state, np.argsort(np.concatenate(places))))
    whole.names = known
    whole.log = log
    for name in ("steps", "time_kind", "zone", "keys"):
        setattr(whole, name, getattr(leader, name))


def update_in_shares(fleet: Fleet, roles: Any, inputs: Inputs, cluster: Cluster) -> list[pl.DataFrame]:
    """Take `inputs`, as updates that are not complete, and return the alarms. If it fails, `fleet` is as it was."""
    record.numbered_changes(fleet)
    sent = inputs.without_rows()
    names = fleet.names.listed
    empty = _part(fleet, np.zeros(len(names), bool))
    census = cluster.call(_census, empty, roles, sent, names, fleet.state.learning.start_time.copy())
    count = cluster.workers * -(-len(census.names) // (MOST_STREAMS * cluster.workers))
    shares = _shares_of(names, count)
    futures = [
        cluster.submit(_watch_share, _part(fleet, shares == share), roles, sent, census, share, count)
        for share in np.unique(_shares_of(census.names, count)).tolist()
    ]
    parts, alarms = zip(*cluster.results(futures), strict=True)
    _join(fleet, list(parts), census.names)
    inputs.settle(census.inputs, census.notes)
    return [frame for frames in alarms for frame in frames]
