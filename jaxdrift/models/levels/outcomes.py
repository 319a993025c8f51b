"""The sums behind a model's traffic and its errors, for each window."""

from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from jaxdrift.models.columns.bins import at_shares, slots_of
from jaxdrift.models.columns.tiles import CALL_VALUES, Tiles, in_calls
from jaxdrift.models.read.hashes import cell_hashes, mixed, row_hashes
from jaxdrift.models.read.labels import class_of, decided, is_known, is_right
from jaxdrift.models.table import Table, keys_of, ranks_in_runs, run_starts, streams_of, windows_of
from jaxdrift.tables.cells.codes import distinct_hashes

# `gaps` are the labelled rows in which both sides are numbers, and `numbers` those whose label is one.
COUNTS = "rows", "predicted", "labelled", "wrong", "gaps", "fractions", "numbers"
# `implied` is as in `levels/implied.py`, and 0 where it is not known. Only windows of rows have a `time`.
TOTALS = "gap", "squares", "signed", "total", "label squares", "implied", "time"
TASKS = None, "classification", "regression"
# The score's percentiles that are edges of its bins. They are closer at the ends, where a rare class lies.
PERCENTILES = np.array([1, 2, 3, *range(5, 100, 5), 97, 98, 99])
BINS = len(PERCENTILES) + 1
SCORE_SLOTS = (
    3 * 2 * BINS
)  # predictions, labels and misses; where the first class is predicted, and where not
MOST_CLASSES = 256
CLASSES = {"model": pl.Int64, "name": pl.String}
LOSSES = "guess", "wrong", "gap"  # the columns that `with_losses` adds

Task = Literal["classification", "regression"]


class ScoreBins(NamedTuple):
    """For each model."""

    edges: np.ndarray  # NaN if it has no scores
    first_class: np.ndarray  # the `guess` that it makes most

    @classmethod
    def blank(cls, count: int) -> "ScoreBins":
        return cls(np.full((count, len(PERCENTILES)), np.nan), np.zeros(count, np.uint64))

    @classmethod
    def fit(cls, scores: np.ndarray, first_class: np.ndarray) -> "ScoreBins":
        """`scores` are (models, rows), padded with NaN."""
        return cls(at_shares(np.sort(scores, axis=1), PERCENTILES / 100), first_class)


class Counted(NamedTuple):
    """What some rows add to the outcomes."""

    table: Table
    classes: pl.DataFrame  # for each `key` and class `name`, its `labels`, `misses` and `predictions`


class Outcomes(NamedTuple):
    table: Table  # of `COUNTS` and `TOTALS`, with a stream for each model
    scores: Table  # likewise, by the score's bin
    classes: Table  # of labels, misses and predictions, with a stream for each row of `class_names`
    class_names: pl.DataFrame

    @classmethod
    def empty(cls) -> "Outcomes":
        tables = Table.empty(len(COUNTS), len(TOTALS)), Table.empty(SCORE_SLOTS), Table.empty(3)
        return cls(*tables, pl.DataFrame(schema=CLASSES))

    def plus(self, counted: list[Counted], scores: list[Table]) -> "Outcomes":
        outcomes = self._replace(
            table=self.table.plus([each.table for each in counted]), scores=self.scores.plus(scores)
        )
        tallies = [each.classes for each in counted if len(each.classes)]
        return outcomes.with_classes(pl.concat(tallies)) if tallies else outcomes

    def with_classes(self, tallies: pl.DataFrame) -> "Outcomes":
        tallies = tallies.with_columns(model=streams_of(tallies["key"].to_numpy()))
        new = tallies.join(self.class_names, list(CLASSES), "anti").group_by(*CLASSES).agg(pl.sum("labels"))
        new = new.sort("model", "labels", "name", descending=[False, True, False])
        models = new["model"].to_numpy()
        known = np.bincount(self.class_names["model"].to_numpy(), minlength=models.max(initial=0) + 1)
        has_room = known[models] + ranks_in_runs(run_starts(models), len(models)) < MOST_CLASSES
        names = pl.concat([self.class_names, new.filter(has_room).select(*CLASSES)])
        tallies = tallies.join(names.with_row_index("class"), list(CLASSES))
        keys = keys_of(windows_of(tallies["key"].to_numpy()), tallies["class"].to_numpy())
        added = Table.of(keys, tallies["labels", "misses", "predictions"].to_numpy().reshape(-1, 3))
        return self._replace(classes=self.classes.plus([added]), class_names=names)

    def labelled_models(self, count: int) -> np.ndarray:
        """Which of so many models have had a label."""
        return np.bincount(self.table.streams, self.table.counts[:, COUNTS.index("labelled")], count) > 0

    @property
    def class_cells(self) -> np.ndarray:
        """For each row of `classes`, the key of its window and its model."""
        return keys_of(self.classes.windows, self.class_names["model"].to_numpy()[self.classes.streams])

    def without(self, cells: np.ndarray) -> "Outcomes":
        table, scores = (each.take(~np.isin(each.keys, cells)) for each in (self.table, self.scores))
        return Outcomes(table, scores, self.classes.take(~np.isin(self.class_cells, cells)), self.class_names)


def guess_of(rows: pl.DataFrame) -> np.ndarray:
    """A hash of each prediction, or 0 if there is none."""
    return cell_hashes(rows["number"]) + cell_hashes(rows["text"])


