"""An update: a pure function from a state and some rows or labels to a new state and its alarms."""

import dataclasses
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift._core import trees
from jaxdrift.engine.threads import in_turn
from jaxdrift.models.columns.tiles import Tiles
from jaxdrift.models.diagnose.changes import Told, column_alarms, diagnosed, level_alarms
from jaxdrift.models.diagnose.incidents import with_incident_numbers
from jaxdrift.models.diagnose.tasks import task_notes
from jaxdrift.models.faults.follow import with_faults
from jaxdrift.models.faults.log import Fault
from jaxdrift.models.faults.provisional import with_early_faults
from jaxdrift.models.fit import Due, draw, drawn_from, fitted
from jaxdrift.models.intake import Intake, Request, joined, take_in
from jaxdrift.models.judge.blocks import reported
from jaxdrift.models.judge.columns import judge_group, with_due_references
from jaxdrift.models.judge.levels import judge_levels
from jaxdrift.models.levels.implied import with_implied_errors
from jaxdrift.models.levels.labelled import with_labels_timed
from jaxdrift.models.levels.outcomes import COUNTS, count, count_scores, with_losses
from jaxdrift.models.levels.record import Record
from jaxdrift.models.newcomers import newcomer_notes, with_due_newcomers
from jaxdrift.models.options import LATE
from jaxdrift.models.read.admit import hashes_of
from jaxdrift.models.read.labels import is_known, keyed, labels_among
from jaxdrift.models.read.repeats import in_order
from jaxdrift.models.read.replay import Replay
from jaxdrift.models.state import Group, State
from jaxdrift.models.store import trimmed, with_old_windows_merged, with_sums
from jaxdrift.models.summarise import Plan, Summary, binned, classifiers, summarise
from jaxdrift.models.table import NEVER, Table, earliest_windows, streams_of
from jaxdrift.models.workers import Workers
from jaxdrift.report import notes as words
from jaxdrift.tables.reader import Source

WAVE_BYTES = (
    2**27
)  # of sums, after which they are judged and the old ones merged, so that a long log fits in memory


class Updated(NamedTuple):
    state: State
    alarms: list[Told]
    notes: list[str]
    replay: Replay | None


def _due(state: State, cells: list[Table]) -> Due:
    """The models whose references are complete: by their own rows, or since they can get no more in time."""
    models, options = state.models, state.options
    if options.reference_windows is not None:
        end = models.first + options.reference_windows
    elif options.clock is None:
        record = Record.of(state, np.arange(len(state.names)))
        end = record.reference_end(np.ones(len(record.model), bool))
    else:
        end = np.full(len(state.names), NEVER)
    reached = state.closed
    if options.clock is not None:
        reached = np.maximum(np.maximum(models.last, models.whole), models.last.max(initial=-NEVER) - LATE)
    end = np.where(~models.fitted & (reached >= end), end, -NEVER)
    stored = state.outcomes.table.between(-NEVER, int(end.max(initial=-NEVER)))
    return Due.of(end, joined([Table(stored.keys, stored.counts[:, :1], stored.totals[:, :0]), *cells]))


def _with_fits(intake: Intake, workers: Workers) -> State:
    state = intake.state
    due = _due(state, intake.cells)
    if (due.end == -NEVER).all():
        return state
    jobs = [
        (part, choice)
        for part, choice, cells in zip(intake.parts, intake.choices, intake.cells, strict=True)
        if (cells.windows < due.end[cells.streams]).any()
    ]
    drawn = list(workers.each(draw, jobs, intake.gate, due))
    if len(state.held):
        drawn.append(drawn_from(state.held, state.reader.columns, due))
    reader = state.reader.with_columns(column for each in drawn for column in each.columns)
    return fitted(state.having(reader=reader), drawn, due)


def _with_held_rows_binned(state: State, plan: Plan) -> State:
    is_due = plan.fitted[streams_of(state.held["key"].to_numpy())] if len(state.held) else np.zeros(0, bool)
    if not is_due.any():
        return state
    rows = state.held.filter(is_due)
    sums = binned(rows, Tiles.of(rows["key"].to_numpy()), plan)
    return with_sums(state.having(held=state.held.filter(~is_due)), [], [sums])


def _with_late_labels(state: State, changed: pl.DataFrame) -> State:
    """`changed` is as in `Joined`."""
    rows = with_losses(changed, state.options.prediction is None)
    tiles = Tiles.of(rows["key"].to_numpy())
    counted = count(rows, tiles, classifiers(state))
    outcomes = state.outcomes.plus([counted], [count_scores(rows, tiles, state.score_bins)])
    losses = rows.filter(pl.col("sign") > 0).select("key", "priority", "wrong", "gap")
    held = state.held
    if len(held):
        held = held.update(losses.unique(["key", "priority"]), on=["key", "priority"], include_nulls=True)
    sample = state.sample.labelled(*(each.to_numpy() for each in losses))
    return with_sums(
        state.having(outcomes=outcomes, held=held, sample=sample), [], []
    )  # which thins the sample


