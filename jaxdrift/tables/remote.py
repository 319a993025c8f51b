"""A table's pieces on a cluster, whose workers read the files themselves."""

import dataclasses
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import polars as pl

from jaxdrift._core.cluster import Cluster
from jaxdrift.tables.pieces import ParquetSlice, parquet_pieces
from jaxdrift.tables.reader import Source, joined
from jaxdrift.tables.survey import PieceSurvey, cuts_of, survey_of, survey_piece
from jaxdrift.tables.table import Table


def _work_on(piece: Any, work: Callable[..., Any], *arguments: Any) -> Any:
    return work(piece.read().table if isinstance(piece, ParquetSlice) else piece, *arguments)


def _survey(piece: ParquetSlice, work: Callable[[Table], Any]) -> tuple[PieceSurvey, list[str], Any]:
    table, notes, _ = piece.read()
    return survey_piece(table), list(notes), work(table)


def _by_span(table: Table, cuts: np.ndarray, spans: range) -> dict[int, Table]:
    own = np.searchsorted(cuts, table.clock(), "right")
    return {
        span: dataclasses.replace(table, frame=table.frame.filter(pl.Series(own == span))) for span in spans
    }


def _gathered(*tables: Table) -> Table:
    return joined(list(tables))


class RemotePieces:
    """What `Source.pieces(by_time=True)` gives: pieces between which no time goes back.

    Args:
        look: A function of a piece.

    Attributes:
        looks: What `look` gave for each.
    """

    def __init__(self, source: Source, cluster: Cluster, look: Callable[[Table], Any]) -> None:
        self._cluster = cluster
        self._pieces: list[Any] = parquet_pieces(source)
        surveys, self.looks = [], []
        for survey, notes, seen in cluster.results(
            cluster.submit(_survey, piece, look) for piece in self._pieces
        ):
            surveys.append(survey)
            self.looks.append(seen)
            for note in notes:
                source.notes.add(note)
        whole = survey_of(surveys, source.path)
        if not whole.in_order:
            self._sort(cuts_of(whole), surveys)
            self.looks = list(
                cluster.results(self.submit(number, look) for number in range(len(self._pieces)))
            )

    def _sort(self, cuts: np.ndarray, surveys: Iterable[PieceSurvey]) -> None:
        """Deal the rows to spans of time, which the workers then hold."""
        submit = self._cluster.submit
        spans: dict[int, list[Any]] = {}
        for number, survey in enumerate(surveys):
            first, last = np.searchsorted(cuts, [survey.times.min(), survey.times.max()], "right").tolist()
            dealt = self.submit(number, _by_span, cuts, range(first, last + 1))
            for span in range(first, last + 1):
                spans.setdefault(span, []).append(submit(operator.getitem, dealt, span))
        self._pieces = [submit(_gathered, *spans[span]) for span in sorted(spans)]

    def submit(self, number: int, work: Callable[..., Any], *arguments: Any) -> Any:
        """The future of `work(piece, *arguments)`."""
        return self._cluster.submit(_work_on, self._pieces[number], work, *arguments)
