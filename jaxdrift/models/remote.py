"""A log on a cluster. Workers read its pieces and return summaries, in three passes.

1. Count each model's rows in each window. From those counts, this process knows every piece's place in the log.
2. For the models whose references become complete, fit the bins.
3. Summarise every piece by those bins.

The tasks are pure, so Dask may repeat any of them.
"""

import copy
import dataclasses
import functools
import operator
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core.cluster import Cluster
from jaxdrift.baseline.ignored import Ignored
from jaxdrift.models.clock import Windows
from jaxdrift.models.diagnose.sample import Sample
from jaxdrift.models.fleet import Admitted, Found, ModelFleet, by_owner
from jaxdrift.models.ledger import MOST_CLASSES, Ledger
from jaxdrift.models.levels.outcomes import decided
from jaxdrift.models.model import Model
from jaxdrift.models.options import ModelOptions
from jaxdrift.models.read.labels import check_codes, class_of, is_known, is_right
from jaxdrift.models.read.log import LogColumn, LogReader
from jaxdrift.models.reference import Frozen, fit_reference, fitted_rows, score_quantiles
from jaxdrift.models.summary import WINDOW, Summary, merge, summarize
from jaxdrift.tables.reader import Source
from jaxdrift.tables.remote import RemotePieces
from jaxdrift.tables.table import Table

SCORE = "\0score"
MERGED_AT_ONCE = 16  # pieces


class Census(NamedTuple):
    """What a piece holds, in brief."""

    cells: pl.DataFrame  # for each model's `name` and window, its `rows` and the `time` of the first
    time_kind: str | None
    classes: dict[str, list[str]]  # each model's, in order of appearance
    pairs: pl.DataFrame  # some predictions with their labels
    columns: list[LogColumn]


def _census(table: Table, options: ModelOptions) -> Census:
    reader = LogReader()
    piece = reader.piece(table, options)
    times, kind = piece.local_times(options)
    if times is None or kind not in ("datetime", "utc"):
        raise ValueError(f"every={options.every!r} needs dates, and the log has none; name its time column")
    rows = decided(piece.outcomes, options.prediction is None).with_columns(
        pl.col("name").fill_null(""),
        time=times,
        window=Windows.places(options, times),
        ignored=Ignored(options.ignore, options.timezone).covers(times) if options.ignore else False,
    )
    cells = rows.group_by("name", "window", "ignored", maintain_order=True).agg(pl.min("time"), rows=pl.len())
    labelled = rows.filter(is_known(), is_known("_label"))
    classes: dict[str, list[str]] = defaultdict(list)
    for suffix in ("", "_label") if options.task != "regression" else ():
        cell = [f"number{suffix}", f"text{suffix}"]
        whole = rows.filter(~pl.col("ignored"), (pl.col(cell[0]) % 1).fill_null(0) == 0).with_row_index("row")
        firsts = whole.group_by("name", *cell).agg(
            pl.min("time"), pl.col("row").get(pl.col("time").arg_min())
        )
        named = firsts.sort("time", "row").select("name", kind=class_of(suffix)).drop_nulls()
        for name, kinds in named.group_by("name").agg(pl.col("kind").head(MOST_CLASSES)).iter_rows():
            classes[name] += kinds
    return Census(cells, kind, dict(classes), labelled[np.arange(min(len(labelled), 1000))], reader.columns)


class Plan(NamedTuple):
    """All that a worker needs to give a piece's rows their models, windows and numbers."""

    options: ModelOptions
    columns: list[LogColumn]
    windows: Windows  # just before the piece

    def admitted(self, table: Table) -> Admitted:
        piece = LogReader(copy.deepcopy(self.columns)).piece(table, self.options)
        return Admitted.of(
            piece, piece.local_times(self.options)[0], copy.deepcopy(self.windows), self.options
        )


