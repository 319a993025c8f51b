"""A stream as a row of segments. A change is a boundary, and it has ended when a later segment is back."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

SETTLED = 10  # horizons after which a change stays lasting, even if it ends

Outcome = Literal["open", "lasting", "passed"]


class Boundary(NamedTuple):
    """Where a segment begins. Steps are a stream's own numbers for its rows or its windows, and may have gaps."""

    began: int  # the segment's first step
    found: int  # the step at which it was noticed
    ends: int = 0  # how many of the changes in force it ends, the latest first. 0 if it is a change itself.
    sudden: bool = False


class Span(NamedTuple):
    """The steps from `first` up to `stop`."""

    first: int
    stop: int


class Change(NamedTuple):
    boundary: int  # its place among the stream's boundaries
    before: Span | None  # the segment that it is told against, or None for the reference
    after: Span  # its own segment
    ended: int | None = None  # the step at which the stream was back

    def outcome(self, now: int, horizon: int) -> Outcome:
        """`now` is the step after the latest."""
        if self.ended is None:
            return "lasting" if now - self.after.first >= horizon else "open"
        return "lasting" if self.ended - self.after.first >= SETTLED * horizon else "passed"


class Course(NamedTuple):
    """What a stream's boundaries add up to."""

    changes: list[Change]
    standing: Span | None  # the segment whose state the stream is in, or None for the reference

    @property
    def in_force(self) -> list[Change]:
        """The changes that have not ended, the oldest first."""
        return [change for change in self.changes if change.ended is None]


def course_of(boundaries: Sequence[Boundary], now: int) -> Course:
    """`boundaries` are in order, and `now` is the step after the latest.

    Example:
        >>> course = course_of([Boundary(10, 11), Boundary(20, 20), Boundary(30, 37, ends=1)], 50)
        >>> [(change.after.first, change.ended) for change in course.changes], course.standing
        ([(10, None), (20, 30)], Span(first=10, stop=20))
    """
    changes: list[Change] = []
    in_force: list[int] = []
    standing = None
    stops = [boundary.began for boundary in boundaries[1:]] + [now]
    for place, boundary in enumerate(boundaries):
        for _ in range(boundary.ends):
            ended = in_force.pop()
            changes[ended] = changes[ended]._replace(ended=boundary.began)
            standing = changes[ended].before
        if not boundary.ends:
            in_force.append(len(changes))
            changes.append(Change(place, standing, Span(boundary.began, stops[place])))
            standing = changes[-1].after
    return Course(changes, standing)
