"""The faults that a fleet has had."""

from typing import NamedTuple

from jaxdrift.lifecycle.segments import Change, Span
from jaxdrift.models.judge.marks import Mark
from jaxdrift.report.findings import FaultKind, Finding

SLACK = 3  # windows by which two accounts of one event may date it differently


class Fault(NamedTuple):
    """It names its column, and not a stream, so it outlasts a provisional fit."""

    model: int
    column: str
    kind: FaultKind
    mark: Mark
    finding: Finding
    usual: tuple[float, ...]  # the `Usual` before it, against which it is followed
    ended: int | None = None  # the window from which the column was sound again,
    end_found: int | None = None  # and that at which this was noticed
    withdrawn: bool = False  # by rows that came later

    def as_change(self, now: int) -> Change:
        return Change(0, None, Span(self.mark.began, now if self.ended is None else self.ended), self.ended)

    def overlaps(self, first: float, stop: float) -> bool:
        return self.mark.began < stop and (self.ended is None or first < self.ended)

    def accounts_for(self, mark: Mark) -> bool:
        """Whether an ordinary change of its column is the same event, which may have begun in the window before.

        The rest of an empty column can still drift.
        """
        last = self.mark.began if self.kind == "empty" else self.ended
        return mark.found >= self.mark.began - 1 and (last is None or mark.began <= last + SLACK)


def revised(old: list[Fault], new: list[Fault]) -> tuple[list[Fault], list[Fault]]:
    """One column's faults once it has been judged again, and those among the `new` that have not been reported."""
    told, kept, found = list(old), [], []
    for fault in new:
        fits = [each for each in told if abs(each.mark.began - fault.mark.began) <= 2 * SLACK]
        match = min(fits, key=lambda each: abs(each.mark.began - fault.mark.began), default=None)
        if match is None:
            found.append(fault)
        else:
            told.remove(match)
        kept.append(fault._replace(mark=fault.mark._replace(incident=match.mark.incident if match else 0)))
    return kept + [each._replace(withdrawn=True) for each in told], found
