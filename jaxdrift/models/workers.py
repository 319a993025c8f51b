"""Working through the parts of a log: on this machine's cores, or on a cluster."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import polars as pl

from jaxdrift._core.cluster import Cluster
from jaxdrift.engine.threads import in_turn
from jaxdrift.models.read.admit import Part
from jaxdrift.tables.pieces import Piece, Read, parquet_pieces, pieces_of
from jaxdrift.tables.reader import Source

KEPT_PIECES = 2  # a log of no more is read once, and kept for the later passes

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class _Kept:
    result: Read

    def read(self, keys_only: bool = False) -> Read:
        return self.result


def _call(work: Callable[..., Result], job: Sequence[Any], shared: Sequence[Any]) -> Result:
    return work(*job, *shared)


class Workers(NamedTuple):
    cluster: Cluster | None = None

    @contextlib.contextmanager
    def pieces(self, source: Source | None) -> Iterator[list[Part]]:
        if source is None or self.cluster is not None:
            yield [] if source is None else list(parquet_pieces(source))
            return
        with pieces_of(source) as pieces:
            kept: list[Piece] = (
                pieces if len(pieces) > KEPT_PIECES else [_Kept(each.read()) for each in pieces]
            )
            yield list(kept)

    def each(
        self, work: Callable[..., Result], jobs: Sequence[Sequence[Any]], *shared: Any
    ) -> Iterator[Result]:
        """`work(*job, *shared)` for each job, in order. A job begins with its part, and `work` must be pure."""
        if self.cluster is None:
            yield from in_turn(functools.partial(_call, work, shared=shared), jobs)
            return
        sent = self.cluster.submit(tuple, shared)  # once, for all the tasks
        is_here = [isinstance(job[0], pl.DataFrame) for job in jobs]
        results = self.cluster.results(
            [
                self.cluster.submit(_call, work, job, sent)
                for job, here in zip(jobs, is_here, strict=True)
                if not here
            ]
        )
        for job, here in zip(jobs, is_here, strict=True):
            yield _call(work, job, shared) if here else next(results)
