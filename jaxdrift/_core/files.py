"""Writing a file so that a crash leaves the old content or the new."""

import contextlib
import glob
import os
import shutil
from pathlib import Path


def write_atomically(path: Path, content: bytes) -> None:
    """Write a temporary file beside `path`, sync it, and rename it over `path`."""
    path = path.resolve()
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with open(partial, "wb") as file:
            if path.exists():
                shutil.copymode(path, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def remove_leftovers(path: Path) -> None:
    """Remove the temporary files of writes to `path` that were killed. Only one process may be writing it."""
    for other in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        if other.name.removeprefix(f".{path.name}.").removesuffix(".partial").isdecimal():
            other.unlink()
