import pytest

from jaxdrift.tables.live import LiveReader
from jaxdrift.tables.options import Options
from jaxdrift.tables.roles.known import Known
from jaxdrift.tables.streams import as_update


def read(lines, together, **options):
    """The rows that a monitor would get, the lines rejected, and the notes."""
    rejected, pieces = {}, [f"{line}\n".encode() for line in lines]
    reader = LiveReader(Options(**options), Known(), rejected.__setitem__)
    tables = [*map(reader.read, [b"".join(pieces)] if together else pieces), reader.read(b"", True)]
    frames = [as_update(table, options.get("use") == "features")["frame"] for table in tables if table]
    return [row for frame in frames for row in frame.rows()], list(rejected), " ".join(reader.notes)


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize(
    ("lines", "use", "rows"),
    [
        (["1,2", "3,"], "streams", [(1, 2), (3, None)]),
        (['{"a": 1}', '{"b": true}', "[1]"], "streams", [("a", 1), ("b", 1)]),
        (["t;v", "1.250;1", "0.5;oops, bad", "1.250;2"], "streams", [(1.25, 1), (1.25, 2)]),
        (["a,b", "{broken", "1,2"], "streams", [(1, 2)]),
        (["a,b", "1,2", '3,"4', "5,6"], "streams", [(1, 2), (5, 6)]),
        (["starting, please wait", '{"a": 1}'], "streams", [("a", 1)]),
        (["starting up", "a,b", "1,2"], "streams", [(1, 2)]),
        (
            ["{}", '{"msg": "up"}', '{"stream": "a", "v": 1}', '{"stream": "\\ud83d", "v": 2}'],
            "streams",
            [("a", 1)],
        ),
        (["step;model;loss", "1;m;0,5", "2;;1"], "streams", [(1, "m", 0.5)]),
        (["a,b,stream", "1,2,s", "x,2,s", "3,4,t"], "features", [("s", 1, 2), ("t", 3, 4)]),
        (["stream,v", '"a', 'b",1'], "streams", [("a\nb", 1)]),
    ],
)
def test_lines_read_alike_together_and_one_by_one(lines, use, rows, together):
    assert read(lines, together, use=use)[0] == rows


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize(
    "title",
    [["Report,,", ",,"], ["# a, b, c, d", "# e"], ["sep=,", "Report"], ["Keys,,Values"], ["One", "Two"]],
)
def test_a_title_above_the_header_is_noted_and_skipped(title, together):
    rows, _, notes = read([*title, "step,host,v", "1,a,NA", "2,a,5"], together, stream=("host",))
    assert rows == [(1, "a", None), (2, "a", 5)] and "title" in notes


def test_a_missing_named_column_stops_it():
    with pytest.raises(ValueError, match="host"):
        LiveReader(Options(stream=("host",)), Known(), print).read(b"a,b\n1,2\n")


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize(
    "times",
    [
        ["2024-01-01 00:00", "01/02/2024", "2024-01-01 00:00Z", "2024-01-02 00:00"],
        ["13/01/2024", "31/02/2024", "01/13/2024", "01/02/2024"],
        ["1700000000", "17000", "1700000000000", "1700000001"],
    ],
)
def test_a_time_unlike_the_first_is_one_bad_line(times, together):
    assert read(["time,v", *(f"{time},1" for time in times)], together)[1] == [3, 4]


def test_roles_in_doubt_wait_for_more_rows():
    lines = ["step,requests_total,v", *(f"{step},{step**2},{step % 3}" for step in range(40))]
    assert read(lines, False) == read(lines, True) and "as a rate: 'requests_total'" in read(lines, False)[2]
