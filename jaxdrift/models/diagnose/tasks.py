"""What a ModelMonitor had to guess about a model, or doubts, once its labels have a reference."""

import numpy as np
import polars as pl

from jaxdrift.models.levels.record import Record
from jaxdrift.report import notes as words


def task_notes(record: Record, is_new: np.ndarray) -> list[str]:
    """For the models of the record whose task `is_new`. Models that get the same note share it."""
    if not is_new.any():
        return []
    every = np.ones(len(record.model), bool)
    sums = {"labels": record.classes.labels, "predictions": record.classes.predictions}
    classes = record.state.outcomes.class_names.with_columns(
        **{n: record.by_class(v, every) for n, v in sums.items()}
    )
    names, is_true = pl.col("name"), pl.col("labels") > 0
    classes = classes.group_by("model").agg(
        labels=names.filter(is_true).sort(),
        never_true=names.filter(~is_true, pl.col("predictions") > 0).sort(),
    )
    models = pl.DataFrame(
        {
            "model": record.models,
            "name": record.state.names[record.models],
            "regressor": record.is_regressor,
            "numeric": record.by_model(record["gaps"], every) == record.by_model(record["labelled"], every),
        }
    ).filter(is_new)
    models = models.join(classes, "model", "left", maintain_order="left").with_columns(
        pl.when(~pl.col("regressor")).then(pl.col("labels", "never_true")).fill_null([])
    )
    alike = models.group_by("regressor", "numeric", "labels", "never_true", maintain_order=True).agg("name")
    guesses = record.options.task is None
    notes: dict[str, list[str]] = {}
    for is_regressor, is_numeric, labels, never_true, own in alike.iter_rows():
        if guesses and is_regressor:
            notes.setdefault(words.taken_for_regressor(), []).extend(own)
        elif guesses and is_numeric and len(labels) > 2:
            notes.setdefault(words.taken_for_classifier(len(labels)), []).extend(own)
        if never_true and labels:
            notes.setdefault(words.other_codes(never_true, labels), []).extend(own)
    return [words.of_models(own, note) for note, own in notes.items()]
