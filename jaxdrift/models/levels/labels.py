"""`[labels]`: the labels' own distribution. For a regressor, their mean."""

import numpy as np
import polars as pl

from jaxdrift.models.columns.distances import LEAST_SCALE, chi_square, standardized
from jaxdrift.models.columns.kind import proportions
from jaxdrift.models.levels.record import Record
from jaxdrift.models.levels.series import Level, Series, Sides, means, ratio, relative_change
from jaxdrift.models.table import sum_by
from jaxdrift.report.findings import Finding


def _distances(record: Record, mask: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Of the classes in each window of `mask` from those of the `reference`."""
    classes, found = record.classes, np.zeros(len(mask))
    if mask.any():
        names = record.state.outcomes.class_names
        slots = names.select(pl.int_range(pl.len()).over("model")).to_series().to_numpy()[classes.ids]
        own = mask[classes.rows]
        counts = np.zeros((mask.sum(), slots[own].max() + 1))
        counts[(np.cumsum(mask) - 1)[classes.rows[own]], slots[own]] = classes.labels[own]
        usual = sum_by(np.where(reference, record.model, -1)[mask], counts, record.count)[record.model[mask]]
        found[mask] = standardized(*chi_square(counts, usual - reference[mask, None] * counts))
    return found


def _series(record: Record) -> Series:
    """Two classes are watched by the share of the second, and more by their distance from the reference."""
    classes, owner, is_regressor = record.classes, record.class_model, record.is_regressor
    rows = np.bincount(classes.rows, classes.labels, len(record.model))
    reference = record.reference(record.ripe & (rows > 0))
    is_usual = record.by_class(classes.labels, reference) > 0
    has_many = (sum_by(owner, is_usual, record.count) > 2) & ~is_regressor
    names = record.state.outcomes.class_names.with_columns(usual=is_usual)
    is_first = names.select(pl.col("name") == pl.col("name").filter("usual").min().over("model")).to_series()
    others = np.bincount(
        classes.rows, classes.labels * ~is_first.fill_null(False).to_numpy()[classes.ids], len(rows)
    )
    distances = _distances(record, record.ripe & (rows > 0) & has_many[record.model], reference)

    cases = [is_regressor[record.model], has_many[record.model]]
    numbers = record["total"], record["label squares"], record["numbers"]
    # A distance is as noisy in a large window as in a small one, so it counts as one row.
    by_kind = zip(numbers, (distances, distances**2, 1.0 * (rows > 0)), (others, others, rows), strict=True)
    sums = tuple(np.select(cases, choices[:2], choices[2]) for choices in by_kind)
    points, traits = means(record, record.ripe, sums, record.ripe_until).with_least_step(1.0 * ~is_regressor)
    shown_rows = np.where(cases[0], numbers[2], rows)[record.ripe & (sums[2] > 0)]
    least_scale = np.where(has_many, LEAST_SCALE, traits.least_scale)
    traits = traits._replace(least_scale=least_scale, rises_only=has_many, relative=is_regressor)
    return Series(points._replace(rows=shown_rows), traits)


def _describe(record: Record, series: Series, sides: Sides) -> Finding:
    masks = sides.masks(record, record.ripe)
    if record.is_regressor[sides.model]:
        before, after = (ratio(record["total"], record["numbers"], mask) for mask in masks)
        return Finding("mean label", before, after, float(relative_change(before, after)))
    first, second = (proportions(record.by_class(record.classes.labels, mask)) for mask in masks)
    moved = np.abs(second - first).round(9)
    chosen = max(
        np.flatnonzero((moved == moved.max()) & (record.class_model == sides.model)), key=record.class_name
    )
    figures = float(first[chosen]), float(second[chosen]), float(moved.sum() / 2)
    return Finding("category", *figures, names=(record.class_name(chosen),))


LABELS = Level("[labels]", _series, _describe, seasons="own")
