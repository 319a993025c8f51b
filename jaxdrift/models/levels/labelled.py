"""`[labelled]`: the share of a model's predictions that have a label, once they are as old as labels usually take."""

import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift._core.durations import duration, is_duration
from jaxdrift.models.levels.record import Record
from jaxdrift.models.levels.series import Level, Series, Sides, means, ratio
from jaxdrift.models.state import State
from jaxdrift.models.table import streams_of, windows_of
from jaxdrift.report.findings import Finding

SMALLEST = 0.1  # the part of itself by which the share must change to be worth an alarm
MOST = 0.95  # of a batch of labels, whose age is taken for its lag
GRACE = 2  # windows by which labels may be later than usual
MEMORY = 0.8  # of the lag so far, that stays when a batch is quicker


def _with_lags(state: State, before: State, keys: np.ndarray) -> State:
    """A model's first labels are a backlog, which shows no lag."""
    models = streams_of(keys)
    ages = pl.DataFrame({"model": models, "age": state.models.last[models] - windows_of(keys)})
    own, lags = (each.to_numpy() for each in ages.group_by("model").agg(pl.quantile("age", MOST)))
    has_had_labels = np.isin(own, np.flatnonzero(before.outcomes.labelled_models(len(before.names))))
    own, lags = own[has_had_labels], lags[has_had_labels]
    lags = np.fmax(lags, MEMORY * state.models.label_lag[own] + (1 - MEMORY) * lags)
    return state.having(
        models=state.models._replace(label_lag=trees.replaced(state.models.label_lag, own, lags))
    )


def with_labels_timed(state: State, before: State, keys: list[np.ndarray]) -> State:
    """After an update of the state `before`, in which the rows with these `keys` gained labels.

    Where labels come by themselves, the next call may bring those of this one's rows.
    """
    due = state.closed
    if keys:
        state = _with_lags(state, before, np.concatenate(keys))
    elif state.options.id is not None:
        due[: len(before.names)] = before.closed
    return state.having(models=state.models._replace(labels_due=due))


def _old_enough(record: Record) -> np.ndarray:
    """For each model, the window before which labels should have come."""
    delay, state = record.options.label_delay, record.state
    if is_duration(delay):
        delay = duration("label_delay", delay) / state.intervals(record.models, record.closed)
    lag = state.models.label_lag[record.models] + GRACE
    waited = np.ceil(np.where(np.isnan(lag), delay, lag) * record.waits).astype(np.int64)
    return (state.models.labels_due[record.models] if record.waits else record.closed) - waited


def _mask(record: Record) -> np.ndarray:
    has_begun = record.windows >= record.first_of(record["labelled"] > 0)[record.model]
    return has_begun & record.has_every_sum & (record.windows < _old_enough(record)[record.model])


def _series(record: Record) -> Series:
    sums = record["labelled"], record["labelled"], record["predicted"]
    points, traits = means(record, _mask(record), sums, _old_enough(record)).with_least_step(1.0)
    return Series(
        points, traits._replace(least_scale=np.maximum(traits.least_scale, SMALLEST / 3 * traits.usual))
    )


def _describe(record: Record, series: Series, sides: Sides) -> Finding:
    first, second = (
        ratio(record["labelled"], record["predicted"], m) for m in sides.masks(record, _mask(record))
    )
    return Finding("labelled", first, second, abs(second - first))


LABELLED = Level("[labelled]", _series, _describe, least_change=SMALLEST)
