"""`[labels]`: the labels' own distribution. For a regressor, their mean."""

import numpy as np

from jaxdrift.models.columns.distances import LEAST_SCALE, chi_square, standardized
from jaxdrift.models.columns.kind import proportions
from jaxdrift.models.diagnose.told import Told, numbers, shares
from jaxdrift.models.levels.balanced_error import class_counts
from jaxdrift.models.levels.level import (
    Level,
    Outcomes,
    Record,
    Series,
    Tally,
    means,
    ratio,
    with_least_step,
)


class Labels(Level):
    name = "[labels]"

    def tallies(self, outcomes: Outcomes) -> dict[str, Tally]:
        sign = outcomes.labelled * np.isfinite(outcomes.label)
        label = np.nan_to_num(outcomes.label)
        return {"numbers": Tally(sign), "total": Tally(sign * label), "label squares": Tally(sign * label**2)}

    def series(self, record: Record) -> Series | None:
        if record.is_regressor:
            return means(record, record.ripe, record["total"], record["label squares"], record["numbers"])
        counts = class_counts(record)[0]
        rows = counts.sum(axis=1)
        mask = record.ripe & (rows > 0)
        reference = record.reference(mask)
        if (reference == mask).all():
            return None
        usual = counts[reference].sum(axis=0)
        if np.count_nonzero(usual) <= 2:
            others = rows - counts[:, min(np.flatnonzero(usual), key=record.classes.__getitem__)]
            return with_least_step(means(record, record.ripe, others, others, rows))
        distances = standardized(*chi_square(counts, usual - reference[:, None] * counts))[mask]
        windows, times = record.summary.windows[mask], record.summary.times[mask]
        return Series(
            windows, times, distances, rows[mask], reference[mask], distances, LEAST_SCALE, rises_only=True
        )

    def describe(self, record: Record, before: np.ndarray, after: np.ndarray) -> tuple[Told, float]:
        masks = before & record.ripe, after & record.ripe
        if record.is_regressor:
            sides = [ratio(record["total"], record["numbers"], mask) for mask in masks]
            return numbers("mean label", *sides), min(
                abs(sides[1] - sides[0]) / (np.abs(sides).max() or 1), 1
            )
        first, second = (proportions(class_counts(record)[0][mask].sum(axis=0)) for mask in masks)
        moved = np.abs(second - first).round(9)
        slot = max(np.flatnonzero(moved == moved.max()), key=record.classes.__getitem__)
        return shares(f"share of `{record.classes[slot]}`", first[slot], second[slot]), moved.sum() / 2


LABELS = Labels()
