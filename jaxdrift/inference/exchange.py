"""Designs in which units of rows change sides within strata: pairs, strata and groups."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdrift._core.randomness import Seed, host_generator
from jaxdrift.inference.arrangements import NULL

LUCK_BITS = 36  # a unit's random number has this many, and its stratum has those above


@dataclasses.dataclass(frozen=True)
class Exchange:
    """Units take one another's slots, within their strata. As observed, unit i is in slot i.

    A pair is a stratum of two units, and a group is a unit of several rows. Units of different sizes make the sides'
    sizes vary. The places are then shifted, so that those below `split` are still the first side.
    """

    units: np.ndarray  # each row's, rising from 0
    strata: np.ndarray  # each unit's
    split: int  # rows on the first side, as observed

    free = False

    @property
    def first_units(self) -> int:
        return int(self.units[self.split])

    @property
    def keeps_sizes(self) -> bool:
        """Whether the first side has `split` rows in every arrangement."""
        kinds = np.unique(np.stack([self.strata, np.bincount(self.units)]), axis=1)
        return kinds.shape[1] == len(np.unique(self.strata))

    def on_host(self, seed: Seed, path: tuple[int, ...], count: int) -> np.ndarray:
        luck = host_generator(seed, *path).integers(2**LUCK_BITS, size=(count, len(self.strata)))
        return self._shuffled(np.argsort(self.strata[None].astype(np.int64) << LUCK_BITS | luck, axis=1), np)

    def on_device(self, key: Array, count: int) -> Array:
        luck = jax.random.bits(key, (count, len(self.strata)))
        return self._shuffled(jnp.lexsort((luck, jnp.broadcast_to(self.strata, luck.shape)), axis=1), jnp)

    def _shuffled(self, by_stratum: Any, xp: Any) -> Any:
        """From the slots sorted by stratum, and at random within each."""
        rank_of_unit = np.argsort(np.argsort(self.strata, kind="stable"))
        return self.places(by_stratum[:, rank_of_unit], xp)

    def places(self, slots: Any, xp: Any = np) -> Any:
        """The rows' places, from the units' `slots` (arrangements, units)."""
        if len(self.strata) == len(self.units):
            return slots.astype(np.int32)
        sizes = np.bincount(self.units)
        size_of_slot = xp.asarray(sizes)[xp.argsort(slots, axis=1)]
        starts = xp.cumsum(size_of_slot, axis=1) - size_of_slot
        starts = starts + self.split - starts[:, self.first_units, None]
        moves = xp.take_along_axis(starts, slots, axis=1) - (np.cumsum(sizes) - sizes)[None]
        return (moves[:, self.units] + np.arange(len(self.units))[None]).astype(np.int32)

    def ways(self, limit: int) -> int | None:
        """In how many ways the units can be dealt to the sides, or None if that is above `limit`."""
        members = np.bincount(self.strata)
        first = np.bincount(self.strata[: self.first_units], minlength=len(members))
        fewer = np.minimum(first, members - first)
        if fewer.sum() > limit.bit_length():  # each of them at least doubles the count
            return None
        total = math.prod(map(math.comb, members.tolist(), fewer.tolist()))
        return total if total <= limit else None


@dataclasses.dataclass(frozen=True)
class EveryWay:
    """Each way to deal the units of an `Exchange` to the sides, in turn. Pilots are still drawn at random."""

    exchange: Exchange

    free = False

    @functools.cached_property
    def _choices(self) -> list[tuple[np.ndarray, np.ndarray, bool]]:
        """For each stratum: its units, each choice of those on its smaller side, and whether that is the first."""
        strata, first_units = self.exchange.strata, self.exchange.first_units
        choices = []
        for stratum in np.intersect1d(strata[:first_units], strata[first_units:]):
            members = np.flatnonzero(strata == stratum)
            first = int((members < first_units).sum())
            fewer = min(first, len(members) - first)
            chosen = np.array(list(itertools.combinations(range(len(members)), fewer)), np.int32)
            choices.append((members, chosen, fewer == first))
        return choices

    def on_host(self, seed: Seed, path: tuple[int, ...], count: int) -> np.ndarray:
        if path[0] != NULL:
            return self.exchange.on_host(seed, path, count)
        numbers = np.arange(path[1] * count, (path[1] + 1) * count)
        slots = np.tile(np.arange(len(self.exchange.strata)), (count, 1))
        for members, chosen, is_first in self._choices:
            numbers, digit = np.divmod(numbers, len(chosen))
            second = np.full((count, len(members)), is_first)
            np.put_along_axis(second, chosen[digit], not is_first, axis=1)
            slots[:, members] = members[np.argsort(np.argsort(second, axis=1, kind="stable"), axis=1)]
        return self.exchange.places(slots)

    def on_device(self, key: Array, count: int) -> Array:
        return self.exchange.on_device(key, count)
