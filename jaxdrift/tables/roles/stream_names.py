"""The keys behind a stream's name."""

import json
import re
from collections.abc import Sequence

_LABEL = re.compile(r'([A-Za-z_][\w.]*)=("(?:[^"\\]|\\.)*")')
_SERIES = re.compile(r"(?s)([^{]*)\{(.*)\}")


def keys_of(name: str, columns: Sequence[str]) -> dict[str, str]:
    """The labels of a Prometheus series, or else the cells of the key `columns` that were joined to make `name`.

    A last part beyond those is the value's column. Empty if there are more parts still, since a cell then holds "/".
    """
    series = _SERIES.fullmatch(name)
    if series:
        try:
            return {label: json.loads(text) for label, text in _LABEL.findall(series[2])}
        except ValueError:
            return {}
    cells = name.split("/")
    if len(cells) - len(columns) not in (0, 1):
        return {}
    return dict(zip(columns, cells, strict=False))