@dataclasses.dataclass
class _Update:
    """The part of an update that counts rows and labels, and judges them."""

    state: State
    spare: pl.DataFrame  # labels that have matched nothing so far
    new_labels: np.ndarray  # for each model, the first window that has gained one
    alarms: list[Told] = dataclasses.field(default_factory=list)
    faults: list[Fault] = dataclasses.field(default_factory=list)  # that are new
    labelled: list[np.ndarray] = dataclasses.field(
        default_factory=list
    )  # the keys of rows that have gained a label

    def join(self, labels: pl.DataFrame) -> pl.DataFrame:
        """Returns the labels that match nothing."""
        if not len(labels):
            return labels
        state = self.state
        joiner, changed, spare = state.joiner.join(
            labels, not state.has_matched and state.options.prediction is not None
        )
        self.state = state.having(joiner=joiner)
        if len(changed):
            self.state = _with_late_labels(self.state, changed)
            self.new_labels = np.minimum(
                self.new_labels, earliest_windows(changed["key"].to_numpy(), len(state.names))
            )
            self.labelled.append(changed["key"].to_numpy())
            self.note_matches()
        return spare

    def note_matches(self) -> None:
        counts = self.state.outcomes.table.counts
        if not self.state.has_matched:
            is_right = counts[:, COUNTS.index("labelled")] > counts[:, COUNTS.index("wrong")]
            self.state = self.state.having(has_matched=bool(is_right.any()))

    def add(self, summaries: list[Summary]) -> None:
        state = with_sums(
            self.state, [each.counted for each in summaries], [each.binned for each in summaries]
        )
        held = [rows for rows in (state.held, *(each.held for each in summaries)) if len(rows)]
        reader = state.reader.with_columns(column for each in summaries for column in each.columns)
        self.state = state.having(
            held=pl.concat(held, how="diagonal") if held else pl.DataFrame(), reader=reader
        )
        if newcomers := [frame for each in summaries for frame in each.newcomers]:
            self.state = self.state.having(newcomers=pl.concat([state.newcomers, *newcomers], how="diagonal"))
        if state.options.id is None:  # the labels have come with their rows
            tables = [each.counted.table for each in summaries]
            self.labelled += [each.keys[each.counts[:, COUNTS.index("labelled")] > 0] for each in tables]
        self.note_matches()
        for each in summaries:
            if each.predictions is not None and each.labels is not None:
                self.state = self.state.having(joiner=self.state.joiner.with_predictions(each.predictions))
                self.join(each.labels)
        self.spare = self.join(self.spare)
        self.state = self.state.having(joiner=self.state.joiner.trimmed())

    def imply_errors(self, touched: np.ndarray, closed: np.ndarray) -> None:
        self.state, new = with_implied_errors(self.state, touched, closed)
        self.new_labels = trees.replaced(self.new_labels, new, self.state.models.first[new])

    def judge_columns(self, touched: np.ndarray, closed: np.ndarray) -> None:
        """For each model, the windows before `closed` are whole, and those from `touched` on have new rows."""
        self.imply_errors(touched, closed)
        names, state = list(self.state.groups), self.state
        groups = in_turn(lambda group: with_due_references(state, group, closed), list(state.groups.values()))
        checked, faults = with_faults(
            state.having(groups=dict(zip(names, groups, strict=True))), touched, closed
        )
        self.faults += faults

        def judge(group: Group) -> tuple[Group, list[Told]]:
            judged = judge_group(checked, group, touched, closed)
            watch, found = reported(group.watch, judged.watch)
            judged = judged._replace(watch=watch)
            return with_old_windows_merged(checked, judged), column_alarms(checked, judged, found)

        results = list(in_turn(judge, list(checked.groups.values())))
        self.alarms += [alarm for _, alarms in results for alarm in alarms]
        self.state = checked.having(
            groups={name: group for name, (group, _) in zip(names, results, strict=True)}
        )

    def finish(self) -> None:
        """Do what may have become due by the end of an update: for new columns, and for labels that came late."""
        untouched, grown = np.full(len(self.state.names), NEVER), with_due_newcomers(self.state)
        if grown is self.state:
            self.imply_errors(untouched, grown.closed)
        else:
            self.state = grown
            self.judge_columns(untouched, grown.closed)

    def judge_levels(self, new_rows: np.ndarray) -> list[str]:
        """Returns the notes on the models whose task has become known."""
        state, record = judge_levels(self.state, new_rows, self.new_labels)
        watch, found = reported(self.state.levels.grown(len(state.levels.done)), state.levels)
        notes = task_notes(record, state.models.task[record.models] != self.state.models.task[record.models])
        self.state = state.having(levels=watch)
        self.alarms += level_alarms(self.state, record, found)
        return notes

    def take(self, intake: Intake, source: Source, workers: Workers) -> list[str]:
        """Summarise the parts, in waves. Returns the notes on their rows."""
        plan, models = Plan.of(self.state), len(self.state.names)
        self.state = _with_held_rows_binned(self.state, plan)
        earliest = np.array(
            [*(earliest_windows(cells.keys, models) for cells in intake.cells), np.full(models, NEVER)]
        )
        to_come = np.minimum.accumulate(earliest[::-1])[::-1]
        wave: list[Summary] = []
        runs, ahead, skipped, wave_start = [], [], 0, 0
        jobs = list(zip(intake.parts, intake.choices, strict=True))
        for number, summary in enumerate(workers.each(summarise, jobs, intake.gate, plan), 1):
            wave.append(summary)
            runs.append(summary.runs)
            ahead.append(summary.ahead)
            skipped += summary.skipped
            source.take_notes(summary.notes, summary.bad_rows)
            if number == len(jobs) or sum(each.size for each in wave) > WAVE_BYTES:
                self.add(wave)
                wave = []
                self.judge_columns(
                    earliest[wave_start:number].min(axis=0), np.minimum(self.state.closed, to_come[number])
                )
                wave_start = number
        self.state = self.state.having(
            reader=self.state.reader.with_roles_of(source),
            runs=in_order([self.state.runs, in_order(runs).joined()]),
            ahead=_distinct_calls(ahead, intake),
            late_rows=self.state.late_rows + skipped,
        )
        notes = [words.repeated(intake.repeats)] * bool(intake.repeats)
        notes += [words.too_late(skipped - intake.repeats)] * (skipped > intake.repeats)
        return notes + [words.bad_rows(source.bad_rows.count, source.bad_rows.first)] * bool(
            source.bad_rows.count
        )


