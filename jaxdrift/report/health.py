"""Why a model is in its state, in words, with the likeliest cause first."""

from typing import Literal, NamedTuple, get_args

import polars as pl

from jaxdrift.report.findings import Finding, sentence
from jaxdrift.report.summary import many

Condition = Literal["broken", "silent", "worse", "moved", "steady", "learning"]
STATES = get_args(Condition)
NEED_ATTENTION = STATES[:3]
NO_ROWS = "its rows have stopped"
NO_LABELS = "its labels have stopped, so its error is not known"
LEARNING = "its reference is not complete"


class Named(NamedTuple):
    """A change in one of a model's streams."""

    stream: str
    finding: Finding


def _of_column(change: Named) -> str:
    return (
        sentence(change.finding)
        if change.stream.startswith("[")
        else f"{change.stream}: {sentence(change.finding)}"
    )


def _others(count: int, what: str) -> str:
    return f"; {many(count, 'other stream')} {what} too" * (count > 0)


def broken(faults: list[Named], worse: list[Named]) -> str:
    results = "".join(f"; {sentence(each.finding._replace(cause=None))}" for each in worse)
    return _of_column(faults[0]) + _others(len({each.stream for each in faults}) - 1, "broke") + results


def worse(change: Named, inputs: list[Named], labels_have_stopped: bool) -> str:
    """Inputs that have moved come first, unless the scores show that they do not explain the error."""
    is_stale = change.finding.cause is not None and change.finding.cause.kind == "stale"
    parts = [*map(_of_column, inputs), sentence(change.finding)]
    return "; ".join([*(parts[::-1] if is_stale else parts), *[NO_LABELS] * labels_have_stopped])


def moved(changes: list[Named]) -> str:
    return _of_column(changes[0]) + _others(len(changes) - 1, "moved")


def summary(health: pl.DataFrame) -> str:
    """A sentence on the fleet, from `ModelMonitor.health`."""
    counts = dict(health["state"].value_counts().iter_rows())
    parts = ", ".join(f"{counts[name]:,} {name}" for name in STATES if name in counts)
    count = sum(counts.get(name, 0) for name in NEED_ATTENTION)
    attention = f"{count:,} need{'s' * (count == 1)} attention" if count else "None needs attention"
    return f"{many(len(health), 'model')}{': ' * bool(parts)}{parts}. {attention}."
