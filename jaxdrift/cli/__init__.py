"""The `jaxdrift` command."""

import codecs
import io
import os
import sys
import traceback
from typing import Annotated

import jax
import typer

import jaxdrift
from jaxdrift.cli.compare import compare
from jaxdrift.cli.demo import demo
from jaxdrift.cli.explain import explain
from jaxdrift.cli.locate import locate
from jaxdrift.cli.models import models
from jaxdrift.cli.output import notify
from jaxdrift.cli.scan import scan
from jaxdrift.cli.watch import watch

_USERS_FAULTS = ValueError, FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (demo, scan, watch, compare, locate, models, explain):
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

    Exit status: 0 done, 1 drift found under --fail-on-drift, 2 bad input or usage, 3 any other failure.
    """


def main(arguments: list[str] | None = None) -> None:
    # The engine's own threads use the cores, so handing each call to yet another thread only costs time.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # ASCII only means that no locale is set
            ascii_only = codecs.lookup(stream.encoding).name == "ascii"
            stream.reconfigure(encoding="utf-8" if ascii_only else None, errors="backslashreplace")
    try:
        app(arguments, prog_name="jaxdrift")
    except SystemExit as stopped:
        if stopped.code == 1 and not isinstance(stopped.__context__, typer.Exit):  # typer's own, for an abort
            notify("the command was aborted", "error")
            raise SystemExit(3) from None
        raise
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again on exit
        raise SystemExit(141) from None
    except (ValueError, OSError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename
        notify(f"{error.filename}: {error.strerror}" if named else str(error) or "out of memory", "error")  # type: ignore[union-attr]
        raise SystemExit(2 if isinstance(error, _USERS_FAULTS) else 3) from None
    except BaseException:  # a panic in polars is no Exception
        traceback.print_exc()
        notify("jaxdrift failed unexpectedly; the lines above say where", "error")
        raise SystemExit(3) from None
