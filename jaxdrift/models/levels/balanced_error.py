"""`[balanced error]`: the mean of a classifier's miss rates over its classes."""

import numpy as np

from jaxdrift.models.diagnose.told import BETTER, WORSE, Told, shares
from jaxdrift.models.levels.level import Level, Outcomes, Record, Series, Tally, steadied, with_least_step

FEWEST = 10  # labels of a class in the reference, for its miss rate to count
COLLAPSED = 0.5  # the share of its recall that a class must have lost
CLEAR = 2.0  # standard errors by which it must have


def class_counts(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Each class's labels and misses, as (windows, classes)."""
    width = max(len(record.classes), 1)
    return record.wide("classes", width), record.wide("misses", width)


def _recalls(
    record: Record, before: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each class's recall on both sides, and its change in standard errors."""
    labels, misses = (
        np.array([each[mask & record.ripe].sum(axis=0) for mask in (before, after)])
        for each in class_counts(record)
    )
    first, second = 1 - misses / labels.clip(1)
    pooled = (misses.sum(axis=0) + 0.5) / (labels.sum(axis=0) + 1)
    error = np.sqrt(pooled * (1 - pooled) * (1 / labels.clip(1)).sum(axis=0))
    return first, second, np.where(labels.all(axis=0), (second - first) / error, 0)


def _recall(record: Record, first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> Told:
    """Of the class with the largest weight."""
    slot = max(np.flatnonzero(weights == weights.max()), key=record.classes.__getitem__)
    return shares(f"recall of `{record.classes[slot]}`", first[slot], second[slot])


def collapse(record: Record, before: np.ndarray, after: np.ndarray) -> Told | None:
    first, second, evidence = _recalls(record, before, after)
    lost = (second < (1 - COLLAPSED) * first) & (evidence < -CLEAR)
    return _recall(record, first, second, lost * (first - second)) if lost.any() else None


def verdict(record: Record, before: np.ndarray, after: np.ndarray, worse: bool) -> str:
    """Nothing is better while a class's recall has collapsed."""
    lost = None if worse else collapse(record, before, after)
    return f", but {lost.description}{WORSE}" if lost else WORSE if worse else BETTER


class BalancedError(Level):
    name = "[balanced error]"

    def tallies(self, outcomes: Outcomes) -> dict[str, Tally]:
        sign = outcomes.labelled * (outcomes.label_class >= 0)
        slots = outcomes.label_class.clip(0)
        width = int(slots.max(initial=0)) + 1
        return {"classes": Tally(sign, slots, width), "misses": Tally(sign * outcomes.wrong, slots, width)}

    def series(self, record: Record) -> Series | None:
        """A rare class is absent from many windows. So each miss beyond a class's usual rate is weighed by how
        rare the class is in the reference, which gives the same mean and is always defined."""
        labels, misses = class_counts(record)
        rows = labels.sum(axis=1)
        mask = record.ripe & (rows > 0)
        reference = record.reference(mask)
        usual = labels[reference].sum(axis=0)
        counted = usual >= FEWEST
        if record.is_regressor or counted.sum() < 2:
            return None
        rates = misses[reference].sum(axis=0)[counted] / usual[counted]
        weights = usual.sum() / usual[counted] / counted.sum()
        excess = ((misses[:, counted] - rates * labels[:, counted]) * weights).sum(axis=1)
        within = (rates * (1 - rates) * weights).mean()
        series = steadied(record, mask, rates.mean() + excess / rows.clip(1), rows, within)
        return with_least_step(series and series._replace(values=series.values.clip(0, 1)), weights.max())

    def describe(self, record: Record, before: np.ndarray, after: np.ndarray) -> tuple[Told, float]:
        first, second, evidence = _recalls(record, before, after)
        gains = (second - first) * (evidence != 0)
        lost = collapse(record, before, after)
        worse = gains.sum() < 0 or lost is not None
        told = lost or _recall(record, first, second, -evidence if worse else evidence)
        return told.followed_by(WORSE if worse else BETTER), abs((told.after or 0) - (told.before or 0))


BALANCED_ERROR = BalancedError()
