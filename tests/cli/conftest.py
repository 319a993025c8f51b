import io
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


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        with pytest.raises(SystemExit) as stopped:
            main([*line.split(), *map(str, more)])
        return Outcome(stopped.value.code or 0, *capsys.readouterr())

    return run
