"""The options that several commands share."""

import inspect
import math
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import typer
from typer import Option

from jaxdrift.tables.options import Options

# The catalogue's names again, since importing it would load JAX just to print the help.
DETECTOR_NAMES = (
    "level-spread, page-hinkley, adwin, kswin, mean-t-test, ddm, eddm, fhddm, "
    "hddm-a, hddm-w, hdddm, sliding-window"
)
ESTIMATOR_NAMES = (
    "mmd, moment-trees, marginal-binning, random-projection-binning, random-trees, "
    "kdq-tree, ldd, knn-divergence, ks, combined"
)

Format = Annotated[Literal["table", "csv", "jsonl"], Option("--format", help="How to print the results.")]
Seed = Annotated[int | None, Option(min=0, metavar="N", help="Seed of every random draw. [default: 0]")]
FailOnDrift = Annotated[bool, Option("--fail-on-drift", help="Exit with status 1 if drift is found.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a parameter, such as threshold=30. May be repeated."),
]
Report = Annotated[
    Path | None, Option(metavar="PATH.html", help="Write a page with the incidents and all the streams.")
]
DetectorName = Annotated[
    str | None,
    Option(
        "--detector",
        metavar="NAME",
        help=f"One of {DETECTOR_NAMES}. Naming one with no --run-length gives its published "
        "thresholds, uncalibrated. [default: level-spread, calibrated]",
    ),
]
RunLength = Annotated[
    str | None,
    Option(
        metavar="STEPS|DURATION",
        help="Calibrate each stream to one false alarm in this many steps, or in a time such as 90d. [default: 5000]",
    ),
]
BatchSize = Annotated[
    int | None, Option(metavar="ROWS", help="Rows in a batch, which is one step of hdddm. [default: 200]")
]
StatePath = Annotated[
    Path | None,
    Option("--state", metavar="PATH", help="Carry on from this checkpoint if it exists, and save to it."),
]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Share the work among the workers of this Dask scheduler.")
]
EstimatorName = Annotated[
    str | None,
    Option(
        "--estimator",
        metavar="NAME",
        help=f"One of {ESTIMATOR_NAMES}. [default: chosen by the table's size]",
    ),
]
Level = Annotated[float, Option(min=0, max=1, metavar="P", help="A p-value up to this counts as drift.")]

_READING: dict[str, Any] = {
    "time": Annotated[
        str | None,
        Option(metavar="COLUMN", help="The time column, or none. [default: found by its name or its dates]"),
    ],
    "stream": Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A key column of a long table. May be repeated.")
    ],
    "value": Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="A column to use. May be repeated. [default: all the others]"),
    ],
    "header": Annotated[
        bool | None, Option("--header/--no-header", help="Whether the first row names the columns.")
    ],
    "delimiter": Annotated[
        str | None, Option(metavar="CHARACTER", help="What separates the cells; tab for a tab.")
    ],
    "decimal": Annotated[Literal[".", ","] | None, Option(help="The decimal mark.")],
    "date_order": Annotated[
        Literal["dmy", "mdy", "ymd"] | None, Option(help="How to read a date such as 01/02/03.")
    ],
    "encoding": Annotated[str | None, Option(metavar="NAME", help="The text encoding, such as cp1251.")],
    "exclude": Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A column to leave out. May be repeated.")
    ],
    "category": Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="A column of categories, though it holds numbers. May be repeated."),
    ],
    "counter": Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN|none",
            help="A running count, whose rate is watched. May be repeated. [default: found]",
        ),
    ],
    "sheet": Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")],
}


