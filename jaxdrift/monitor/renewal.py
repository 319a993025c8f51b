"""Keeping a baseline up to date: when a watched stream gathers a new reference, and when that is learned.

A stream begins one when a change becomes lasting, and is watched against its old baseline meanwhile. A stream with a
trend is always gathering one, since no trend holds for ever.
"""

from collections.abc import Iterator

import numpy as np

from jaxdrift.monitor.kinds import LASTING, OPEN, PASSED, sign_of
from jaxdrift.monitor.learn import Learned
from jaxdrift.monitor.measure import Change
from jaxdrift.monitor.rows import Observations
from jaxdrift.monitor.state import NEVER, State
from jaxdrift.monitor.streams import listed_places

SHORTEST = 256  # observations in a new reference
LONGEST = 5000  # for a stream with no cycle or trend. More would only keep it waiting.
CYCLES = 28  # likewise for one with a cycle: four weeks of days, and three of its longest cycle
GRID = 128  # references fall due at multiples of this, so that a fleet's are calibrated together
SPOILS = 0.02  # the share of a reference that a large change may fill before it is begun again
LARGE = 3.0  # deviations
# A new baseline with this many times the former deviation is learned once more. Nobody chose its reference, and one
# burst in that would otherwise blunt the stream for good.
BLUNTER = 2.0
PIECE = 2**14  # observations that are watched at once, at the most


def length_of(sizes: np.ndarray, state: State, places: np.ndarray) -> np.ndarray:
    """The observations in later references, for streams whose first had `sizes`."""
    traits = state.baseline.traits
    longest_cycle = (
        np.fmax.reduce(state.baseline.periods[places], axis=1, initial=0) / traits.interval[places]
    )
    cycle = traits.cycle[places]
    enough = np.where(cycle > 0, np.maximum(CYCLES * cycle, 3 * longest_cycle), LONGEST)
    return np.maximum(np.where(traits.trending[places], sizes, np.minimum(sizes, enough)), SHORTEST)


def restart(state: State, places: np.ndarray, now: np.ndarray, wanted: np.ndarray) -> None:
    """Drop what the streams have gathered. Where a reference is `wanted`, it begins at the observation `now`."""
    renewal = state.renewal
    wanted = wanted & (renewal.length[places] > 0)
    for held in state.gathered:
        held.clear(places)
    renewal.first[places] = np.where(wanted, now, NEVER)
    renewal.due[places] = np.where(wanted, -(-(now + renewal.length[places]) // GRID) * GRID, NEVER)


def after_learning(state: State, places: np.ndarray) -> None:
    restart(state, places, state.history.total[places], state.renewal.stale[places])


def after_look(state: State, places: np.ndarray, now: np.ndarray, old: Change, new: Change) -> None:
    """Begin or drop references, for streams whose latest change was `old` and is now `new`."""
    opened = new.serial > old.serial
    before = np.where(opened, OPEN, old.figures.outcome)
    outcome = new.figures.outcome
    if not (opened | (outcome != before)).any():
        return
    # The stream is not back at its baseline when a change on top of a lasting one passes.
    state.renewal.stale[places] |= (
        opened & (old.figures.outcome == LASTING) & (state.renewal.due[places] < NEVER)
    )
    lasts = (outcome == LASTING) & (before != LASTING)
    rows = new.figures.length * state.baseline.traits.horizon[places]
    spoiled = (new.figures.rank > LARGE) & (rows > SPOILS * state.renewal.length[places])
    ended = (outcome == PASSED) & (before != PASSED) & ((before == LASTING) | spoiled)
    lanes = np.flatnonzero((lasts | ended) & (state.renewal.length[places] > 0))
    if len(lanes):
        restart(state, places[lanes], now[lanes], (lasts | state.renewal.stale[places])[lanes])


def pieces(state: State, observations: Observations) -> Iterator[Observations]:
    """`observations`, cut wherever a new reference falls due. Each piece must be watched before the next is asked for.

    No piece is longer than a reference, so one that is begun within a piece cannot fall due within it.
    """
    at, sizes = observations.at, observations.sizes
    if len(observations.values) == 1:
        yield observations
        return
    lengths = state.renewal.length[at]
    longest = lengths.min(where=lengths > 0, initial=PIECE)
    done = np.zeros_like(sizes)
    for stop in range(longest, len(observations.values) + longest, longest):
        while (done < np.minimum(sizes, stop)).any():
            until = np.minimum(
                np.minimum(sizes, stop), done + state.renewal.due[at] - state.history.total[at]
            )
            yield observations.between(done, until)
            done = until


def gather(state: State, observations: Observations) -> np.ndarray:
    """Add `observations`, which the history already holds, to the new references. Returns those that are complete.

    A stream with an open change waits to see what comes of it.
    """
    renewal = state.renewal
    lanes = np.flatnonzero(renewal.due[observations.at] < NEVER)
    if not len(lanes):
        return lanes
    places = listed_places(observations.at)[lanes]
    sizes = observations.sizes[lanes]
    total = state.history.total[places]
    steps = np.arange(len(observations.values))[:, None]
    chosen = (steps < sizes) & (total - sizes + steps >= renewal.first[places])
    clock = np.broadcast_to(observations.clock, observations.values.shape)
    state.gathered.values.add(places, observations.values[:, lanes], chosen)
    state.gathered.clock.add(places, clock[:, lanes], chosen)

    due = places[renewal.due[places] == total]
    is_open = state.change.followed[due] & (state.change.figures.outcome[due] == OPEN)
    waiting = due[is_open]
    renewal.due[waiting] += GRID
    state.review[waiting] = np.minimum(state.review[waiting], renewal.due[waiting])
    return due[~is_open]


def settle(state: State, places: np.ndarray, learned: Learned) -> None:
    """Make what was `learned` the place where the streams stand. A lasting change is then part of the past."""
    change = state.change
    traits = learned.baseline.traits
    state.renewal.stale[places] = traits.trending | (learned.stepped & (traits.cycle > 0))
    settled = change.figures.outcome[places] == LASTING
    change.followed[places] &= ~settled
    change.figures.ongoing[places] = settled & (learned.growth == sign_of(change.figures.kind[places]))
    idle = ~change.followed[places]
    state.review[places[idle]] = NEVER
    change.level[places[idle]] = traits.usual.level[idle]
    change.move[places[idle]] = traits.usual.move[idle]
