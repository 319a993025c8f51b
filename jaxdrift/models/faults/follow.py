"""From a fleet's new windows to its faults. Only the columns that have one are followed in Python."""

import dataclasses
from collections import defaultdict

import numpy as np

from jaxdrift._core import trees
from jaxdrift.models.columns.categories import FIRST, Categories
from jaxdrift.models.columns.joint import Joint
from jaxdrift.models.columns.numbers import Numbers
from jaxdrift.models.columns.text import Text
from jaxdrift.models.faults.beginnings import WEAKEST, Beginnings, abrupt, beginnings
from jaxdrift.models.faults.checks import CHECK_OF, CHECKS, CONFIRMED, Usual
from jaxdrift.models.faults.log import SLACK, Fault, revised
from jaxdrift.models.faults.relations import relations_of
from jaxdrift.models.faults.signs import Signs, signs_of
from jaxdrift.models.judge.marks import Mark
from jaxdrift.models.options import FAULT_SPAN
from jaxdrift.models.state import Group, State
from jaxdrift.models.table import NEVER, keys_of
from jaxdrift.report.findings import Finding

Owner = tuple[int, str]  # a model, and one of its columns


@dataclasses.dataclass
class _Follower:
    """The faults of one group's streams."""

    state: State
    group: Group
    signs: Signs
    resume: np.ndarray  # for each stream, the first window at which anything may be found
    faults: dict[int, list[Fault]]  # by stream

    def _places(self, stream: int, first: float, stop: float = np.inf) -> np.ndarray:
        start, end = np.searchsorted(self.signs.stream, [stream, stream + 1])
        return start + np.arange(*np.searchsorted(self.signs.window[start:end], [first, stop]))

    def _with_end(self, stream: int, fault: Fault) -> Fault:
        """It has ended once the column is sound for as many windows as confirm a fault."""
        places = self._places(stream, fault.mark.found + 1)
        scores = CHECK_OF[fault.kind].score(self.signs.at(places), Usual(*map(np.array, fault.usual)))
        places = places[~np.isnan(scores)]  # a window with too few values says neither
        is_sound = scores[~np.isnan(scores)] < WEAKEST
        runs = np.convolve(is_sound, np.ones(CONFIRMED), "valid") if len(places) >= CONFIRMED else np.zeros(0)
        if fault.ended is not None or not (runs == CONFIRMED).any():
            return fault
        windows = self.signs.window[places[np.argmax(runs == CONFIRMED) :]].tolist()
        return fault._replace(ended=windows[0], end_found=windows[CONFIRMED - 1])

    def _finding(self, stream: int, fault: Fault) -> Finding:
        """Its figures are of its first horizon of windows."""
        kind, table, began = self.group.kind, self.group.table, fault.mark.began
        stop = min(began + self.state.options.horizon, NEVER if fault.ended is None else fault.ended)
        now, usual = self.signs.at(self._places(stream, began, stop)), Usual(*map(np.array, fault.usual))
        finding = CHECK_OF[fault.kind].tell(now, usual)
        past = self.signs.row[self._places(stream, began - FAULT_SPAN, began)]
        effect = float(kind.effect(table.sums(past).sum(axis=0), table.sums(now.row).sum(axis=0)))
        finding = finding._replace(effect=effect, fault=fault.kind, names=fault.finding.names)
        if fault.kind == "constant" and not isinstance(kind, Numbers):
            names = (kind.known[stream][int(usual.value) - FIRST],) if isinstance(kind, Categories) else ()
            return finding._replace(before=None, after=None, names=names)
        if fault.kind == "type" and not isinstance(kind, Numbers):
            return finding._replace(what="width")
        return finding._replace(what="empty") if isinstance(kind, Text) else finding

    def followed(self, stream: int, fault: Fault) -> Fault:
        fault = self._with_end(stream, fault)
        if self.resume[stream] >= fault.mark.began + self.state.options.horizon + FAULT_SPAN:
            return fault
        return fault._replace(finding=self._finding(stream, fault))

    def _begun(self, beginning: Beginnings) -> Fault:
        kind, tally = self.group.kind, self.state.outcomes.table
        stream = int(self.signs.stream[beginning.first])
        model = int(kind.model[stream])
        windows = self.signs.window[[beginning.first, beginning.found]]
        own = tally.between(-NEVER, int(windows[1]))
        began_index, found_index = np.searchsorted(own.windows[own.streams == model], windows).tolist()
        began_time, found_time = self.state.times_of(np.full(2, model), windows).tolist()
        check = CHECKS[beginning.check]
        size = float(check.score(self.signs.at(beginning.first), beginning.usual)) * CONFIRMED
        began, found = windows.tolist()
        mark = Mark(
            began, found, 0, self.state.options.sudden, began_index, found_index, began_time, found_time, size
        )
        names = (kind.column[int(beginning.usual.other)],) if check.kind == "swapped" else ()
        usual = tuple(map(float, beginning.usual))
        return Fault(model, kind.column[stream], check.kind, mark, Finding("unknown", names=names), usual)

    def _is_new(self, stream: int, beginning: Beginnings) -> bool:
        """A fault hides any other of its column, but the rest of an empty column can still break."""
        began, found = self.signs.window[[beginning.first, beginning.found]].tolist()
        for fault in self.faults.get(stream, ()):
            is_apart = (
                fault.kind == "empty" != CHECKS[beginning.check].kind and began > fault.mark.began + SLACK
            )
            if not is_apart and (fault.end_found is None or began <= fault.end_found - CONFIRMED + 1):
                return False
        return bool(found >= self.resume[stream])

    def _sound_windows(self) -> np.ndarray:
        is_sound = np.ones(len(self.signs.row), bool)
        for stream, faults in self.faults.items():
            for fault in faults:
                if fault.ended is not None:
                    is_sound[self._places(stream, fault.mark.began, fault.ended)] = False
        return is_sound

    def find(self) -> None:
        """Each round takes every stream's next fault, which may change what its later windows are compared with."""
        signs = self.signs
        places = abrupt(signs)
        places = places[signs.window[places] >= self.resume[signs.stream[places]] - FAULT_SPAN]
        while len(places):
            found = beginnings(
                self.group, signs, places, self._sound_windows(), self.state.options.recent_past
            )
            has_new: set[int] = set()
            for number, stream in enumerate(signs.stream[found.first].tolist()):
                beginning = trees.select(found, number)
                if stream not in has_new and self._is_new(stream, beginning):
                    has_new.add(stream)
                    self.faults.setdefault(stream, []).append(self.followed(stream, self._begun(beginning)))
            models = self.group.kind.model
            places = places[np.isin(models[signs.stream[places]], models[list(has_new)])]


