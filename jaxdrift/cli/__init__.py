"""The `jaxdrift` command.

A command's file declares its flags, and imports what does the work only once it runs. So help and usage errors need
not wait for JAX.
"""

import atexit
import codecs
import functools
import gc
import io
import os
import sys
import traceback
from collections.abc import Callable
from typing import Annotated, Any, NoReturn

import typer

import jaxdrift
from jaxdrift.cli.compare import compare
from jaxdrift.cli.demo import demo
from jaxdrift.cli.explain import explain
from jaxdrift.cli.locate import locate
from jaxdrift.cli.models import models
from jaxdrift.cli.process import reuse_memory
from jaxdrift.cli.scan import scan
from jaxdrift.cli.serve import serve
from jaxdrift.cli.watch import watch

_USERS_FAULTS = ValueError, FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError


def _with_jax(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        import jax

        # The engine's own threads use the cores, so handing each call to yet another thread only costs time.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        command(**arguments)

    return run


def _fail(message: str, status: int) -> NoReturn:
    from jaxdrift.cli.output import notify

    notify(message, "error")
    raise SystemExit(status) from None


app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (demo, scan, watch, compare, locate, models, explain, serve):
    app.command()(_with_jax(command))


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
    if arguments is None:  # the process is the command's own
        reuse_memory()
        atexit.register(gc.freeze)  # a last collection would only delay the exit
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # ASCII only means that no locale is set
            ascii_only = codecs.lookup(stream.encoding).name == "ascii"
            stream.reconfigure(encoding="utf-8" if ascii_only else None, errors="backslashreplace")
    try:
        app(arguments, prog_name="jaxdrift")
    except SystemExit as stopped:
        if stopped.code == 1 and not isinstance(stopped.__context__, typer.Exit):  # typer's own, for an abort
            _fail("the command was aborted", 3)
        raise
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again on exit
        raise SystemExit(141) from None
    except (ValueError, OSError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}" if named else str(error)  # type: ignore[union-attr]
        _fail(message or "out of memory", 2 if isinstance(error, _USERS_FAULTS) else 3)
    except BaseException:  # a panic in polars is no Exception
        traceback.print_exc()
        _fail("jaxdrift failed unexpectedly; the lines above say where", 3)
