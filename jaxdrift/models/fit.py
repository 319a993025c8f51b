"""From the rows of references to bins and vocabularies, for all the models that are due at once."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift.engine.threads import in_turn
from jaxdrift.models.columns.categories import Categories
from jaxdrift.models.columns.joint import LOPSIDED, Joint
from jaxdrift.models.columns.kind import Kind
from jaxdrift.models.columns.numbers import Numbers
from jaxdrift.models.columns.text import Text, lengths_of
from jaxdrift.models.columns.vectors import Vectors, projected
from jaxdrift.models.judge.watch import Watch
from jaxdrift.models.levels.outcomes import ScoreBins, with_losses
from jaxdrift.models.read.admit import Choice, Gate, Part
from jaxdrift.models.read.hashes import mixed
from jaxdrift.models.read.log import LogColumn, is_watched, stored_name
from jaxdrift.models.state import Group, State, Uses
from jaxdrift.models.table import NEVER, Table, ranks_in_runs, run_starts, streams_of, windows_of
from jaxdrift.tables.cells.codes import codes_of, distinct_hashes, spelled
from jaxdrift.tables.cells.kinds import UNREADABLE

FITTED_ROWS = 2048  # of a reference, about. A bin's edge is then within 1% or so of its quantile.
DISTINCT = 0.5  # the share of cells that differ, in a column of sentences that is text and not categories
SEARCHED = 60  # features among which a segment is looked for


class Due(NamedTuple):
    """For each model."""

    end: np.ndarray  # the window after its reference, or -NEVER if it is not to be fitted
    rows: np.ndarray  # in that reference
    window_rows: np.ndarray  # in its median window

    @classmethod
    def of(cls, end: np.ndarray, cells: Table) -> "Due":
        """`cells` has the rows of each window of each model."""
        cells = cells.take(cells.windows < end[cells.streams])
        sizes = pl.DataFrame({"model": cells.streams, "rows": cells.counts[:, 0].astype(np.int64)})
        sizes = sizes.group_by("model").agg(pl.sum("rows"), median=pl.median("rows"))
        rows, window_rows = np.zeros((2, len(end)))
        rows[sizes["model"]], window_rows[sizes["model"]] = sizes["rows"], sizes["median"]
        return cls(np.where(rows > 0, end, -NEVER), rows, window_rows)


class Drawn(NamedTuple):
    """What fitting needs of some rows of references."""

    sample: pl.DataFrame  # with vectors projected
    seen: dict[str, pl.DataFrame]  # for a column of texts: each model's rows and windows for each name
    columns: tuple[LogColumn, ...]


def _seen(cells: pl.Series, models: np.ndarray, windows: np.ndarray, is_counted: np.ndarray) -> pl.DataFrame:
    """Each `model`'s `rows` with each `name`, and the `first` and `last` window of those."""
    names, codes = codes_of(cells)
    if not is_counted.all():
        codes, models, windows = codes[is_counted], models[is_counted], windows[is_counted]
    firsts, places = distinct_hashes(mixed(codes * 2**32 + models))
    first, last = windows[firsts], windows[firsts]
    np.minimum.at(first, places, windows)
    np.maximum.at(last, places, windows)
    counts = {"rows": np.bincount(places, minlength=len(firsts)), "first": first, "last": last}
    return pl.DataFrame({"model": models[firsts], "name": names.gather(codes[firsts]), **counts}).drop_nulls(
        "name"
    )


def drawn_from(rows: pl.DataFrame, columns: tuple[LogColumn, ...], due: Due) -> Drawn:
    """`rows` have their losses."""
    keys = rows["key"].to_numpy()
    models, windows = streams_of(keys), windows_of(keys)
    is_reference = windows < due.end[models]
    is_drawn = is_reference & (rows["priority"].to_numpy() * due.rows[models] < FITTED_ROWS * 2.0**32)
    sample = rows.select("score", "guess", *filter(is_watched, rows.columns), model=models).filter(is_drawn)
    seen = {}
    for column in columns:
        name = stored_name(column.name)
        if column.kind == "vector" and name in rows.columns:
            sample = sample.with_columns(pl.Series(name, projected(sample[name]).T))
        if column.kind == "category" and name in rows.columns:
            seen[column.name] = _seen(rows[name], models, windows, is_reference)
    return Drawn(spelled(sample), seen, columns)


