"""From a part of the log to its sums. Any process can do this, and the results add up in any order."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift.models.columns.joint import Joint
from jaxdrift.models.columns.kind import Kind, Values
from jaxdrift.models.columns.tiles import Tiles
from jaxdrift.models.diagnose.sample import Quotas, Sample, marks_of, within_quotas
from jaxdrift.models.levels.outcomes import (
    LOSSES,
    TASKS,
    Counted,
    ScoreBins,
    count,
    count_scores,
    with_losses,
)
from jaxdrift.models.options import LATE
from jaxdrift.models.read.admit import Choice, Gate, Part
from jaxdrift.models.read.labels import PREDICTIONS, check_codes, labels_among
from jaxdrift.models.read.log import LogColumn, is_watched, stored_name
from jaxdrift.models.read.repeats import Runs
from jaxdrift.models.state import State, Sums, Uses
from jaxdrift.models.table import NEVER, Table, keys_of, streams_of
from jaxdrift.tables.cells.codes import spelled
from jaxdrift.tables.raw import BadRows, Notes

LARGEST_CODE = 255  # in the sample. No segment names a later slot.


class Streams(NamedTuple):
    """A group's streams, and how to find them."""

    kind: Kind
    uses: Uses
    of_column: dict[str, np.ndarray]  # each model's stream, or -1

    @classmethod
    def of(cls, kind: Kind, uses: Uses, models: int) -> "Streams":
        columns = kind.column.unique(maintain_order=True)
        streams = np.full((len(columns), models), -1)
        streams[kind.column.cast(pl.Enum(columns)).to_physical().to_numpy(), kind.model] = np.arange(
            len(kind.model)
        )
        return cls(kind, uses, dict(zip(columns, streams, strict=True)))


def classifiers(state: State) -> np.ndarray:
    """Which models may be, so that their classes are counted."""
    may_classify = state.options.label is not None and state.options.task != "regression"
    return (state.models.task != TASKS.index("regression")) & may_classify


class Plan(NamedTuple):
    """What the references have settled, as far as summarising needs it. Arrays are for each model."""

    groups: dict[str, Streams]
    fitted: np.ndarray
    last: np.ndarray
    has_classes: np.ndarray
    score_bins: ScoreBins
    quotas: Quotas | None  # None if there are no outputs, and so no sample
    prediction: str | None
    has_matched: bool

    @classmethod
    def of(cls, state: State) -> "Plan":
        models, options = state.models, state.options
        groups = {
            name: Streams.of(each.kind, each.uses, len(state.names)) for name, each in state.groups.items()
        }
        # Where labels may come by themselves, the rows must wait for them.
        latest = (
            models.last - LATE * (options.id is not None)
            if options.label
            else np.full(len(models.last), NEVER)
        )
        has_outputs = options.prediction is not None or bool(options.scores)
        return cls(
            groups=groups,
            fitted=models.fitted,
            last=models.last,
            has_classes=classifiers(state),
            score_bins=state.score_bins,
            quotas=Quotas(models.first, models.reference_end, latest) if has_outputs else None,
            prediction=options.prediction,
            has_matched=state.has_matched,
        )


class Binned(NamedTuple):
    """The sums of rows whose models are fitted."""

    groups: dict[str, Sums]
    scores: Table
    sample: Sample


def _outputs(rows: pl.DataFrame, places: np.ndarray, models: np.ndarray, plan: Plan) -> np.ndarray:
    """Of some rows: the score, or else the predicted number, or else whether the commonest class is predicted."""
    if rows["score"].count() or plan.prediction is None:
        return rows["score"].to_numpy()[places]
    cells = _cells_of(rows, plan.prediction)
    if cells.dtype == pl.Float64:
        return cells.to_numpy()[places]
    return 1.0 * (rows["guess"].to_numpy()[places] == plan.score_bins.first_class[models])


