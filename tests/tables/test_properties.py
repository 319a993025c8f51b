"""Random tables in random dialects read back equal, and damaged ones give a result or a clear refusal."""

import contextlib
import csv
import datetime
import gzip
import io
import itertools
import json
import random
import time
import tracemalloc

import polars as pl
import pytest

from jaxdrift.tables.formats import text
from jaxdrift.tables.frame_reader import Choice, FrameReader
from jaxdrift.tables.live import LiveReader
from jaxdrift.tables.options import Options
from jaxdrift.tables.reader import Source
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.streams import as_update
from tests.cli.test_exports import EXPORTS

NAMES = ["load", "größe", "a b", 'say "x"', "p;q", "u,v", "模型", "=1+1", "two\nlines"]
DATES = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%SZ",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%Y%m%d%H%M",
    "%d %b %Y %H:%M",
    "%s",
]


def written(seed):
    """A file's bytes, and each stream's (microseconds, value) rows."""
    r = random.Random(seed)
    keys, columns = r.sample(NAMES, r.choice([0, 2, 3])), r.sample(NAMES, r.randint(1, 3))
    as_json, delimiter, dates = r.random() < 0.25, r.choice(",;\t|"), r.choice(DATES)
    mark, missing, unit = (
        r.choice(".,") if delimiter == ";" and not as_json else ".",
        r.choice(["", "NA", "null"]),
        r.choice(["", " ms"]),
    )
    header, rows, expected = ["time", *["host"] * bool(keys), *columns], [], {}
    for step, key in itertools.product(range(r.randint(25, 60)), keys or [None]):
        when = datetime.datetime(2024, 5, 13, tzinfo=datetime.UTC) + datetime.timedelta(minutes=95 * step)
        values = [None if step and r.random() < 0.1 else round(r.uniform(-99, 99), 2) for _ in columns]
        cells = [missing if value is None else f"{value:.2f}{unit}".replace(".", mark) for value in values]
        rows.append(
            [int(when.timestamp()) if dates == "%s" else f"{when:{dates}}", *[key] * bool(keys), *cells]
        )
        for column, value in zip(columns, values, strict=True):
            name = column if key is None else key if len(columns) == 1 else f"{key}/{column}"
            expected.setdefault(name, []).append((when.timestamp() * 1e6, value))
    order, out = r.sample(range(len(header)), len(header)), io.StringIO()
    if as_json:
        out.writelines(json.dumps({header[i]: row[i] for i in order}) + "\n" for row in rows)
    else:
        out.write(r.choice(["", "# exported\n", "\n"]))
        ending, quoting = r.choice(["\n", "\r\n"]), r.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        csv.writer(out, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerows(
            [row[i] for i in order] for row in [header, *rows]
        )
    return out.getvalue().encode(r.choice(["utf-8", "utf-8-sig", "utf-16"])), expected


def streams_of(tables):
    found = {}
    for table in tables:
        given = as_update(table, False)
        for block in FrameReader(False).read(given.pop("frame"), Choice(**given)).blocks:
            for lane, name in enumerate(block.names):
                times = block.times[: block.lengths[lane], min(lane, block.times.shape[1] - 1)]
                values = [
                    None if value != value else value for value in block.values[: len(times), lane].tolist()
                ]
                found.setdefault(name, []).extend(zip(times.tolist(), values, strict=True))
    return found


def live(content, cuts, reject):
    reader = LiveReader(Options(), Known(), reject)
    pieces = [content[first:last] for first, last in itertools.pairwise([0, *cuts, None])]
    return [table for table in (*map(reader.read, pieces), reader.read(b"", True)) if table]


@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 120), marks=pytest.mark.slow)], ids=str)
def test_a_random_table_reads_back_from_a_file_and_live(seeds, tmp_path, monkeypatch):
    for seed in seeds:
        (content, expected), r = written(seed), random.Random(seed)
        monkeypatch.setattr(text, "PIECE_BYTES", r.choice([2**24, 2000]))
        (tmp_path / "t").write_bytes(gzip.compress(content) if seed % 5 == 0 else content)
        assert streams_of(Source(tmp_path / "t", Options()).pieces()) == expected, seed
        monkeypatch.undo()
        assert (
            streams_of(
                live(
                    content, sorted(r.sample(range(len(content)), 5)), lambda *fault: pytest.fail(str(fault))
                )
            )
            == expected
        ), seed


def damaged(seed):
    r = random.Random(seed)
    content = bytearray(
        written(seed)[0]
        if seed % 2
        else r.choice(list(EXPORTS.values()))[0].encode()[: r.choice([1500, 10**6])]
    )
    for _ in range(r.randint(1, 6)):
        at = r.randrange(min(len(content), r.choice([40, 400, 10**6])) or 1)
        junk = [
            b'"',
            b"\n",
            b",",
            b"\r",
            b"{",
            b"[" * 5000,
            b"\xff",
            b"\0",
            b"1e999",
            b"-",
            b"9" * 400,
            b"#",
            b"",
            b"null",
            b" ",
        ]
        content[at : at + r.choice([0, 1, 30])] = r.choice(junk)
    return bytes(content)


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [range(40), range(40, 120)], ids=str)
def test_damage_gives_a_result_or_a_refusal_within_bounds(seeds, tmp_path):
    outcomes = set()
    for seed in seeds:
        content = damaged(seed)
        (tmp_path / "t").write_bytes(content)
        began = time.process_time()
        tracemalloc.start()
        try:
            for table in Source(tmp_path / "t", Options()).pieces():
                outcomes.add(type(as_update(table, False)))
        except ValueError as error:
            outcomes.add(ValueError)
            assert str(error).startswith(str(tmp_path)) and "\n" not in str(error), seed
            assert not isinstance(error.__context__, pl.exceptions.PolarsError), seed
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        with contextlib.suppress(ValueError):
            live(content, [len(content) // 3], lambda *fault: None)
        assert peak < 2**27 and time.process_time() - began < 30, seed
    assert outcomes == {dict, ValueError}