def _distinct_calls(ahead: list[pl.DataFrame], intake: Intake) -> pl.DataFrame:
    """The rows that are held ahead of time. Those that were held already, and have been sent again, count once."""
    held = ahead[0] if isinstance(intake.parts[0], pl.DataFrame) else pl.DataFrame()
    new = pl.concat(ahead[isinstance(intake.parts[0], pl.DataFrame) :], how="diagonal")
    if len(held) and len(new):
        new = new.filter(~np.isin(hashes_of(new), hashes_of(held)))
    rows = [each for each in (held, new) if len(each)]
    return pl.concat(rows, how="diagonal", rechunk=True) if rows else pl.DataFrame()


def _labels_to_keep(before: State, after: State) -> pl.DataFrame:
    """Those of the predictions that a replacement has taken out."""
    lost = before.joiner.predictions.join(after.joiner.predictions.select("key").unique(), "key", "anti")
    return labels_among(lost)


def update(
    state: State,
    source: Source | None,
    labels: pl.DataFrame | None,
    request: Request,
    replay: Replay | None,
    workers: Workers,
) -> Updated:
    spare = state.joiner.labels if labels is None else pl.concat([state.joiner.labels, keyed(labels)])
    work = _Update(state, spare, np.full(len(state.names), NEVER))
    notes, new_rows = [], work.new_labels
    with workers.pieces(source) as pieces:
        if source is not None:
            intake = take_in(state, pieces, request, replay, workers)
            work = _Update(_with_fits(intake, workers), spare, np.full(len(intake.state.names), NEVER))
            # A model that has just been fitted gains the sums of its scores for all its windows.
            new_rows = earliest_windows(joined(intake.cells).keys, len(work.state.names))
            new_rows = np.where(
                work.state.models.fitted != intake.state.models.fitted, work.state.models.first, new_rows
            )
            notes, replay = intake.notes + work.take(intake, source, workers), intake.replay
    if request.replace and source is not None:
        labelled = work.state.joiner.predictions.filter(is_known("_label")).select("name", "id", "at")
        work.join(_labels_to_keep(state, intake.state).join(labelled, ["name", "id", "at"], "anti"))
    spare = work.join(work.spare) if source is None else work.spare
    work.state = work.state.having(joiner=work.state.joiner.keeping(spare))
    if len(work.state.names):
        notes += newcomer_notes(state, work.state)
        work.finish()
        work.state = with_labels_timed(work.state, state, work.labelled)
        work.state, faults = with_early_faults(work.state, new_rows)
        work.faults += faults
        notes += work.judge_levels(new_rows)
    state = with_incident_numbers(trimmed(work.state))
    alarms = diagnosed(state, work.alarms, work.faults)
    return Updated(state, alarms, notes, replay)