def draw(part: Part, choice: Choice | None, gate: Gate, due: Due) -> Drawn:
    admitted = gate.admit(part, choice)
    return drawn_from(with_losses(admitted.taken, gate.options.prediction is None), admitted.columns, due)


class _ByModel(NamedTuple):
    """A sample with a row of places for each model."""

    sample: pl.DataFrame
    models: np.ndarray
    places: np.ndarray  # padded with -1

    @classmethod
    def of(cls, sample: pl.DataFrame) -> "_ByModel":
        order = np.argsort(sample["model"].to_numpy(), kind="stable")
        owners = sample["model"].to_numpy()[order]
        starts = run_starts(owners)
        ranks = ranks_in_runs(starts, len(order))
        places = np.full((len(starts), ranks.max(initial=0) + 1), -1)
        places[np.cumsum(ranks == 0) - 1, ranks] = order
        return cls(sample, owners[starts], places)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """`values` (..., rows) as (..., models, rows), padded with NaN."""
        padded = np.concatenate([values, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)
        return padded.take(self.places, axis=-1)


class _Fitted(NamedTuple):
    kind: Kind
    varies: np.ndarray  # whether each stream says enough to be part of `[joint]`


def _sentences(drawn: _ByModel, name: str) -> np.ndarray:
    """Which models' cells in a column of texts are sentences, and not categories."""
    cells = pl.col("cells")
    texts = pl.DataFrame({"model": drawn.sample["model"], "cells": drawn.sample[name]})
    if not codes_of(texts["cells"])[0].str.contains(r"\S \S").any():
        return np.zeros(len(drawn.models), bool)
    is_text = (cells.n_unique() > DISTINCT * cells.count()) & (cells.str.contains(r"\S \S").mean() > 0.5)
    return np.isin(drawn.models, texts.group_by("model").agg(is_text).filter("cells")["model"])


def _fit_column(column: LogColumn, drawn: _ByModel, seen: list[pl.DataFrame], due: Due) -> Iterator[_Fitted]:
    cells, models = drawn.sample[stored_name(column.name)], drawn.models
    window_rows = due.window_rows[models]
    if column.kind == "number":
        values = drawn.spread(cells.to_numpy())
        present = (np.abs(values) < UNREADABLE).sum(axis=1)
        some = present > 0
        kind = Numbers.fit(models[some], column.name, values[some], window_rows[some])
        is_full = 2 * present > (drawn.places >= 0).sum(axis=1)
        yield _Fitted(kind, is_full[some] & (kind.usual.max(axis=1, initial=0) < LOPSIDED))
        return
    if column.kind == "vector":
        values = drawn.spread(np.where(cells.is_null().to_numpy(), np.nan, cells.to_numpy().T))
        some = (np.abs(values) < UNREADABLE).any(axis=2).all(axis=0)
        vectors = Vectors.fit(models[some], column.name, values[:, some], window_rows[some])
        yield _Fitted(vectors, np.zeros(some.sum(), bool))
        return
    is_text = np.ones(len(models), bool) if column.kind == "text" else _sentences(drawn, cells.name)
    if is_text.any():
        lengths = drawn.spread(lengths_of(cells))
        some = is_text & np.isfinite(lengths).any(axis=1)
        length = Numbers.fit(models[some], column.name, lengths[some], window_rows[some])
        yield _Fitted(Text.by_length(length), np.zeros(some.sum(), bool))
    if column.kind == "category":
        own = pl.concat(seen).filter(~pl.col("model").is_in(models[is_text].tolist()))
        counts = own.group_by("model", "name").agg(pl.sum("rows"), recurs=pl.min("first") < pl.max("last"))
        present = np.bincount(counts["model"], counts["rows"], len(due.rows))
        for categories, shares in Categories.fit(column.name, counts):
            is_full = (2 * present > due.rows)[categories.model]
            yield _Fitted(categories, is_full & (shares.max(axis=1) < LOPSIDED))


def _score_bins(drawn: _ByModel) -> ScoreBins:
    models, guesses = (drawn.sample[name].to_numpy() for name in ("model", "guess"))
    firsts, places = distinct_hashes(mixed(guesses + mixed(models)))
    counted = {"model": models[firsts], "guess": guesses[firsts], "rows": np.bincount(places)}
    commonest = (
        pl.DataFrame(counted).filter(pl.col("guess") != 0).sort("rows", "guess").unique("model", keep="last")
    )
    first_class = np.zeros(len(drawn.models), np.uint64)
    first_class[np.searchsorted(drawn.models, commonest["model"])] = commonest["guess"].to_numpy()
    return ScoreBins.fit(drawn.spread(drawn.sample["score"].to_numpy()), first_class)


def with_streams(state: State, kinds: list[tuple[Kind, Uses]]) -> State:
    """With new streams at the ends of their groups."""
    groups = dict(state.groups)
    for name in dict.fromkeys(kind.name for kind, _ in kinds):
        kind, uses = trees.stacked([each for each in kinds if each[0].name == name])
        watch = Watch.blank(0, state.detector, state.options)
        group = groups.get(name) or Group.blank(kind.blank(kind.slots), watch)
        kind, uses = trees.stacked([(group.kind, group.uses), (kind, uses)])
        groups[name] = group._replace(kind=kind, uses=uses, watch=group.watch.grown(len(kind.model)))
    return state.having(groups=groups)


def places_among_features(joints: list[Joint], kind: Kind) -> np.ndarray:
    """Each stream's place among the features of its model's `[joint]`, or -1."""
    places = np.full(len(kind.model), -1, np.int8)
    streams = pl.DataFrame({"model": kind.model, "column": kind.column}).with_row_index("stream")
    for joint in joints:
        features = pl.DataFrame({"model": joint.model, "column": joint.features})
        features = features.with_columns(place=pl.int_ranges(pl.col("column").list.len()))
        found = streams.join(features.explode("column", "place", empty_as_null=False), ["model", "column"])
        places[found["stream"]] = found["place"]
    return places


def fitted_alone(state: State, column: LogColumn, drawn: Drawn, due: Due) -> State:
    """With streams for a column that came after its models' references. It is not in `[joint]` or the sample."""
    fits = _fit_column(column, _ByModel.of(drawn.sample), list(drawn.seen.values()), due)
    kinds = [kind for kind, _ in fits if len(kind.model)]
    uses = [
        trees.filled(len(k.model), Uses(column.feature))._replace(reference_end=due.end[k.model])
        for k in kinds
    ]
    return with_streams(state, list(zip(kinds, uses, strict=True)))


def fitted(state: State, parts: list[Drawn], due: Due) -> State:
    """With a stream for each column that holds something in the reference of a model that is `due`."""
    drawn = _ByModel.of(pl.concat([part.sample for part in parts], how="diagonal"))
    columns = [column for column in state.reader.columns if stored_name(column.name) in drawn.sample.columns]

    def fit_of(column: LogColumn) -> list[tuple[LogColumn, _Fitted]]:
        seen = [part.seen[column.name] for part in parts if column.name in part.seen]
        return [(column, fit) for fit in _fit_column(column, drawn, seen, due) if len(fit.kind.model)]

    fits = list(itertools.chain.from_iterable(in_turn(fit_of, columns)))
    varied = [
        pl.DataFrame({"model": kind.model, "column": kind.column}).filter(varies)
        for column, (kind, varies) in fits
        if column.feature
    ]
    joints = Joint.fit(pl.concat(varied)) if varied else []

    searched = np.zeros(len(state.names), int)
    kinds: list[tuple[Kind, Uses]] = []
    for column, (kind, _) in fits:
        is_wanted = column.feature or (column.name == state.options.prediction and not state.options.scores)
        is_searched = (searched[kind.model] < SEARCHED) & (
            is_wanted and isinstance(kind, Numbers | Categories)
        )
        places = np.where(is_searched, searched[kind.model], -1).astype(np.int8)
        searched[kind.model] += is_searched
        uses = trees.filled(len(places), Uses(feature=column.feature))
        kinds.append((kind, uses._replace(searched=places, joined=places_among_features(joints, kind))))
    kinds += [(joint, trees.filled(len(joint.model), Uses(feature=True))) for joint in joints]
    kinds = [(kind, uses._replace(reference_end=due.end[kind.model])) for kind, uses in kinds]

    is_due = due.end > -NEVER
    models = state.models._replace(
        fitted=state.models.fitted | is_due,
        reference_end=np.where(is_due, due.end, state.models.reference_end),
    )
    score_bins = trees.replaced(state.score_bins, drawn.models, _score_bins(drawn))
    return with_streams(state.having(models=models, score_bins=score_bins), kinds)
