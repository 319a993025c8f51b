"""The flags by which the owner of some streams says what is worth an alarm."""

from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from typer import Option

from jaxdrift.cli.options import option_group

Sudden = Annotated[
    bool | None,
    Option(
        "--sudden/--no-sudden",
        help="Also alarm at once on a change far beyond the reference. [default: on, with the default detector]",
        show_default=False,
    ),
]
Ignore = Annotated[
    list[str] | None,
    Option(
        metavar="DATE|START/END|FILE",
        help="Rows that neither teach nor alarm, or a file with one such period on each line. May be repeated.",
    ),
]
_FLAGS: dict[str, Any] = {
    "sudden": Sudden,
    "direction": Annotated[
        list[str] | None,
        Option(
            metavar="[PATTERN=]up|down|both",
            help="Alarm one way only, in all streams or in those like '*errors*'. May be repeated.",
        ),
    ],
    "trend": Annotated[
        Literal["auto", "none"] | None,
        Option(help="Allow for steady growth, where the reference shows it. [default: auto]"),
    ],
    "ignore": Ignore,
    "absent": Annotated[
        Literal["ignore", "alarm"] | None,
        Option(help="What to do about a stream that falls silent. [default: ignore]"),
    ],
}


class Watching(NamedTuple):
    """As typed."""

    sudden: bool | None = None
    direction: list[str] | None = None
    trend: str | None = None
    ignore: list[str] | None = None
    absent: str | None = None

    def arguments(self) -> dict[str, Any]:
        """Those of `Monitor` that were given, and that a checkpoint fixes."""
        given = {"sudden": self.sudden, "direction": self._ways(), "trend": self.trend, "absent": self.absent}
        return {name: value for name, value in given.items() if value is not None}

    def _ways(self) -> str | dict[str, str] | None:
        parts = [text.rpartition("=") for text in self.direction or ()]
        ways = {pattern: way for pattern, _, way in parts if pattern}
        general = {way for pattern, _, way in parts if not pattern}
        if len(general) > 1:
            raise ValueError("--direction is given twice with no pattern; for both ways, leave it out")
        if not ways:
            return next(iter(general), None)
        return ways | {"*": general.pop()} if general else ways

    def periods(self) -> list[str]:
        return [period for text in self.ignore or () for period in _periods_in(text)]


def _periods_in(text: str) -> list[str]:
    """`text` itself, or else the lines of the file that it names. There, # begins a comment."""
    from jaxdrift.baseline.ignored import periods_of

    try:
        return periods_of(text)
    except ValueError as error:
        if not Path(text).is_file():
            raise ValueError(f"--{error}, or a file of them") from None
    try:
        lines = [line.partition("#")[0].strip() for line in Path(text).read_text("utf-8-sig").splitlines()]
        return periods_of([line for line in lines if line])
    except UnicodeDecodeError:
        raise ValueError(f"--ignore {text}: it is not text in UTF-8") from None
    except ValueError as error:
        raise ValueError(f"{text}: --{error}") from None


watches_streams = option_group("watching", _FLAGS, Watching)
