"""How much each column matters to its model's output, and which columns a move in the output came from."""

import numpy as np
import polars as pl

from jaxdrift.lifecycle.segments import Change
from jaxdrift.models import additive
from jaxdrift.models.columns.kind import proportions
from jaxdrift.models.judge.columns import Windows
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.state import State
from jaxdrift.models.table import places_in

ACCOUNTED = 0.5  # of a move in the output, that the named columns must add up to
MOST_SOURCES = 3


def output_of(options: ModelOptions) -> str | None:
    """The column whose moves the effects explain."""
    return options.scores[-1] if options.scores else options.prediction


class Importance:
    """Of the columns of some models, learned from their references unless the options give it."""

    def __init__(self, state: State, models: np.ndarray) -> None:
        self.state = state
        self.fit = additive.fit(state, np.unique(models).astype(int), state.sample.output, with_outputs=False)
        self._windows = {name: Windows(group) for name, group in state.groups.items()}

    def of_group(self, name: str) -> np.ndarray:
        """For each stream: NaN for an output, or where it is not known."""
        group, given = self.state.groups[name], self.state.options.importance
        found = np.full(len(group.kind.model), np.nan)
        own, places = places_in(self.fit.models, group.kind.model), group.uses.searched
        shares = np.where(np.isnan(self.fit.base)[:, None], np.nan, self.fit.shares())
        is_known = (own >= 0) & (places >= 0) & (places < shares.shape[1]) & group.uses.feature
        found[is_known] = shares[own[is_known], places[is_known]]
        if given:
            columns = group.kind.column
            for names in (columns, self.state.names.gather(group.kind.model) + "/" + columns):
                chosen = names.replace_strict(given, default=None, return_dtype=pl.Float64).to_numpy()
                found = np.where(np.isnan(chosen), found, chosen)
        return found

    def by_column(self) -> dict[tuple[int, str], float]:
        """For each model and column of which it is known."""
        known: dict[tuple[int, str], float] = {}
        for name, group in self.state.groups.items():
            shares = self.of_group(name)
            own = np.flatnonzero(np.isfinite(shares) & np.isin(group.kind.model, self.fit.models))
            owners = zip(group.kind.model[own].tolist(), group.kind.column[own], strict=True)
            known.update(zip(owners, shares[own].tolist(), strict=True))
        return known

    def sources(self, model: int, change: Change) -> tuple[str, ...]:
        """The few features that account for most of a move in a model's mean output, if any do."""
        own = self.fit._replace(base=np.where(self.fit.models == model, self.fit.base, np.nan))
        parts, move = {}, np.nan
        for name, group in self.state.groups.items():
            kind, windows = group.kind, self._windows[name]
            is_output = (kind.model == model) & (kind.column == output_of(self.state.options)).to_numpy()
            for stream in np.flatnonzero(is_output).tolist():
                sides = np.array([windows.state(stream, span) for span in (change.before, change.after)])
                move = np.diff(kind.means(np.full(2, stream), sides)).item()
            for stream, effects in zip(*own.of_streams(group), strict=True):
                sides = np.array([windows.state(stream, span) for span in (change.before, change.after)])
                parts[kind.column[int(stream)]] = (
                    np.diff(proportions(sides[:, : kind.slots]), axis=0) @ effects
                ).item()
        if not parts or not abs(move) > 0:
            return ()
        parts = {column: part / move for column, part in parts.items()}
        named = sorted(parts, key=lambda column: -parts[column])[:MOST_SOURCES]
        is_enough = np.cumsum([parts[column] for column in named]) >= ACCOUNTED
        return tuple(named[: is_enough.argmax() + 1]) if is_enough.any() else ()
