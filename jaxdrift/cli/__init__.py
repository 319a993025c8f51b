"""The `jaxdrift` command."""

import os
import sys
from typing import Annotated

import jax
import typer

import jaxdrift
from jaxdrift.cli.compare import compare
from jaxdrift.cli.demo import demo
from jaxdrift.cli.locate import locate
from jaxdrift.cli.output import notify
from jaxdrift.cli.scan import scan
from jaxdrift.cli.watch import watch

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (demo, scan, watch, compare, locate):
    app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        print(f"jaxdrift {jaxdrift.__version__}")
        raise typer.Exit


@app.callback()
def _jaxdrift(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Find drift in streams and tables.

    Exit status: 0 done, 1 drift found under --fail-on-drift, 2 bad input or usage.
    """


def main(arguments: list[str] | None = None) -> None:
    # The engine's own threads use the cores, so handing each call to yet another thread only costs time.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    try:
        app(arguments, prog_name="jaxdrift")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again on exit
        raise SystemExit(141) from None
    except (ValueError, OSError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename
        notify(f"{error.filename}: {error.strerror}" if named else str(error) or "out of memory", "error")  # type: ignore[union-attr]
        raise SystemExit(2) from None