_SHOW = Option(help="What to print. [default: incidents for a table on a terminal, and otherwise alarms]")
_SHOW_MODELS = Annotated[
    Literal["alarms", "changes", "incidents", "models", "windows"] | None,
    Option(help="What to print. [default: models for a table on a terminal, and otherwise alarms]"),
]
_ALARMING: dict[str, Any] = {
    "false_alarms": Annotated[
        str | None,
        Option(
            metavar="RATE", help="False alarms for the whole fleet, such as 1/week, in place of --run-length."
        ),
    ],
    "min_change": Annotated[
        str | None,
        Option(metavar="SHARE", help="Ignore changes below this share of the usual level, such as 10%."),
    ],
    "cycles": Annotated[
        str | None,
        Option(
            metavar="auto|none|1d,1w",
            help="Cycles to take out, where the reference shows them. [default: auto]",
        ),
    ],
    "timezone": Annotated[
        str | None, Option(metavar="NAME", help="Whose wall clock the cycles follow, such as Europe/Paris.")
    ],
    "show": Annotated[Literal["alarms", "changes", "incidents"] | None, _SHOW],
    "alertmanager": Annotated[
        list[str] | None,
        Option(metavar="URL", help="Send an alert for each incident. Repeat it for a cluster."),
    ],
    "alert_label": Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="A label for the alerts, to route them. May be repeated."),
    ],
    "link": Annotated[
        str | None,
        Option(metavar="URL", help="Where the page is served. Each alert links to its incident there."),
    ],
    "resolve_after": Annotated[
        str | None,
        Option(
            metavar="DURATION",
            help="An alert resolves when its incident has passed, or after this. [default: 6h]",
        ),
    ],
}
_QUERYING: dict[str, Any] = {
    "prometheus": Annotated[str | None, Option(metavar="URL", help="Read from this Prometheus.")],
    "query": Annotated[str | None, Option(metavar="PROMQL", help="The series to read.")],
    "since": Annotated[
        str | None, Option(metavar="DURATION|DATE", help="How far back to begin. [default: 2w]")
    ],
    "step": Annotated[
        str | None, Option(metavar="DURATION", help="The time between observations. [default: 1m]")
    ],
    "lag": Annotated[
        str | None,
        Option(
            metavar="DURATION", help="How far to stay behind, so that samples have arrived. [default: 30s]"
        ),
    ],
    "http_header": Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE",
            help="A header for Prometheus. 'NAME=$VARIABLE' reads the environment. May be repeated.",
        ),
    ],
}


class Alarming(NamedTuple):
    """What to alarm on and what to print, as typed."""

    false_alarms: str | None = None
    min_change: str | None = None
    cycles: str | None = None
    timezone: str | None = None
    show: str | None = None
    alertmanager: list[str] | None = None
    alert_label: list[str] | None = None
    resolve_after: str | None = None
    link: str | None = None


class Querying(NamedTuple):
    """What to read from Prometheus, as typed."""

    prometheus: str | None = None
    query: str | None = None
    since: str | None = None
    step: str | None = None
    lag: str | None = None
    http_header: list[str] | None = None


def option_group(argument: str, options: dict[str, Any], build: Callable[..., Any]) -> Callable[..., Any]:
    """A decorator that gives a command `options`, which it receives together as `argument`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command)
        def with_options(**arguments: Any) -> None:
            built = build(**{name: arguments.pop(name) for name in options})
            command(**arguments, **{argument: built})

        own = [p for p in inspect.signature(command).parameters.values() if p.name != argument]
        more = [
            inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=a)
            for n, a in options.items()
        ]
        with_options.__signature__ = inspect.Signature(own + more)  # type: ignore[attr-defined]
        with_options.__annotations__ = {p.name: p.annotation for p in own + more}
        return with_options

    return decorate


def _reading(**given: Any) -> Options:
    given |= {
        name: tuple(given[name] or ()) for name in ("stream", "value", "exclude", "category", "counter")
    }
    given["delimiter"] = {"tab": "\t", "\\t": "\t"}.get(given["delimiter"], given["delimiter"])
    if given["delimiter"] is not None and len(given["delimiter"]) != 1:
        raise typer.BadParameter("it must be one character, or tab", param_hint="--delimiter")
    return Options(**given)


reads_tables = option_group("reading", _READING, _reading)
reads_prometheus = option_group("querying", _QUERYING, Querying)
raises_alarms = option_group("alarming", _ALARMING, Alarming)
raises_alarms_for_models = option_group("alarming", _ALARMING | {"show": _SHOW_MODELS}, Alarming)


def share(flag: str, text: str) -> float:
    """0.1 for "10%" or "0.1"."""
    try:
        number = float(text.strip().removesuffix("%"))
    except ValueError:
        number = math.nan
    if not 0 <= number < (math.inf if "%" in text else 1):
        raise ValueError(f"{flag} {text} is not allowed: write a share like 10% or 0.1")
    return number / 100 if "%" in text else number


BlockLength = Annotated[
    str | None,
    Option(metavar="auto|ROWS", help="Permute blocks of rows, where rows depend on their neighbours."),
]


def block_length_of(text: str | None) -> int | str | None:
    if text is not None and text != "auto" and not text.isdecimal():
        raise ValueError(f"--block-length {text} is not allowed: give auto, or a number of rows")
    return int(text) if text and text.isdecimal() else text