def _reference_rows(
    table: Table, plan: Plan, ends: dict[int, int], groups: int
) -> list[dict[int, pl.DataFrame]]:
    """For each group of models, the rows of their references that may be fitted to. `ends` are the windows after."""
    admitted = plan.admitted(table)
    found: list[dict[int, pl.DataFrame]] = [{} for _ in range(groups)]
    frame = admitted.frame.with_columns(admitted.taken["score"].alias(SCORE))
    for number, rows in by_owner(frame, admitted.taken["model"].to_numpy()):
        if number in ends:
            own = fitted_rows(rows.filter(pl.col(WINDOW) < ends[number]))
            found[number % groups][number] = own[np.arange(len(own))]  # a slice would keep the whole piece
    return found


def _fit(columns: list[LogColumn], *parts: dict[int, pl.DataFrame]) -> dict[int, tuple[Frozen, np.ndarray]]:
    """Each model's bins, and the quantiles of its score."""
    fits = {}
    for number in {number for part in parts for number in part}:
        rows = fitted_rows(pl.concat([part[number] for part in parts if number in part], how="diagonal"))
        fits[number] = fit_reference(rows, columns)[0], score_quantiles(rows.get_column(SCORE).to_numpy())
    return fits


class Brief(NamedTuple):
    """What a worker needs to summarise one model's rows."""

    frozen: Frozen
    ledger: Ledger  # with no windows
    latest: int  # window, after the update


class Summed(NamedTuple):
    """One model's rows of one piece."""

    columns: Summary
    ledger: Summary
    sample: Sample
    quotes: dict[str, Any]


class Returned(NamedTuple):
    summed: dict[int, Summed]
    unfitted: Admitted  # the rows of models whose references are not complete
    taken: pl.DataFrame  # the other rows' outcomes, if labels may yet be joined to them
    has_matched: bool


def _summarise(table: Table, plan: Plan, briefs: dict[int, Brief]) -> Returned:
    options = plan.options
    frame, taken, again = plan.admitted(table)
    known = taken["model"].is_in(list(briefs))
    joins = options.id is not None and options.label is not None
    unfitted = Admitted(frame.filter(~known), taken.filter(~known), again if joins else again.clear())
    frame, taken = frame.filter(known), taken.filter(known)
    briefs = copy.deepcopy({number: briefs[number] for number in taken["model"].unique()})
    models = {number: Model(brief.ledger) for number, brief in briefs.items()}
    has_matched = ModelFleet.count(models, taken, options)
    summed = {}
    for number, rows in by_owner(frame, taken["model"].to_numpy()):
        frozen, model = briefs[number].frozen, models[number]
        model.sample_rows(rows, frozen, briefs[number].latest)
        columns = summarize(rows, frozen.metrics)
        quotes = {name: metric.quotes() for name, metric in frozen.metrics.items()}
        summed[number] = Summed(columns, model.ledger.summary, model.sample, quotes)
    return Returned(summed, unfitted, taken if joins else taken.clear(), has_matched)


def _plans(fleet: ModelFleet, censuses: list[Census]) -> tuple[list[Plan], dict[int, int]]:
    """Move the fleet's windows on, as the pieces' rows would. Also returns the end of each reference that is open."""
    before, ends = [], {}
    for census in censuses:
        fleet.reader.add_columns(census.columns)
        if census.cells.is_empty():
            before.append(copy.deepcopy(fleet.windows))
            continue
        if not fleet.has_matched:
            check_codes(census.pairs)
            fleet.has_matched = not census.pairs.filter(is_right()).is_empty()
        cells = census.cells
        fleet.check_times(cells["time"].to_numpy(), census.time_kind, cells["name"].n_unique())
        model = fleet.windows.numbers(cells["name"])
        fleet.add_models()
        before.append(copy.deepcopy(fleet.windows))
        rows = np.where(cells["ignored"].to_numpy(), 0, cells["rows"].to_numpy())
        fleet.windows.assign(fleet.options, np.repeat(model, rows), np.repeat(cells["time"].to_numpy(), rows))
        for name, classes in census.classes.items():
            ledger = fleet.models[fleet.windows.names.index(name)].ledger
            if ledger.task != "regression":
                ledger.classes = list(dict.fromkeys(ledger.classes + classes))[:MOST_CLASSES]
    for number in fleet.due():
        if not fleet.models[number].fitted:
            ends[number] = fleet.windows.reference_end(fleet.options, number)
    return [Plan(fleet.options, fleet.reader.columns, windows) for windows in before], ends


