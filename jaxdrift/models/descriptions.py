"""A change in its column's own terms, such as "median 62 to 18"."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxdrift.models.distances import correlations
from jaxdrift.models.log import Column
from jaxdrift.models.reference import MISSING, OTHER, QUANTILES, SLOTS, UNSEEN, Bins


class Told(NamedTuple):
    description: str
    before: float | None = None
    after: float | None = None


def numbers(what: str, before: float, after: float) -> Told:
    """With as many digits as it takes to tell the two apart."""
    digits = next((n for n in range(3, 9) if abs(after - before) > 10.0 ** (2 - n) * abs(before)), 3)
    first, second = (f"{float(f'{value:.{digits}g}'):.12g}" for value in (before, after))
    return Told(f"{what} {first} to {second}", float(before), float(after))


def shares(what: str, before: float, after: float) -> Told:
    places = int(abs(after - before) < 0.03)
    return Told(f"{what} {before:.{places}%} to {after:.{places}%}", float(before), float(after))


def _plain(value: float) -> str:
    """Four digits, with an exponent only where the number is huge or tiny."""
    return f"{float(f'{value:.4g}'):.10g}"


def bin_names(bins: Bins, model: int, column: Column, vocabulary: list[str]) -> dict[int, str]:
    edges = bins["edges"][model, column.channel]
    edges = edges[np.isfinite(edges)]
    if column.kind == "category":
        names = {slot: vocabulary[int(code)] for slot, code in enumerate(edges)} | {
            OTHER: "(rare)",
            UNSEEN: "(unseen)",
        }
    else:
        names = {slot: f"≤ {_plain(edge)}" for slot, edge in enumerate(edges)} | {
            len(edges): f"> {_plain(edges[-1])}"
        }
        names[0] = (
            f"< {_plain(np.nextafter(edges[0], np.inf) + 0.0)}"
            if edges[0] > -1e-30
            else f"< {_plain(edges[0])}"
        )
    return names | {MISSING: "(missing)"}


def distribution(
    bins: Bins, model: int, column: Column, vocabulary: list[str], counts: np.ndarray
) -> pl.DataFrame:
    names, sides = bin_names(bins, model, column, vocabulary), (bins["counts"][model, column.channel], counts)
    before, after = (side[list(names)] / side[:SLOTS].sum() for side in sides)
    return pl.DataFrame({"bin": list(names.values()), "before": before, "after": after}).filter(
        before + after > 0
    )


def column_change(bins: Bins, model: int, column: Column, vocabulary: list[str], counts: np.ndarray) -> Told:
    """What differs most between the reference and `counts`."""
    sides = bins["counts"][model, column.channel], counts
    missing = [side[MISSING] / side[:SLOTS].sum() for side in sides]
    before, after = (side[:MISSING] / max(side[:MISSING].sum(), 1) for side in sides)
    gaps = after - before if column.kind == "category" else np.cumsum(after - before)
    if abs(missing[1] - missing[0]) >= np.abs(gaps).max() * (1 - missing[1]):
        return shares("missing", *missing)
    if column.kind == "vector":
        return Told("the vectors have moved")
    if column.kind == "category":
        # Of two shares that move alike, the one that grew says more.
        slot = (
            UNSEEN if gaps[UNSEEN] > 0.5 * np.abs(gaps).max() else int(np.maximum(gaps, -0.8 * gaps).argmax())
        )
        code = bins["unseen"][model, column.channel]
        example = f", such as `{vocabulary[code]}`," if 0 <= code < len(vocabulary) else ""
        what = {OTHER: "rare categories", UNSEEN: f"unseen categories{example}"}.get(
            slot
        ) or f"`{bin_names(bins, model, column, vocabulary)[slot]}`"
        return shares(f"share of {what}", before[slot], after[slot])

    # The bins say at which of the reference's quantiles the median now lies.
    quantiles, slot = bins["quantiles"][model, column.channel], int(np.searchsorted(np.cumsum(after), 0.5))
    share = before[:slot].sum() + before[slot] * (0.5 - after[:slot].sum()) / after[slot]
    median, usual = quantiles[np.searchsorted(QUANTILES, np.clip(share, 0, 1) - 0.005)], quantiles[50]
    if not 0.1 < share < 0.9:  # too far out for them to say
        return numbers("mean", *(side[SLOTS] / side[:MISSING].sum() for side in sides))
    if median != usual and abs(share - 0.5) > 0.6 * np.abs(gaps).max() and len(np.unique(quantiles)) > 5:
        return numbers("median", usual, median)
    slot = int(np.abs(gaps).argmax())
    edge = bins["edges"][model, column.channel, slot]
    if slot == 0:
        return shares(f"share below {_plain(quantiles[0])}:", before[0], after[0])
    return shares(f"share above {_plain(edge)}:", before[slot + 1 :].sum(), after[slot + 1 :].sum())


def joint_change(windows: np.ndarray, reference: np.ndarray, names: list[str]) -> Told:
    """The pair of features that most often moved most."""
    windows = windows[~np.isnan(windows[:, 0])]
    if not len(windows):
        return Told("dependence between features")
    pairs, which, counts = np.unique(
        windows[:, :2].astype(int), axis=0, return_inverse=True, return_counts=True
    )
    first, second = pairs[counts.argmax()]
    before, after = correlations(reference)[0][first, second], windows[which == counts.argmax(), 2].mean()
    return Told(
        f"correlation of `{names[first]}` and `{names[second]}` {before:.2f} to {after:.2f}",
        float(before),
        float(after),
    )
