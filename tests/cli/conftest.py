import contextlib
import io
import json
import signal
import sys
from typing import NamedTuple

import polars as pl
import pytest

from jaxdrift.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return pl.read_csv(
            io.StringIO(self.out), schema_overrides={"stream": pl.String} if "stream," in self.out else None
        )

    @property
    def alarms(self):
        assert self.status == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder. It may end in "< FILE"."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        line, _, source = line.partition(" < ")
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        with contextlib.ExitStack() as stack:
            if source:
                monkeypatch.setattr(sys, "stdin", stack.enter_context(open(source, "rb")))
            for number, handler in handlers.items():
                stack.callback(signal.signal, number, handler)
            return finished(line, more)

    def finished(line, more):
        with pytest.raises(SystemExit) as stopped:
            main([*line.split(), *map(str, more)])
        return Outcome(stopped.value.code or 0, *capsys.readouterr())

    return run
