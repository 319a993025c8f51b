"""Each stream's log of boundaries, and what has been said of them."""

from typing import NamedTuple

from jaxdrift.lifecycle.segments import Boundary, Change, Course, Outcome, course_of


class Quoted(NamedTuple):
    """A change of which an earlier format kept only the sentence."""

    description: str
    before: float | None
    after: float | None


class Mark(NamedTuple):
    """A boundary, whose steps are windows, with what was known when it was found."""

    began: int
    found: int
    ends: int
    sudden: bool
    began_index: int  # among the windows that its stream has had
    found_index: int
    began_time: float
    found_time: float
    size: float  # in deviations of a window
    incident: int = 0  # until it is given
    outcome: Outcome | None = None  # that an earlier format had settled
    quoted: Quoted | None = None

    @property
    def boundary(self) -> Boundary:
        return Boundary(self.began, self.found, self.ends, self.sudden)


class Withdrawn(NamedTuple):
    """A change that was reported, and that rows which came later have taken away."""

    began: int
    stop: int
    incident: int


class Log(NamedTuple):
    marks: tuple[Mark, ...] = ()
    withdrawn: tuple[Withdrawn, ...] = ()
    alarms: int = 0  # that have been raised

    def numbered(self, place: int, incident: int) -> "Log":
        marks = *self.marks[:place], self.marks[place]._replace(incident=incident), *self.marks[place + 1 :]
        return self._replace(marks=marks)

    def course(self, now: int) -> Course:
        return course_of([mark.boundary for mark in self.marks], now)


def revised(old: Log, old_now: int, marks: tuple[Mark, ...], now: int) -> tuple[Log, list[Change]]:
    """The log once its stream has been judged again, and the changes in `marks` that have not been reported.

    A change that overlaps one which was reported is that one, though its date may have moved.
    """
    if marks == old.marks:
        return old, []
    told = [Withdrawn(*each.after, old.marks[each.boundary].incident) for each in old.course(old_now).changes]
    told += old.withdrawn
    changes = Log(marks).course(now).changes
    matches: dict[int, Withdrawn] = {}
    for is_exact in (True, False):
        for change in changes:
            first, stop = change.after
            fits = (e for e in told if (e.began == first if is_exact else e.began < stop and first < e.stop))
            if change.boundary not in matches and (match := next(fits, None)) is not None:
                matches[change.boundary] = match
                told.remove(match)
    new = [change for change in changes if change.boundary not in matches]
    numbered = (
        mark._replace(incident=matches[at].incident) if at in matches else mark
        for at, mark in enumerate(marks)
    )
    return Log(tuple(numbered), tuple(told), old.alarms + len(new)), new
