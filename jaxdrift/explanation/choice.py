"""Choosing which of the segments that a search has scored are worth listing."""

from typing import Any, NamedTuple

import numpy as np

from jaxdrift.explanation.scores import Noise, Sums
from jaxdrift.explanation.search import ALL, Found, Rows, Score, members

LISTED = 10
CANDIDATES = 600  # the best segments, from which those are chosen
ALIKE = 3  # of them that may have the same columns
ROWS = 12_000  # of a long table, on which segments are compared with one another
OWN = 0.4  # the share of its score that a segment must keep, once those before it are allowed for
SAME = 0.97  # the overlap from which two segments are one
VARIANTS = 2  # of the best segment that are listed, besides those that only drop some of its conditions
ECHO = 0.4  # what a variant's score counts for, beside that of a segment which says something else


class Candidate(NamedTuple):
    kind: str
    terms: np.ndarray
    score: float
    worth: float  # the share of that which is its own
    sums: Sums


def _best(found: Found, bounds: np.ndarray) -> np.ndarray:
    scores = found.scores[0]
    order = np.argsort(-scores.astype(np.float32), kind="stable")[: (scores > 0).sum()]
    columns = np.sort(np.where(found.terms[0, order] > 0, bounds[0][found.terms[0, order]], -1), axis=1)
    group = np.unique(columns, axis=0, return_inverse=True)[1]
    by_group = np.argsort(group, kind="stable")
    ranks = np.empty(len(group), int)
    ranks[by_group] = np.arange(len(group)) - np.searchsorted(group[by_group], group[by_group])
    return order[(ranks < ALIKE) | (np.arange(len(order)) < CANDIDATES // 10)][:CANDIDATES]


def _allowed_for(amounts: np.ndarray, inside: np.ndarray, kind: str, noise: Noise) -> np.ndarray:
    """Each row's part in `Sums`, as it would be if the rows `inside` had changed as the rest did."""
    own, rest = Sums(*amounts[inside].sum(axis=0)), Sums(*amounts[~inside].sum(axis=0))
    factors: Any = np.ones(4)
    amounts = amounts.copy()
    if kind == "share":
        factors[1::2] = own.weight_before / own.weight_after * rest.weight_after / rest.weight_before
    elif noise.counts:
        factors[3] = own.before / own.after * rest.after / rest.before
    else:
        amounts[inside, 3] -= (own.after - own.before - rest.after + rest.before) * amounts[inside, 1]
    amounts[inside] *= np.nan_to_num(factors, nan=0, posinf=0)
    amounts[:, 1::2] *= (own.weight_after + rest.weight_after) / amounts[:, 1].sum()
    return amounts


def chosen(
    found: Found, kind: str, score: Score, rows: Rows, after: np.ndarray, bounds: np.ndarray, noise: Noise
) -> list[Candidate]:
    """The best segments that each say something of their own, and a few other forms of the very best."""
    places = _best(found, bounds)
    sample = np.concatenate([np.flatnonzero(side)[:: 2 * side.sum() // ROWS + 1] for side in (~after, after)])
    rows, after = rows.take(sample), after[sample]
    inside = members(rows.codes, bounds).T[found.terms[0, places]].all(axis=1)
    matrix = inside.astype(np.float32)
    amounts = np.column_stack([each * side for each in (rows.weight, rows.total) for side in (~after, after)])

    def scores_of(amounts: np.ndarray) -> np.ndarray:
        return score(
            Sums(*(matrix @ amounts.astype(np.float32)).T.astype(float)), Sums(*amounts.sum(axis=0)), noise
        )

    first = left = scores_of(amounts)
    sizes = matrix @ rows.weight.astype(np.float32)
    overlap = np.zeros(len(places))
    listed: list[Candidate] = []
    variants = 0
    for at, place in enumerate(places):
        terms = found.terms[0, place]
        own = min(left[at] / first[at], 1) if first[at] > 0 else 1
        is_wider = (
            at > 0
            and {*terms, ALL} < {*listed[0].terms, ALL}
            and {*terms} not in [{*each.terms} for each in listed]
        )
        if own < OWN and not is_wider:
            if variants == VARIANTS or overlap[at] > SAME:
                continue
            variants += 1
        elif overlap[at] > SAME and not is_wider:
            continue
        sums = Sums(*(field[0, place] for field in found.sums))
        listed.append(Candidate(kind, terms, found.scores[0, place], own if own >= OWN else ECHO, sums))
        if len(listed) == LISTED:
            break
        shared = matrix @ (rows.weight * inside[at]).astype(np.float32)
        overlap = np.fmax(overlap, shared / (sizes + sizes[at] - shared))
        if own >= OWN:
            amounts = _allowed_for(amounts, inside[at], kind, noise)
            left = scores_of(amounts)
    return sorted(listed, key=lambda each: -each.score * each.worth)