def _sampled(rows: pl.DataFrame, tiles: Tiles, codes: np.ndarray, quotas: Quotas, plan: Plan) -> Sample:
    """`codes` are (features, tiles, rows)."""
    filled = np.flatnonzero(~tiles.is_padding)
    priorities, cells = (
        rows["priority"].to_numpy()[tiles.rows.ravel()[filled]],
        np.repeat(tiles.keys, tiles.sizes),
    )
    order = np.argsort(marks_of(tiles.cell[filled // codes.shape[2]], priorities))
    chosen = order[within_quotas(cells, quotas)]
    places, keys = tiles.rows.ravel()[filled[chosen]], cells[chosen]
    with np.errstate(over="ignore"):
        gap = rows["gap"].to_numpy()[places].astype(np.float32)
        output = _outputs(rows, places, streams_of(keys), plan).astype(np.float32)
    slots = codes.reshape(len(codes), -1).take(filled[chosen], axis=1).T.copy()
    return Sample(keys, priorities[chosen], rows["wrong"].to_numpy()[places], gap, output, slots)


def _put(whole: np.ndarray, tiles: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    """Write each tile's `values` at its place among the features of `whole`, unless that is -1."""
    if len(tiles) == whole.shape[1] and places.min() == places.max() >= 0:  # as when all models are alike
        whole[places[0]] = values
    else:
        whole[places[places >= 0], tiles[places >= 0]] = values[places >= 0]


def _cells_of(rows: pl.DataFrame, column: str) -> pl.Series:
    name = stored_name(column)
    return rows.get_column(name) if name in rows.columns else pl.repeat(None, len(rows), eager=True)


def group_sums(
    rows: pl.DataFrame, tiles: Tiles, streams_by_group: dict[str, Streams]
) -> tuple[dict[str, Sums], np.ndarray]:
    """Of the rows in some `tiles`. Also their slots, for the sample."""
    searched = 1 + max(
        (int(each.uses.searched.max(initial=-1)) for each in streams_by_group.values()), default=-1
    )
    joined = max(
        (each.kind.used.shape[1] for each in streams_by_group.values() if isinstance(each.kind, Joint)),
        default=0,
    )
    codes = np.zeros((searched, *tiles.rows.shape), np.uint8)
    ranks = np.zeros((1 + joined, *tiles.rows.shape), np.int8)
    priorities = rows["priority"].to_numpy()
    groups = {}
    # The joint streams come last, since they are made of the others' slots.
    for name, (kind, uses, of_column) in sorted(
        streams_by_group.items(), key=lambda each: isinstance(each[1].kind, Joint)
    ):
        parts, quotes, repeats = [], [], list[pl.DataFrame]()
        for column, of_model in of_column.items():
            has_stream = of_model[tiles.models] >= 0
            if not has_stream.any():
                continue
            own, places = tiles.only(has_stream), np.flatnonzero(has_stream[tiles.cell])
            streams = of_model[own.models]
            keys = keys_of(own.windows, streams)
            if isinstance(kind, Joint):
                parts.append(
                    Table.of(keys, kind.products(ranks[: 1 + kind.used.shape[1]].take(places, axis=1), own))
                )
                continue
            cells = _cells_of(rows, column)
            summed = kind.summarise(Values(cells, own, streams, priorities, bool(uses.feature[streams[0]])))
            parts.append(Table.of(keys, summed.counts, summed.totals))
            if summed.quotes is not None:
                quotes.append(summed.quotes)
            repeats += summed.repeats
            of_tile = streams[own.cell]
            if (
                summed.slots is not None
                and (uses.searched[streams] >= 0).any() | (uses.joined[streams] >= 0).any()
            ):
                _put(codes, places, uses.searched[of_tile], np.minimum(summed.slots, LARGEST_CODE))
                _put(ranks[1:], places, uses.joined[of_tile], kind.ranks_at(of_tile, summed.slots))
        groups[name] = Sums(Table.empty(kind.slots, kind.totals).plus(parts), quotes, repeats)
    return groups, codes


def binned(rows: pl.DataFrame, tiles: Tiles, plan: Plan) -> Binned:
    """`rows` have their losses. `tiles` are of those among them whose models are fitted."""
    groups, codes = group_sums(rows, tiles, plan.groups)
    sample = _sampled(rows, tiles, codes, plan.quotas, plan) if plan.quotas and len(codes) else Sample.empty()
    return Binned(groups, count_scores(rows, tiles, plan.score_bins), sample)


class Summary(NamedTuple):
    """All that is kept of a part."""

    counted: Counted
    binned: Binned
    runs: Runs
    held: pl.DataFrame  # the rows of models that are not fitted
    newcomers: list[pl.DataFrame]
    ahead: pl.DataFrame
    predictions: pl.DataFrame | None  # if labels may yet be joined to them
    labels: pl.DataFrame | None  # that rows which were skipped have brought
    skipped: int
    columns: tuple[LogColumn, ...]
    notes: Notes
    bad_rows: BadRows

    @property
    def size(self) -> int:
        """In bytes, about."""
        arrays = (
            field
            for part in (*(each.table for each in self.binned.groups.values()), self.binned.sample)
            for field in part
        )
        return sum(each.nbytes for each in arrays) + (
            0 if self.predictions is None else int(self.predictions.estimated_size())
        )


def _newcomers(rows: pl.DataFrame, tiles: Tiles, plan: Plan) -> Iterator[pl.DataFrame]:
    """The values of each column, in the rows of fitted models that have no stream for it."""
    lacking = dict.fromkeys(filter(is_watched, rows.columns), plan.fitted)
    for streams in plan.groups.values():
        for column, of_model in streams.of_column.items():
            if (name := stored_name(column)) in lacking:
                lacking[name] = lacking[name] & (of_model < 0)
    for name, models in lacking.items():
        if models[tiles.models].any():
            is_new = (
                models[streams_of(rows["key"].to_numpy())] & rows.get_column(name).is_not_null().to_numpy()
            )
            if is_new.any():
                yield spelled(rows.select("key", "priority", name).filter(is_new))


def _runs(rows: pl.DataFrame, tiles: Tiles, last: np.ndarray) -> Runs:
    """Of the cells that may yet be sent again."""
    tiles = tiles.only(tiles.windows >= last[tiles.models] - LATE)
    order = tiles.rows[tiles.rows >= 0]
    order = order[rows["id"].is_null().to_numpy()[order]]
    return Runs.of(*(rows[name].to_numpy()[order] for name in ("key", "hash", "distinct")))


def summarise(part: Part, choice: Choice | None, gate: Gate, plan: Plan) -> Summary:
    options = gate.options
    taken, skipped, ahead, columns, notes, bad_rows = gate.admit(part, choice)
    rows = with_losses(taken, options.prediction is None)
    keys = rows["key"].to_numpy()
    tiles = Tiles.of(keys)
    counted = count(rows, tiles, plan.has_classes)
    if not plan.has_matched:
        check_codes(rows)
    held = rows.select("key", "priority", "score", *LOSSES, *filter(is_watched, rows.columns))
    joins = options.id is not None and options.label is not None
    return Summary(
        counted=counted,
        binned=binned(rows, tiles.only(plan.fitted[tiles.models]), plan),
        runs=_runs(rows, tiles, plan.last) if options.clock else Runs.empty(),
        held=spelled(held.filter(~plan.fitted[streams_of(keys)])),
        newcomers=list(_newcomers(rows, tiles, plan)),
        ahead=ahead,
        predictions=spelled(taken.select(*PREDICTIONS)) if joins else None,
        labels=labels_among(skipped) if joins else None,
        skipped=len(skipped),
        columns=columns,
        notes=notes,
        bad_rows=bad_rows,
    )
