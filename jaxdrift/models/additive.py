"""A number for each row, such as a model's output, as a sum of one effect for each column's bin.

It is fitted to the sample of each model's reference, by backfitting with a ridge, for many models at once.
"""

from typing import NamedTuple

import numpy as np

from jaxdrift.models.columns.numbers import Numbers
from jaxdrift.models.state import Group, State
from jaxdrift.models.table import places_in, streams_of, windows_of

SWEEPS = 10
STEP = 0.5  # of each column's best fit that a sweep takes, so that columns which go together share the credit
RIDGE = 10.0  # rows with no effect that each bin is taken to have
FEWEST_ROWS = 100
WILD = 0.002  # the share of the values at each end that is clipped


class Additive(NamedTuple):
    """For each of some models. Columns are in the places that the sample gives them."""

    models: np.ndarray
    base: np.ndarray  # NaN if it has too few rows
    effects: np.ndarray  # (models, columns, slots)
    rows: np.ndarray  # likewise
    explained: np.ndarray  # the share of the variance

    def of_streams(self, group: Group) -> tuple[np.ndarray, np.ndarray]:
        """Those of a group that have effects, and the effect of each of their slots."""
        own, columns = places_in(self.models, group.kind.model), group.uses.searched
        streams = np.flatnonzero((own >= 0) & (columns >= 0) & np.isfinite(np.append(self.base, np.nan)[own]))
        slots = np.arange(group.kind.slots).clip(max=self.effects.shape[2] - 1)
        effects, rows = (each[own[streams], columns[streams]][:, slots] for each in (self.effects, self.rows))
        if isinstance(group.kind, Numbers):  # a bin that the reference lacks is like the nearest that it has
            places = np.arange(1, group.kind.slots)
            is_seen = rows[:, 1:] >= RIDGE
            before = np.maximum.accumulate(np.where(is_seen, places, 0), axis=1)
            nearest = np.where(before > 0, before, 1 + is_seen.argmax(axis=1)[:, None])
            effects[:, 1:] = np.take_along_axis(effects, nearest, axis=1)
        return streams, effects

    def shares(self) -> np.ndarray:
        """(models, columns): of the variance that each column accounts for."""
        variances = (self.rows * self.effects**2).sum(axis=2)
        return self.explained[:, None] * variances / variances.sum(axis=1, keepdims=True).clip(1e-300)


def _tamed(values: np.ndarray, owner: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    ordered, starts = values[np.lexsort((values, owner))], np.cumsum(sizes) - sizes
    cut = np.ceil(WILD * sizes).astype(int).clip(max=(sizes - 1) // 2)
    return values.clip(ordered[(starts + cut)[owner]], ordered[(starts + sizes - 1 - cut)[owner]])


def fit(state: State, models: np.ndarray, values: np.ndarray, *, with_outputs: bool) -> Additive:
    """`values` are for the rows of the sample, and `models` are in order. Outputs count as columns only if asked."""
    sample, count = state.sample, len(models)
    owners = streams_of(sample.keys)
    place_of = np.full(len(state.names), -1)
    place_of[models] = np.arange(count)
    rows = np.flatnonzero((place_of[owners] >= 0) & np.isfinite(values))
    rows = rows[windows_of(sample.keys[rows]) < state.models.reference_end[owners[rows]]]
    owner, codes = place_of[owners[rows]], sample.codes[rows].T.copy()
    is_used = np.zeros((count, len(codes)), bool)
    for group in state.groups.values():
        own = (
            (place_of[group.kind.model] >= 0)
            & (group.uses.searched >= 0)
            & (group.uses.feature | with_outputs)
        )
        own &= group.uses.searched < len(codes)
        is_used[place_of[group.kind.model[own]], group.uses.searched[own]] = True

    sizes = np.bincount(owner, minlength=count)
    left = _tamed(values[rows].astype(float), owner, sizes) if with_outputs else values[rows].astype(float)
    base = np.bincount(owner, left, count) / sizes.clip(1)
    left -= base[owner]
    variance = np.bincount(owner, left**2, count)
    width = int(codes.max(initial=0)) + 2  # the last slot stands for all those that no row has
    effects, counts = np.zeros((2, len(codes), count * width))
    for sweep in range(SWEEPS):
        for column, own_codes in enumerate(codes):
            bins = owner * width + own_codes
            if not sweep:
                counts[column] = np.bincount(bins, minlength=count * width) * np.repeat(
                    is_used[:, column], width
                )
            step = (np.bincount(bins, left, count * width) - RIDGE * effects[column]) / (
                counts[column] + RIDGE
            )
            step *= STEP * (counts[column] > 0)
            effects[column] += step
            left -= step.take(bins)
    explained = 1 - np.bincount(owner, left**2, count) / np.where(variance > 0, variance, np.nan)
    effects, counts = (each.reshape(len(codes), count, width).swapaxes(0, 1) for each in (effects, counts))
    return Additive(
        models, np.where(sizes >= FEWEST_ROWS, base, np.nan), effects, counts, explained.clip(0, 1)
    )
