"""The absolute error that a regressor's inputs imply, with no wait for labels.

The reference's errors are fitted as a sum of effects of each column's bin, with the prediction as one more column. This
is the idea of NannyML's direct loss estimation. A window's counts times those effects then give its error.
"""

import numpy as np

from jaxdrift._core import trees
from jaxdrift.models import additive
from jaxdrift.models.levels.outcomes import COUNTS, TASKS, TOTALS
from jaxdrift.models.levels.record import Record
from jaxdrift.models.state import State
from jaxdrift.models.table import NEVER, keys_of, places_in


def _with_effects(state: State, closed: np.ndarray) -> tuple[State, np.ndarray]:
    """Also the regressors whose references have just got their labels."""
    models = state.models
    may_regress = (models.task != TASKS.index("classification")) & (state.options.task != "classification")
    due = np.flatnonzero(may_regress & np.isnan(models.base_error) & (closed >= models.reference_end))
    if len(due):
        record = Record.of(state, due)
        due = due[record.is_regressor & (record.ripe_until >= models.reference_end[due])]
    if not len(due):
        return state, due
    fit = additive.fit(state, due, state.sample.gap, with_outputs=True)
    groups = dict(state.groups)
    for name, group in groups.items():
        streams, effects = fit.of_streams(group)
        if len(streams):
            whole = np.pad(
                group.error_effects, ((0, len(group.kind.model) - len(group.error_effects)), (0, 0))
            )
            whole[streams] = effects
            groups[name] = group._replace(error_effects=whole)
    base_error = trees.replaced(models.base_error, due, fit.base)
    return state.having(groups=groups, models=models._replace(base_error=base_error)), due


def with_implied_errors(state: State, touched: np.ndarray, closed: np.ndarray) -> tuple[State, np.ndarray]:
    """In the outcomes of each regressor's windows from `touched` on. Also those that are fitted only now."""
    if state.options.label is None:
        return state, np.zeros(0, int)
    state, new = _with_effects(state, closed)
    base, table = state.models.base_error, state.outcomes.table
    first = np.where(np.isnan(base), NEVER, trees.replaced(touched, new, np.full(len(new), -NEVER)))
    cells = (
        np.flatnonzero(table.windows >= first[table.streams]) if (first < NEVER).any() else np.zeros(0, int)
    )
    if not len(cells):
        return state, new
    rows = table.counts[cells, COUNTS.index("rows")].astype(float)
    implied, is_whole = base[table.streams[cells]] * rows, np.zeros(len(cells), bool)
    for group in state.groups.values():
        models, effects = group.kind.model, group.error_effects
        own = group.table.between(int(first.min()), NEVER)
        is_used = np.pad(effects.any(axis=1), (0, len(models) - len(effects)))
        own = own.take(is_used[own.streams] & (own.windows >= first[models[own.streams]]))
        places = places_in(table.keys[cells], keys_of(own.windows, models[own.streams]))
        is_one_window = (places >= 0) & (own.counts.sum(axis=1) == rows[places])  # and not several, merged
        sums = np.einsum("rs,rs->r", own.counts, effects[own.streams])
        implied += np.bincount(places[is_one_window], sums[is_one_window], len(cells))
        is_whole[places[is_one_window]] = True
    totals = table.totals.copy()
    totals[cells, TOTALS.index("implied")] = np.where(is_whole, implied.clip(1e-300), 0)
    return state.having(outcomes=state.outcomes._replace(table=table._replace(totals=totals))), new
