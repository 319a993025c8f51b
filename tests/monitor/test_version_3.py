"""The files of format 3 are never regenerated. stored.json is what their release made of them."""

import json
from pathlib import Path

import pytest

from tests.monitor.stored_3 import contents_of, later_of, metric_cases, model_cases

FOLDER = Path(__file__).parent / "version-3"
STORED = json.loads((FOLDER / "stored.json").read_text())
LATER = json.loads((FOLDER / "later.json").read_text())


@pytest.fixture(scope="module")
def cases():
    return model_cases() | metric_cases()


@pytest.mark.parametrize("name", STORED)
def test_a_file_opens_whole_and_carries_on(name, cases, tmp_path):
    new, rows, taken = cases[name]
    type(new).load(FOLDER / f"{name}.state").save(tmp_path / "state")
    monitor = type(new).load(tmp_path / "state")
    assert contents_of(monitor) == STORED[name]
    assert later_of(monitor, rows, taken) == LATER[name]
