import datetime
import gzip
import io

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from jaxdrift.tables import reader
from jaxdrift.tables.formats import decoding
from jaxdrift.tables.options import Options

CLEAN = "time,café,ok\n2024-01-13 00:00:00,1234.5,1\n2024-01-13 15:30:00,,0\n2024-02-01 00:00:00,-0.25,1\n"
TIMES = ["2024-01-13 00:00:00", "2024-01-13 15:30:00", "2024-02-01 00:00:00"]
EXPECTED = pl.DataFrame(
    {
        "time": list(map(datetime.datetime.fromisoformat, TIMES)),
        "café": [1234.5, None, -0.25],
        "ok": [1.0, 0.0, 1.0],
    }
)


def timed(*times):
    text = CLEAN
    for old, new in zip(TIMES, times, strict=True):
        text = text.replace(old, f'"{new}"')
    return text


def as_parquet():
    content = io.BytesIO()
    EXPECTED.cast({"ok": pl.Boolean}).write_parquet(content)
    return content.getvalue()


@pytest.fixture
def read(tmp_path):
    def reading(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        reading.source = reader.Source(tmp_path / "table", Options(**options))
        return reading.source.whole()

    return reading


FORMS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode()),
    "parquet": as_parquet(),
    "json": EXPECTED.cast({"ok": pl.Boolean}).write_ndjson(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "narrow spaces": CLEAN.replace("1234.5", "1\u202f234.5").replace("-0.25", "\u22120.25"),
    "full width": CLEAN.replace("-0.25", "\uff0d\uff10\uff0e\uff12\uff15"),
    "percent": CLEAN.replace("-0.25", "-25%"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "title": "Export of the fleet,,\n# by cron\n\n" + CLEAN,
    "fenced": f"```csv\n{CLEAN}```\n",
    "spaces": CLEAN.replace(",", " , "),
    "index": "".join(f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "words": CLEAN.replace(",,0", ",N/A,FALSE").replace(",1\n", ",yes\n"),
    "day first": timed("13/01/2024", "13/01/2024 15:30", "01/02/2024"),
    "month first": timed("1/13/24 12:00 AM", "1/13/24 3:30 PM", "2/1/24 12:00 AM"),
    "dots": timed("13.01.2024", "13.01.2024 15:30", "1.2.2024"),
    "month names": timed("13 Jan 2024", "January 13, 2024 15:30", "Thu, 01 Feb 2024 00:00:00"),
    "zones": timed("2024-01-13T00:00:00Z", "2024-01-13T21:00:00.000+05:30", "2024-01-31 19:00 -0500"),
    "seconds": timed(1705104000, 1705159800, 1706745600),
    "milliseconds": timed(1705104000000, 1705159800000, 1706745600000),
    "date and time": CLEAN.replace("time", "date,time").replace(" ", ","),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(form, read):
    table = read(FORMS[form])
    assert (table.time, table.numbers) == ("time", ["café", "ok"])
    assert_frame_equal(table.frame.with_columns(pl.col("time").dt.replace_time_zone(None)), EXPECTED)


@pytest.mark.parametrize("form", ["cp1252", "blank rows", "title", "index", "date and time"])
def test_what_is_guessed_or_left_out_is_noted(form, read):
    assert read(FORMS[form]) and read.source.notes
    assert read(CLEAN) and not read.source.notes


@pytest.mark.parametrize(
    ("content", "options", "columns"),
    [
        ("1,2.5\n3,4\n", {}, {"0": [1, 3], "1": [2.5, 4]}),
        ("NA,2.5\n3,4\n", {}, {"0": [None, 3], "1": [2.5, 4]}),
        ("0,1\n0.5,1.5\n", {}, {"0": [0.5], "1": [1.5]}),
        ("0,1\n1,1\n", {}, {"0": [0, 1], "1": [1, 1]}),
        ('x\n1\n""\n\n2\n', {}, {"x": [1, None, 2]}),
        ("a,b\n1,\n,\n2,3\n", {}, {"a": [1, None, 2], "b": [None, None, 3]}),
        ("y\n1\n0\n", {}, {"y": [1, 0]}),
        ("a;b\n1.234;2\n", {"decimal": ","}, {"a": [1234], "b": [2]}),
        ("x\n1,5\n2,5\n", {"delimiter": ";"}, {"x": [1.5, 2.5]}),
        ("stream,v\n007,1\nNA,2\n", {}, {"stream": ["007", "NA"], "v": [1, 2]}),
        ("date,v\n0.5,1\n0.2,2\n", {}, {"date": [0.5, 0.2], "v": [1, 2]}),
        ("x\n1\n2\n3", {"growing": True}, {"x": [1, 2]}),
        ('{"a": {"b": 1}}\n{"c": [2]}\n', {"use": "table"}, {"a.b": [1, None], "c.0": [None, 2]}),
        ("^a.*$,*\n1,2\n", {}, {"^a.*$": [1], "*": [2]}),
    ],
)
def test_small_cases(content, options, columns, read):
    assert read(content, **options).frame.to_dict(as_series=False) == columns


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (timed("01/02/2024", "02/02/2024", "03/02/2024"), "line 2, column 'time': .*--date-order"),
        (timed("2024-01-13 00:00Z", *TIMES[1:]), "line 3, .* no time zone"),
        (timed("2024-02-30", *TIMES[1:]), "line 2, .*'2024-02-30' is not a date"),
        ("a;b\n1.234;2\n", "line 2, .*--decimal"),
        ("x\n1,5\n2,5\n", "--delimiter"),
        ("a,b\n1,2\n\n3,4x\n5,6\n", "line 4, column 'b': '4x'"),
        ("a,b\n1,2\n3\n4,5,6\n7,8\n", "line 3 has 1 cell"),
        ("a,a\n1,2\n", "two columns are named 'a'"),
        ("time,x\n1,2\n,3\n", "line 3, column 'time': it is empty"),
        ('{"a": 1}\n{"a": \n', "line 2: it is not JSON"),
        ("", "it is empty"),
        ("time,v\n,\n,\n", "it has no rows"),
        ('a,b\n1,x\n2,"y\n3,z\n', "line 3 opens a quote"),
        (b"PK\x03\x04", "spreadsheet"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "gzip"),
        (as_parquet()[:-9], "table: "),
    ],
)
def test_what_cannot_be_read_is_placed_and_explained(content, words, read):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_npy_and_its_pickles(read):
    content = io.BytesIO()
    np.save(content, np.arange(6).reshape(3, 2))
    assert (
        read(content.getvalue()).frame.rows()
        == read(gzip.compress(content.getvalue())).frame.rows()
        == [(0, 1), (2, 3), (4, 5)]
    )
    content = io.BytesIO()
    np.save(content, np.array([{}]))
    with pytest.raises(ValueError, match="Python objects"):
        read(content.getvalue())


def test_a_line_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(decoding, "LONGEST_LINE", 1000)
    with pytest.raises(ValueError, match="limit"):
        read(gzip.compress(b"1," * 1000))
