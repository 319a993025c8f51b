"""The page's HTML: one file that holds its documents and its charting library, or a shell that a server fills."""

import base64
import functools
import gzip
import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from jaxdrift._core.files import write_atomically
from jaxdrift._core.text import printable
from jaxdrift.report.summary import many
from jaxdrift.report.view import DRAWN, Document, View

SCRIPTS = "elements.js", "charts.js", "screens.js", "app.js"
# Compressed bytes for each kind of document. With the library and 100,000 names, a file then stays under 10 MB.
ROOM = {"model": 1_000_000, "incident": 2_000_000, "stream": 1_500_000}
MOST_STREAMS = 300  # with a page of their own
FULLY_DRAWN = 50  # incidents. Later ones have a picture of their first change alone.


def _asset(name: str) -> str:
    return resources.files("jaxdrift.report").joinpath("assets", name).read_text("utf-8")


@functools.cache
def library() -> bytes:
    """Plotly's script from its Python package, as gzip."""
    from plotly.offline import get_plotlyjs

    return gzip.compress(get_plotlyjs().encode(), 6, mtime=0)


def as_json(document: Any) -> bytes:
    return json.dumps(document, separators=(",", ":"), allow_nan=False).encode()


def html(title: str, documents: Document | None = None) -> str:
    """With no `documents`, the page asks the server that it came from."""
    import jinja2

    script = "\n".join(map(_asset, SCRIPTS))
    packed = {}
    if documents is not None:  # as Base64, nothing that a user has named can end the element
        packed = {"documents": gzip.compress(as_json(documents), 6, mtime=0), "library": library()}
    return (
        jinja2.Environment(autoescape=True)
        .from_string(_asset("page.html"))
        .render(
            title=printable(title),
            style=_asset("page.css"),
            script=script,
            digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            packed={name: base64.b64encode(content).decode() for name, content in packed.items()},
        )
    )


def _as_many_as_fit(keys: Iterable[str], document_of: Callable[[str], Any], room: int) -> Document:
    found = {}
    for key in keys:
        found[key] = document_of(key)
        room -= len(zlib.compress(as_json(found[key]), 1))
        if room <= 0:
            break
    return found


def _documents(view: View) -> Document:
    overview = view.overview()
    numbers = [row["id"] for row in overview["incidents"]]
    leading = set(numbers[:FULLY_DRAWN])
    incidents = _as_many_as_fit(
        numbers, lambda n: view.incident(n, DRAWN if n in leading else 1), ROOM["incident"]
    )
    streams = _as_many_as_fit(view.by_need()[:MOST_STREAMS], view.stream, ROOM["stream"])
    models = _as_many_as_fit(view.model_names(), view.model, ROOM["model"])
    lacking = {
        "stream": len(view.status) - len(streams),
        "incident": len(view.incidents) - len(incidents),
        "model": len(view.model_names()) - len(models),
    }
    if left_out := [many(count, noun) for noun, count in lacking.items() if count]:
        overview["left_out"] = (
            f"To stay small, this file leaves out the pictures of {' and '.join(left_out)}. "
            "jaxdrift serve shows them all, from a checkpoint."
        )
    return {
        "overview": overview,
        "streams": {"": view.streams()},
        "incident": incidents,
        "stream": streams,
        "model": models,
    }


def write_page(path: str | os.PathLike[str], views: View | Mapping[str, View], title: str) -> None:
    """Of one monitor, or of several by their names."""
    named = views if isinstance(views, Mapping) else {"": views}
    write_atomically(
        Path(path), html(title, {name: _documents(view) for name, view in named.items()}).encode()
    )
