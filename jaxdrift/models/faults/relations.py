"""How much of its correlations with the other columns each column has kept, from the products of `[joint]`."""

from typing import NamedTuple

import numpy as np

from jaxdrift._core import trees
from jaxdrift.models.columns.distances import correlation_changes, covariances, features_in
from jaxdrift.models.columns.joint import MOST_FEATURES
from jaxdrift.models.state import Group
from jaxdrift.models.table import keys_of, places_in, ranges, run_starts, streams_of

RELATED = 0.25  # the least correlation in the reference, of a pair that counts
STRENGTH = 0.1  # the least sum of a column's squared correlations
MOST_STRENGTH = 0.8  # of those that counts as evidence, since the other columns go together too
COLLAPSED = 0.25  # of its usual variance. A column with less says nothing of its relations.
RUNNER_UP = 0.8  # of the largest loss in a model. If another column has lost more, either may be at fault.


class Relations(NamedTuple):
    """A place for each window of each column that goes with others."""

    keys: np.ndarray  # of the window and `_column`, in order
    kept: np.ndarray  # 1 if its correlations are those of the reference, and 0 if it has none
    kept_rows: np.ndarray  # 1 over the variance that chance gives `kept`
    leads: np.ndarray  # whether it has clearly lost more than any other column of its model

    def of(
        self, models: np.ndarray, joined: np.ndarray, streams: np.ndarray, windows: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Which of some streams' windows are here, and their fields. `models` and `joined` are for each stream."""
        columns = np.where(joined >= 0, _column(models, joined), -1)
        some = np.flatnonzero(np.isin(columns, np.unique(streams_of(self.keys)))[streams])
        places = places_in(self.keys, keys_of(windows[some], columns[streams[some]]))
        found = trees.select(self, places[places >= 0])._asdict()
        return some[places >= 0], {name: each for name, each in found.items() if name != "keys"}


def _column(models: np.ndarray, places: np.ndarray) -> np.ndarray:
    return models * MOST_FEATURES + places


def _of_group(group: Group, rows: np.ndarray) -> Relations:
    table, count = group.table, features_in(group.kind.slots)
    reference = group.reference.sums()
    usual = np.asarray(correlation_changes(reference, reference)[0])
    variances = np.asarray(covariances(reference)[1])
    owner, pair = np.nonzero(np.abs(usual) >= RELATED)

    # An entry for each related pair in each window.
    owners = places_in(group.reference.keys, table.streams[rows])
    starts = np.searchsorted(owner, owners)
    sizes = np.searchsorted(owner, owners, "right") - starts
    entry = ranges(starts, sizes)
    row, owner, pair = np.repeat(rows, sizes), owner[entry], pair[entry]
    first, second = (side[pair] for side in np.triu_indices(count, 1))
    slot = np.zeros((count + 1, count + 1), int)
    slot[np.triu_indices(count + 1)] = np.arange(group.kind.slots)
    size = table.counts[row, 0].astype(float)

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        product, left, right = (
            table.counts[row, slot[i, j + 1]] / size for i, j in ((a + 1, b), (0, a), (0, b))
        )
        return product - left * right

    spreads = covariance(first, first), covariance(second, second)
    varies = (spreads[0] > COLLAPSED * variances[owner, first]) & (
        spreads[1] > COLLAPSED * variances[owner, second]
    )
    now = covariance(first, second) / np.sqrt(np.where(varies, spreads[0] * spreads[1], np.inf))
    weight = usual[owner, pair] * varies

    models = group.kind.model[table.streams[row]]
    both = np.concatenate([keys_of(table.windows[row], _column(models, side)) for side in (first, second)])
    keys, firsts, places = np.unique(both, return_index=True, return_inverse=True)
    strength, kept = (np.bincount(places, np.tile(each, 2), len(keys)) for each in (weight**2, weight * now))
    evidence = np.tile(size, 2)[firsts] * strength.clip(max=MOST_STRENGTH)
    found = Relations(keys, kept / strength.clip(STRENGTH), evidence, _leads(keys, strength - kept))
    return trees.select(found, np.flatnonzero(strength >= STRENGTH))


def _leads(keys: np.ndarray, losses: np.ndarray) -> np.ndarray:
    if not len(keys):
        return np.zeros(0, bool)
    starts = run_starts(keys // MOST_FEATURES)
    sizes = np.diff(starts, append=len(keys))
    is_near = losses >= RUNNER_UP * np.repeat(np.maximum.reduceat(losses, starts), sizes)
    return is_near & np.repeat(np.add.reduceat(is_near.astype(int), starts) == 1, sizes)


def relations_of(joints: list[tuple[Group, np.ndarray]]) -> Relations:
    """From some rows of the table of each group of `[joint]` streams."""
    none = Relations(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0, bool))
    whole = trees.stacked([none, *(_of_group(*each) for each in joints)])
    return trees.select(whole, np.argsort(whole.keys))
