"""Settings for the whole process, which a command may choose and a library may not."""

import contextlib
import ctypes
import os
import sys

# The parameters of glibc's mallopt.
TRIM_THRESHOLD, MMAP_THRESHOLD, ARENA_MAX = -1, -3, -8
LARGEST_REUSED = 2**25  # bytes, which is the most that glibc allows
MOST_IDLE = 2**29  # bytes that are kept for the next array


def reuse_memory() -> None:
    """Keep freed memory for a while. Fresh pages can take a quarter of a run, above all in a virtual machine.

    It must be called before Polars is imported.
    """
    os.environ.setdefault("_RJEM_MALLOC_CONF", "dirty_decay_ms:5000")
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # a C library with no such call
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(MMAP_THRESHOLD, LARGEST_REUSED)
            mallopt(TRIM_THRESHOLD, MOST_IDLE)
            mallopt(ARENA_MAX, 1)
