"""Finding the windows at which faults begin, for all the streams of a group at once."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift.models.faults import checks
from jaxdrift.models.faults.checks import CHECKS, CONFIRMED, Usual
from jaxdrift.models.faults.signs import Signs
from jaxdrift.models.options import FAULT_SPAN
from jaxdrift.models.state import Group
from jaxdrift.models.table import CHUNK_CELLS

FEWEST_PAST = 10  # windows with rows, that a window is compared with
WEAKEST = 0.5  # the score that each window of a fault must have. Below it, a column is sound.
NEARER = 0.45  # of the way between two columns: each is this near to the other's past if they are swapped


class Beginnings(NamedTuple):
    first: np.ndarray  # the place of each one's first window among the signs,
    found: np.ndarray  # and of that which settles it
    check: np.ndarray  # among `CHECKS`
    usual: Usual


def abrupt(signs: Signs) -> np.ndarray:
    """The places at which any sign differs from the window before. Only those need a look at their past."""
    if len(signs.rows) < 2:
        return np.zeros(0, int)
    noise = np.sqrt(1 / signs.rows[1:] + 1 / signs.rows[:-1])
    is_abrupt = np.diff(signs.missing) > checks.LEAST_SHARE / 4
    is_abrupt |= (np.diff(signs.below) > 0) | (np.diff(signs.above) > 0) | (np.diff(signs.unreadable) > 0)
    is_abrupt |= np.isfinite(signs.value[1:]) & ((np.diff(signs.value) != 0) | (np.diff(signs.share) > 0))
    is_abrupt |= np.abs(np.diff(signs.mean)) > np.maximum(checks.LEAST_SWAP, 3 * noise) * np.exp(
        signs.spread[:-1]
    )
    is_abrupt |= np.abs(np.diff(signs.spread)) > np.maximum(checks.RESCALED_ALONE / 2, 3 * noise)
    is_abrupt |= np.diff(signs.kept) < -checks.LOST / 2
    return 1 + np.flatnonzero(is_abrupt & (np.diff(signs.stream) == 0))


def _usual_before(
    signs: Signs, places: np.ndarray, is_sound: np.ndarray, past: int
) -> tuple[Usual, np.ndarray]:
    """Also whether each has enough windows before it."""
    earlier = places[:, None] - np.arange(1, past + 1)
    before, now = signs.at(earlier.clip(0)), signs.at(places)
    counts = (earlier >= 0) & is_sound[earlier.clip(0)] & (before.stream == now.stream[:, None])
    counts &= before.window >= now.window[:, None] - past
    return Usual.of(before, counts, now), counts.sum(axis=1) >= FEWEST_PAST


def _with_partners(now: Signs, usual: Usual, models: np.ndarray) -> Usual:
    """Two columns of a model may have changed places if each now fits the other's past."""
    moved = np.flatnonzero(checks.moved(now, usual) >= WEAKEST)
    sides = pl.DataFrame({"model": models[moved], "window": now.window[moved], "place": moved})
    pairs = sides.join(sides, ["model", "window"]).filter(pl.col("place") != pl.col("place_right"))
    one, two = pairs["place"].to_numpy(), pairs["place_right"].to_numpy()

    def miss(own: np.ndarray, other: np.ndarray) -> np.ndarray:
        from_other, from_own = (
            checks.apart(now.mean[own], now.spread[own], usual.mean[at], usual.spread[at])
            for at in (other, own)
        )
        return from_other / from_own

    misses = np.maximum(miss(one, two), miss(two, one))
    fits = np.flatnonzero(misses < NEARER)
    fits = fits[np.argsort(-misses[fits])]  # so that the best is written last
    partner = np.full(len(models), -1)
    partner[one[fits]] = two[fits]
    mean, spread = (np.where(partner >= 0, each[partner], np.nan) for each in (usual.mean, usual.spread))
    return usual._replace(other_mean=mean, other_spread=spread, other=now.stream[partner])


def beginnings(group: Group, signs: Signs, places: np.ndarray, is_sound: np.ndarray, past: int) -> Beginnings:
    """Those among some `places`. A window's past is the `past` before it, but for those that were not sound."""
    parts = np.array_split(places, len(places) * past * len(signs) // CHUNK_CELLS + 1)
    usual, has_past = trees.stacked([_usual_before(signs, part, is_sound, past) for part in parts])
    now = signs.at(places)
    usual = _with_partners(now, usual, group.kind.model[now.stream])
    later = [(places + step).clip(max=len(signs.row) - 1) for step in range(CONFIRMED)]
    windows = [signs.at(each) for each in later]
    has_all = (later[-1] == places + CONFIRMED - 1) & (windows[-1].stream == now.stream)
    has_all &= windows[-1].window <= now.window + FAULT_SPAN

    found, is_open = [], has_past
    for number, check in enumerate(CHECKS):
        scores = np.array([check.score(each, usual) for each in windows])
        fits = is_open & check.may_begin(now, usual) & (group.uses.feature[now.stream] | check.of_outputs)
        at_once = scores[0] >= check.at_once
        is_confirmed = has_all & (scores.min(axis=0) >= WEAKEST) & (scores.mean(axis=0) >= 1)
        own = np.flatnonzero(fits & (at_once | is_confirmed))
        last = np.where(at_once, places, later[-1])[own]
        found.append(Beginnings(places[own], last, np.full(len(own), number), trees.select(usual, own)))
        is_open = is_open & ~(fits & (scores[0] >= 1))
    whole = trees.stacked(found)
    return trees.select(whole, np.lexsort((whole.check, whole.first, whole.found)))