def _rows_needed(state: State, group: Group, resume: np.ndarray, frontier: np.ndarray) -> np.ndarray:
    """Of a group's table, to judge each model's windows from `resume` up to its `frontier`."""
    models = group.kind.model
    first = np.maximum(resume - state.options.fault_reach, state.models.sealed + 1)[models]
    has_reference = np.isin(np.arange(len(models)), group.reference.keys)
    stop = np.where((resume < frontier)[models] & has_reference, frontier[models], -NEVER)
    start = int(np.searchsorted(group.table.keys, keys_of(first[first < stop].min(initial=NEVER), 0)))
    own = group.table.take(slice(start, None))
    return start + np.flatnonzero((own.windows >= first[own.streams]) & (own.windows < stop[own.streams]))


def _as_known_at(faults: list[Fault], resume: int) -> list[Fault]:
    known = [fault for fault in faults if not fault.withdrawn and fault.mark.found < resume]
    is_revised = [fault.end_found is not None and fault.end_found >= resume for fault in known]
    return [
        f._replace(ended=None, end_found=None) if again else f
        for f, again in zip(known, is_revised, strict=True)
    ]


def _checked(follower: _Follower, logs: dict[Owner, list[Fault]], is_due: np.ndarray) -> list[Fault]:
    """Bring the `logs` of a group's columns up to date, for the models that are due. Returns the new faults."""
    models, columns = follower.group.kind.model, follower.group.kind.column
    has_log = np.isin(models, [model for model, _ in logs]) & is_due[models]
    for stream in np.flatnonzero(has_log).tolist():
        if old := logs.get((int(models[stream]), columns[stream])):
            known = _as_known_at(old, follower.resume[stream])
            follower.faults[stream] = [follower.followed(stream, fault) for fault in known]
    follower.find()
    new = []
    for stream, faults in follower.faults.items():
        owner = int(models[stream]), columns[stream]
        logs[owner], found = revised(logs[owner], faults)
        new += found
    return new


def with_faults(state: State, touched: np.ndarray, closed: np.ndarray) -> tuple[State, list[Fault]]:
    """As `judge_group`, for the models whose columns have their references. Also the faults that are new."""
    is_ready = np.zeros(len(state.names), bool)
    for group in state.groups.values():
        is_ready[group.kind.model[group.reference.keys]] = True
    frontier = np.where(is_ready, np.minimum(closed, state.models.last + 1), -NEVER)
    resume = np.minimum(touched, state.models.checked).clip(min=state.models.first)
    is_due = resume < frontier
    if not is_due.any():
        return state, []
    needed = [(group, _rows_needed(state, group, resume, frontier)) for group in state.groups.values()]
    relations = relations_of([each for each in needed if isinstance(each[0].kind, Joint)])
    logs: dict[Owner, list[Fault]] = defaultdict(list)
    for fault in state.faults:
        logs[fault.model, fault.column].append(fault)
    new = []
    for group, rows in needed:
        if not isinstance(group.kind, Joint):
            with np.errstate(all="ignore"):  # a sign that does not apply is NaN
                follower = _Follower(
                    state, group, signs_of(group, rows, relations), resume[group.kind.model], {}
                )
                new += _checked(follower, logs, is_due)
    models = state.models._replace(checked=np.where(is_due, frontier, state.models.checked))
    return state.having(
        faults=tuple(fault for owner in sorted(logs) for fault in logs[owner]), models=models
    ), new
