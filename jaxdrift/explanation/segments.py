"""The segments that best account for a change, each with a p-value that allows for the search."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxdrift.explanation import scores
from jaxdrift.explanation.choice import LISTED, Candidate, chosen
from jaxdrift.explanation.conditions import Condition, together
from jaxdrift.explanation.scores import Noise, Sums
from jaxdrift.explanation.search import ALL, CHUNK, Rows, Score, best_by_chance, bounds_of, search_each

PERMUTATIONS = 199
MOST_CONDITIONS = 4000
LEVEL = 0.05  # segments with a p-value up to this come first


class Segment(NamedTuple):
    segment: str
    kind: str
    before: float | None
    after: float | None
    share_before: float
    share_after: float
    explains: float | None
    pvalue: float


def _by_chance(
    rows: Rows, after: np.ndarray, bounds: np.ndarray, kinds: dict[str, Score], noise: Noise, seed: int
) -> dict[str, Iterator[np.ndarray]]:
    """Each kind's best score in each permutation of the sides, in batches that are worked out on demand.

    A long table lends a sample of its rows, since the best score by chance hardly depends on their number.
    """
    random = np.random.default_rng(seed)
    if len(after) > CHUNK:
        fewer = min(after.sum(), (~after).sum())
        # The smaller side keeps enough rows to be searched.
        small = min(fewer, max(round(CHUNK * fewer / len(after)), CHUNK // 8))
        sizes = (CHUNK - small, small) if after.sum() == fewer else (small, CHUNK - small)
        rows = rows.take(random.choice(len(after), CHUNK, replace=False))
        after = np.repeat([False, True], sizes)
    arrangements = random.permuted(np.tile(after, (PERMUTATIONS, 1)), axis=1)
    return {
        kind: best_by_chance(rows, arrangements, bounds, score, noise, kind == "rate")
        for kind, score in kinds.items()
    }


def _pvalues(
    candidates: list[Candidate], chance: Iterator[np.ndarray], kinds: int, hopeless: float
) -> list[float]:
    """Of the candidates of one kind. Once all are above `hopeless`, the permutations stop and all are 1.

    The `kinds` have scales of their own, so they share the level between them (Bonferroni).
    """
    own = np.array([candidate.score for candidate in candidates])
    beaten = np.zeros(len(own), int)
    for best in chance:
        beaten += (best[None] >= own[:, None] * (1 - 1e-6)).sum(axis=1)
        pvalues = np.minimum(kinds * (1 + beaten) / (1 + PERMUTATIONS), 1.0)
        if (pvalues > hopeless).all():
            return [1.0] * len(own)
    return pvalues.tolist()


def _told(candidate: Candidate, text: str, pvalue: float, whole: Sums, origin: float | None) -> Segment:
    sums = candidate.sums
    shares = sums.weight_before / whole.weight_before, sums.weight_after / whole.weight_after
    if origin is None:
        return Segment(text, "share", None, None, *shares, None, pvalue)
    moved = shares[1] * (sums.after - sums.before)
    if candidate.kind == "share":
        moved = scores.growth(sums, whole) * scores.unlikeness(sums, whole)
    figures = origin + sums.before, origin + sums.after, moved / (whole.after - whole.before)
    before, after, explains = (float(each) if np.isfinite(each) else None for each in figures)
    return Segment(text, candidate.kind, before, after, *shares, explains, pvalue)


def find_segments(
    codes: np.ndarray,
    conditions: list[Condition],
    after: np.ndarray,
    value: np.ndarray | None,
    per: np.ndarray | None = None,
    seed: int = 0,
    hopeless: float = 1.0,
) -> list[Segment]:
    """The best first. `after` says which side each row of `codes` is on.

    A p-value above `hopeless` is of no interest to the caller, and may be given as 1.
    """
    if len(conditions) > MOST_CONDITIONS:
        raise ValueError(
            f"the columns give {len(conditions):,} conditions, and the search takes at most {MOST_CONDITIONS:,}; "
            "leave some out with exclude"
        )
    weight = np.ones(len(after)) if per is None else per
    total = np.zeros(len(after)) if value is None else value
    counts = per is not None and total.min() >= 0
    mean = total.sum() / weight.sum()
    noise = Noise(max(((total - mean * weight) ** 2 / weight).mean(), 1e-300), counts)
    origin = 0.0 if counts else mean  # so that float32 sums keep a small change in a large value
    rows = Rows(codes, weight, total - origin * weight)
    whole = Sums(weight[~after].sum(), weight[after].sum(), rows.total[~after].sum(), rows.total[after].sum())
    bounds = bounds_of(conditions)
    kinds: dict[str, Score] = {"share": scores.share_score} | (
        {} if value is None else {"rate": scores.rate_score}
    )
    chance = _by_chance(rows, after, bounds, kinds, noise, seed)

    ranked = []
    with np.errstate(all="ignore"):
        for (kind, score), found in zip(
            kinds.items(), search_each(rows, after, bounds, [*kinds.values()], noise), strict=True
        ):
            candidates = chosen(found, kind, score, rows, after, bounds, noise)
            pvalues = _pvalues(candidates, chance[kind], len(kinds), hopeless)
            for candidate, pvalue in zip(candidates, pvalues, strict=True):
                text = together([conditions[term - 1] for term in sorted(candidate.terms) if term != ALL])
                segment = _told(candidate, text, pvalue, whole, None if value is None else origin)
                ranked.append((candidate, segment))
        # A segment that grew ranks by what that did to the value. Its variants stay behind it.
        importance = {"rate": np.inf, "share": np.inf}
        keys = []
        for candidate, segment in ranked:
            own = candidate.score
            if candidate.kind == "share" and value is not None:
                own = scores.grown_score(candidate.sums, whole, noise)
            importance[candidate.kind] = min(own * candidate.worth, importance[candidate.kind])
            keys.append((segment.pvalue > LEVEL, -importance[candidate.kind]))
    return [ranked[place][1] for place in sorted(range(len(keys)), key=keys.__getitem__)][:LISTED]
