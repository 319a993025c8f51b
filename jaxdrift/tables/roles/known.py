"""What a checkpoint already fixes about a table's columns."""

from collections.abc import Container, Sequence
from typing import Any, NamedTuple


class Known(NamedTuple):
    """What a monitor that has already had rows fixes."""

    stored: dict[str, Any] | None = None  # None if those rows were taken before roles were stored
    streams: Sequence[str] = ()
    watched: Container[str] = ()  # the columns that it may have streams for

    @classmethod
    def of(cls, stored: dict[str, Any] | None, streams: Sequence[str]) -> "Known":
        ends = {name.split("/", cuts)[-1] for name in streams for cuts in range(name.count("/") + 1)}
        return cls(stored, streams, ends)

    @property
    def running(self) -> bool:
        return bool(self.streams)

    def get(self, name: str, default: Any) -> Any:
        return (self.stored or {}).get(name, default)


NOTHING_KNOWN = Known()
