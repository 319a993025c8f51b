"""What format 3 kept of a fleet's rows: outcomes, the sample, and rows that wait for a reference or a label."""

import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift.models.checkpoints.earlier_columns import slots_now
from jaxdrift.models.checkpoints.version_3 import ROW, WINDOW, Node
from jaxdrift.models.diagnose.sample import Sample
from jaxdrift.models.levels.outcomes import (
    BINS,
    CLASSES,
    COUNTS,
    PERCENTILES,
    TOTALS,
    Outcomes,
    ScoreBins,
    guess_of,
)
from jaxdrift.models.read.hashes import priorities_of
from jaxdrift.models.read.labels import PREDICTIONS, Joiner, as_outputs
from jaxdrift.models.read.log import stored_name
from jaxdrift.models.summarise import LARGEST_CODE
from jaxdrift.models.table import Table, keys_of, places_in


def _priorities(numbers: np.ndarray) -> np.ndarray:
    """Rows were known by their numbers within their models."""
    return priorities_of(numbers.astype(np.uint64), np.ones(len(numbers), np.uint64))


def _sums(summary: Node, name: str, width: int = 1) -> np.ndarray:
    sums = summary.sums.get(name, np.zeros((len(summary.windows), 0)))
    return np.pad(sums, ((0, 0), (0, width - sums.shape[1])))


def outcomes_of(models: list[Node], is_counted: bool) -> Outcomes:
    """With `is_counted`, windows are of rows."""
    tables, scores, classes = [], [], []
    names: list[tuple[int, str]] = []
    for number, model in enumerate(models):
        summary, own = model.ledger.summary, model.ledger.classes
        keys = keys_of(summary.windows, number)
        counts, totals = (np.hstack([_sums(summary, name) for name in each]) for each in (COUNTS, TOTALS))
        totals[:, TOTALS.index("time")] = summary.times * is_counted
        tables.append(Table.of(keys, counts, totals))
        if "scores" in summary.sums:
            parts = [_sums(summary, name, 2 * BINS) for name in ("scores", "score labels", "score misses")]
            scores.append(Table.of(keys, np.hstack(parts)))
        labels, misses = (_sums(summary, name, max(len(own), 1)) for name in ("classes", "misses"))
        rows, places = np.nonzero(labels)
        tallies = np.column_stack([labels[rows, places], misses[rows, places], 0 * rows])
        classes.append(Table.of(keys_of(summary.windows[rows], len(names) + places), tallies))
        names += [(number, name) for name in own]
    empty = Outcomes.empty()
    class_names = pl.DataFrame(names, CLASSES, orient="row")
    return Outcomes(
        empty.table.plus(tables), empty.scores.plus(scores), empty.classes.plus(classes), class_names
    )


def _guesses(classes: list[str]) -> np.ndarray:
    return guess_of(as_outputs(pl.Series(classes, dtype=pl.String)))


def score_bins_of(models: list[Node]) -> ScoreBins:
    bins = ScoreBins.blank(len(models))
    for number, model in enumerate(models):
        if model.ledger.quantiles is not None and len(model.ledger.quantiles):
            bins.edges[number] = model.ledger.quantiles[PERCENTILES]
            bins.first_class[number] = _guesses(model.ledger.classes or ["0"])[0]
    return bins


def _losses(losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.nan_to_num(losses[:, 0], nan=-1).astype(np.int8), losses[:, 1]


def sample_of(models: list[Node]) -> Sample:
    width = max((len(model.searched) for model in models), default=0)
    parts = [Sample.empty()._replace(codes=np.zeros((0, width), np.uint8))]
    for number, model in enumerate(models):
        sample, rows = model.sample, len(model.sample.codes)
        codes = np.zeros((rows, width), np.uint8)
        for place, name in enumerate(model.searched if rows else ()):
            codes[:, place] = slots_now(model.columns[name].metric).clip(max=LARGEST_CODE)[
                sample.codes[:, place]
            ]
        own = keys_of(sample.windows[:rows], number), _priorities(sample.numbers[:rows])
        parts.append(Sample(*own, *_losses(sample.losses[:rows]), np.full(rows, np.nan, np.float32), codes))
    sample = trees.stacked(parts)
    return sample.take(sample.order())


def _held(number: int, model: Node) -> pl.DataFrame:
    rows = pl.concat(model.held, how="diagonal")
    numbers = rows.get_column(ROW, default=pl.repeat(None, len(rows), dtype=pl.Int64, eager=True)).to_numpy()
    numbers = np.where(np.isnan(numbers), -2 - np.arange(len(rows)), numbers).astype(np.int64)
    losses = np.vstack([model.sample.losses, [np.nan, np.nan]])[places_in(model.sample.numbers, numbers)]
    score, guess = np.full(len(rows), np.nan), np.zeros(len(rows), np.uint64)
    guesses = np.append(
        _guesses(model.ledger.classes), np.uint64(1)
    )  # the last for a prediction that is no class
    for each in model.ledger.unbinned:
        places = places_in(numbers[numbers >= 0], each.row)
        known = each.predicted & (places >= 0)
        at = np.flatnonzero(numbers >= 0)[places[known]]
        score[at], guess[at] = each.score[known], guesses[each.predicted_class[known]]
    wrong, gap = _losses(losses)
    own = {"key": keys_of(rows[WINDOW].to_numpy(), number), "priority": _priorities(numbers), "score": score}
    columns = [
        cells.alias(stored_name(cells.name))
        for cells in rows.get_columns()
        if not cells.name.startswith("\0")
    ]
    return pl.DataFrame(own | {"guess": guess, "wrong": wrong, "gap": gap}, nan_to_null=True).hstack(columns)


def held_of(models: list[Node]) -> pl.DataFrame:
    parts = [_held(number, model) for number, model in enumerate(models) if sum(map(len, model.held))]
    return pl.concat(parts, how="diagonal") if parts else pl.DataFrame()


def joiner_of(joiner: Node) -> Joiner:
    rows = joiner.predictions
    rows = rows.with_columns(
        pl.col("name").fill_null(""),
        key=keys_of(rows["window"].to_numpy(), rows["model"].to_numpy()),
        priority=_priorities(rows["row_number"].fill_null(-1).to_numpy()),
    )
    return Joiner(
        rows.select(*PREDICTIONS), joiner.labels, joiner.forgotten_predictions, joiner.forgotten_labels
    )
