"""Looking for faults in models whose references are not complete, with bins from their first windows."""

import numpy as np

from jaxdrift.models.columns.tiles import Tiles
from jaxdrift.models.faults.follow import with_faults
from jaxdrift.models.faults.log import Fault
from jaxdrift.models.fit import Due, drawn_from, fitted
from jaxdrift.models.judge.references import reference_totals
from jaxdrift.models.options import FEWEST_WINDOWS
from jaxdrift.models.state import State
from jaxdrift.models.summarise import Plan, binned
from jaxdrift.models.table import NEVER, Table, streams_of, windows_of


def with_early_faults(state: State, touched: np.ndarray) -> tuple[State, list[Fault]]:
    """The fit is made again each time from the rows that are held, and only the faults are kept."""
    models, closed = state.models, state.closed
    end = models.first + FEWEST_WINDOWS
    resume = np.minimum(touched, models.checked)
    is_due = ~models.fitted & (closed > end) & (resume < np.minimum(closed, models.last + 1))
    if not (is_due.any() and len(state.held)):
        return state, []
    keys = state.held["key"].to_numpy()
    owners, windows = streams_of(keys), windows_of(keys)
    reach = state.options.fault_reach
    rows = state.held.filter(is_due[owners] & ((windows < end[owners]) | (windows >= resume[owners] - reach)))
    tiles = Tiles.of(rows["key"].to_numpy())
    due = Due.of(np.where(is_due, end, -NEVER), Table.of(tiles.keys, tiles.sizes[:, None]))
    if (due.end == -NEVER).all():
        return state, []

    early = fitted(state.having(groups={}), [drawn_from(rows, state.reader.columns, due)], due)
    sums = binned(rows, tiles, Plan.of(early)._replace(quotas=None))
    groups = {}
    for name, group in early.groups.items():
        group = group.plus([sums.groups[name]])
        groups[name] = group._replace(reference=reference_totals(group, due.end[group.kind.model]))
    early, found = with_faults(early.having(groups=groups), touched, closed)
    return state.having(faults=early.faults, models=models._replace(checked=early.models.checked)), found