def _fits(
    fleet: ModelFleet, pieces: RemotePieces, plans: list[Plan], ends: dict[int, int], cluster: Cluster
) -> dict[int, tuple[Frozen, np.ndarray]]:
    if not ends:
        return {}
    groups = min(len(ends), max(cluster.workers, len(ends) // 16))
    last = fleet.options.origin + max(ends.values()) * (fleet.options.length or 0)
    gathered = [
        pieces.submit(number, _reference_rows, plan, ends, groups)
        for number, plan in enumerate(plans)
        if (pieces.looks[number].cells["time"] < last).any()
    ]
    futures = []
    for group in range(groups):
        held = {
            number: fleet.models[number].reference_rows(ends[number], SCORE)
            for number in ends
            if number % groups == group and fleet.models[number].held
        }
        parts = [cluster.submit(operator.getitem, each, group) for each in gathered]
        futures.append(cluster.submit(_fit, fleet.reader.columns, held, *parts))
    del gathered
    return {number: fit for fits in cluster.results(futures) for number, fit in fits.items()}


def _absorb(model: Model, brief: Brief, parts: list[Summed]) -> None:
    model.pending = merge(model.pending, *(part.columns for part in parts))
    model.ledger.summary = merge(model.ledger.summary, *(part.ledger for part in parts))
    for part in parts:
        model.sample.extend(part.sample)
        for name, quotes in part.quotes.items():
            brief.frozen.metrics[name].quote(quotes)
    model.sample.trim(range(*brief.frozen.span), brief.latest)


def update_on_cluster(
    fleet: ModelFleet, source: Source, labels: pl.DataFrame | None, cluster: Cluster
) -> Found:
    """As `ModelFleet.update`. If it fails, `fleet` is left half updated, so give it a copy."""
    if not fleet.options.length:
        raise ValueError(
            f"every={fleet.options.every!r} is not allowed on a cluster: give a duration, such as '1h'"
        )
    pieces = RemotePieces(source, cluster, functools.partial(_census, options=fleet.options))
    plans, ends = _plans(fleet, pieces.looks)
    fits = _fits(fleet, pieces, plans, ends, cluster)
    briefs = {}
    for number in fleet.due():
        model = fleet.models[number]
        if number in fits:
            model.freeze(*fits[number])
        frozen = fits[number][0] if number in fits else model.frozen
        ledger = dataclasses.replace(model.ledger, summary=Summary(), sent={}, cut=None)
        briefs[number] = Brief(frozen, ledger, int(fleet.windows["last"][number]))

    # One future for all the tasks, so that it is sent once. The copy is safe from what follows.
    shared = cluster.submit(dict, copy.deepcopy(briefs))
    futures = (pieces.submit(number, _summarise, plan, shared) for number, plan in enumerate(plans))
    spare = fleet.spare_labels(labels)
    waiting: dict[int, list[Summed]] = defaultdict(list)
    for count, returned in enumerate(cluster.results(futures), 1):
        fleet.has_matched |= returned.has_matched
        for number, part in returned.summed.items():
            waiting[number].append(part)
        if count % MERGED_AT_ONCE == 0 or count == len(plans) or len(returned.taken):
            for number, parts in waiting.items():
                _absorb(fleet.models[number], briefs[number], parts)
                fleet.stale.append(number)
            waiting.clear()
        fleet.joiner.add(returned.taken)
        fleet.deal([returned.unfitted])
        spare = fleet.join(spare)
    for number, (frozen, _) in fits.items():
        fleet.models[number].begin(frozen, fleet.options, fleet.reader.columns)
    fleet.reader.note_roles(source)
    return fleet.finish(spare, Found([], []))
