"""What a ModelMonitor had to guess about a model, or doubts, once its labels have a reference."""

from jaxdrift.models.levels.balanced_error import class_counts
from jaxdrift.models.levels.level import Record
from jaxdrift.tables.roles.infer import some


def task_notes(record: Record) -> list[str]:
    """For a model whose task has just become known."""
    numeric = record["gaps"].sum() == record["labelled"].sum()
    labels = {
        name
        for name, count in zip(record.classes, class_counts(record)[0].sum(axis=0), strict=False)
        if count
    }
    never_true = sorted(set(record.classes) - labels)
    notes = []
    if record.options.task is None and record.is_regressor:
        notes.append(
            "taken for a regressor, since its numbers have fractions or seldom match (--task overrides that)"
        )
    elif record.options.task is None and numeric and len(labels) > 2:
        notes.append(f"taken for a classifier of {len(labels)} classes (--task regression overrides that)")
    if never_true and labels and not record.is_regressor:
        notes.append(
            f"it predicts {some(map(repr, never_true))}, and the labels are only {some(map(repr, sorted(labels)))}; "
            "check that both use the same codes"
        )
    return notes