def with_losses(rows: pl.DataFrame, from_score: bool) -> pl.DataFrame:
    """With each row's `guess`, whether that is `wrong` (-1 until it has a label), and by what `gap`."""
    rows = decided(rows, from_score)
    is_labelled = is_known() & is_known("_label")
    return rows.with_columns(
        guess=guess_of(rows),
        wrong=pl.when(is_labelled).then(~is_right()).cast(pl.Int8).fill_null(-1),
        gap=(pl.col("raw") - pl.col("number_label")).abs(),
    )


def _signs(rows: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Whether each row is new, and 1 if it gains a label or -1 if it loses one. Rows that are not new have a `sign`."""
    if "sign" in rows.columns:
        return np.zeros(len(rows), bool), rows["sign"].to_numpy()
    return np.ones(len(rows), bool), (rows["wrong"].to_numpy() >= 0).astype(np.int8)


def count(rows: pl.DataFrame, tiles: Tiles, has_classes: np.ndarray) -> Counted:
    """`rows` have their losses, and `tiles` are theirs. `has_classes` is for each model."""
    is_new, sign = _signs(rows)
    cell = tiles.unpacked(np.broadcast_to(tiles.cell[:, None], tiles.rows.shape), len(rows))
    gap, label, prediction = (rows[name].to_numpy() for name in ("gap", "number_label", "number"))
    is_wrong = rows["wrong"].to_numpy() > 0
    has_fraction = (prediction > np.floor(prediction)) | (label > np.floor(label))
    has_gap, has_number = np.isfinite(gap), np.isfinite(label)
    gap, label = np.where(has_gap, gap, 0), np.where(has_number, label, 0)
    counts = [is_new, is_new & (rows["guess"].to_numpy() != 0), sign]
    counts += [sign * each for each in (is_wrong, has_gap, has_fraction, has_number)]
    with np.errstate(over="ignore", invalid="ignore"):
        signed = np.where(rows["raw"].to_numpy() < label, -gap, gap)
        totals = [sign * each for each in (gap, gap**2, signed, label, label**2)]
    counted, added = (
        [np.bincount(cell, each, len(tiles.keys)) for each in part] for part in (counts, totals)
    )
    later = np.zeros((len(tiles.keys), len(TOTALS) - len(added)))
    table = Table.of(tiles.keys, np.column_stack(counted), np.column_stack([*added, later]))

    amounts = {"labels": sign, "misses": sign * is_wrong, "predictions": is_new}
    pairs = _pairs(rows, amounts)
    return Counted(table, _by_class(pairs.filter(has_classes[streams_of(pairs["key"].to_numpy())])))


def _pairs(rows: pl.DataFrame, amounts: dict[str, np.ndarray]) -> pl.DataFrame:
    """The sums of some `amounts` for each cell, prediction and label. Numbers with a fraction all count as one."""
    whole = {
        name: pl.when(pl.col(name) == pl.col(name).floor()).then(name) for name in ("number", "number_label")
    }
    pairs = rows.select("key", "text", "text_label", **whole)
    firsts, places = distinct_hashes(mixed(row_hashes(pairs.drop("key")) + mixed(pairs["key"].to_numpy())))
    sums = {name: np.bincount(places, each, len(firsts)).astype(np.int64) for name, each in amounts.items()}
    return pairs[firsts].with_columns(**sums)


def _by_class(pairs: pl.DataFrame) -> pl.DataFrame:
    none = pl.lit(0, pl.Int64)
    labels = pairs.filter(pl.col("labels") != 0).select(
        "key", "labels", "misses", predictions=none, name=class_of("_label")
    )
    guesses = pairs.select("key", labels=none, misses=none, predictions="predictions", name=class_of())
    return pl.concat([labels, guesses.filter(pl.col("predictions") > 0)]).drop_nulls("name")


def count_scores(rows: pl.DataFrame, tiles: Tiles, bins: ScoreBins) -> Table:
    """As `count`, for the models that have bins."""
    tiles = tiles.only(np.isfinite(bins.edges[tiles.models, 0]))
    if not len(tiles.keys):
        return Table.empty(SCORE_SLOTS)
    models = tiles.models[tiles.cell]
    middle = bins.edges[models, BINS // 2, None]
    with np.errstate(over="ignore"):
        scores = (tiles.packed(rows["score"].to_numpy(), np.nan) - middle).astype(np.float32)
        edges = (bins.edges[models] - middle).astype(np.float32)
    slots = in_calls(slots_of, CALL_VALUES // scores.shape[1], scores, edges)
    guesses = tiles.packed(rows["guess"].to_numpy(), 0)
    places = (tiles.cell * 2 * BINS)[:, None] + BINS * (guesses != bins.first_class[models, None]) + slots - 1
    is_scored = (slots > 0) & (guesses != 0)
    is_new, sign = _signs(rows)
    own, places = tiles.rows[is_scored], places[is_scored]
    amounts = is_new[own], sign[own], (sign * (rows["wrong"].to_numpy() > 0))[own]
    counts = [np.bincount(places, each, len(tiles.keys) * 2 * BINS).reshape(-1, 2 * BINS) for each in amounts]
    return Table.of(tiles.keys, np.hstack(counts))
