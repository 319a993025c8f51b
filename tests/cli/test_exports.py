"""Files as real tools write them. Each has one plain step, whose alarms alone must come out, with no option."""

import datetime
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import xlsxwriter

ROWS, STEP = 600, 400
RANDOM = np.random.default_rng(0)
VALUES = (RANDOM.uniform(90, 110, ROWS) + 100 * (np.arange(ROWS) >= STEP)).round(2).tolist()
STEADY = RANDOM.uniform(5000, 6000, ROWS).round(1).tolist()
TIMES = [datetime.datetime(2024, 5, 1) + datetime.timedelta(hours=row) for row in range(ROWS)]
SECONDS = [int(time.replace(tzinfo=datetime.UTC).timestamp()) for time in TIMES]
ROW = range(ROWS)
USERS = [f"u{user}" for user in np.random.default_rng(0).integers(80, size=ROWS)]


def table(**columns):
    return pl.DataFrame(columns, strict=False).write_csv()


def stamped(pattern):
    return [f"{time:{pattern}}" for time in TIMES]


def long(**columns):
    """Two metrics, of which latency steps."""
    values = [value for pair in zip(VALUES, STEADY, strict=True) for value in pair]
    return table(
        time=np.repeat(stamped("%F %T"), 2),
        **{n: (pair * ROWS)[: 2 * ROWS] for n, pair in columns.items()},
        value=values,
    )


def counted(rates, restart):
    """Per hour, with a return to 0."""
    totals = np.cumsum(np.array(rates) * 3600).astype(int)
    return totals - np.where(np.arange(ROWS) >= restart, totals[restart], 0)


def influx():
    text, span = "", "2024-05-01T00:00:00Z,2024-06-01T00:00:00Z"
    for number, (field, values, tags) in enumerate(
        (("latency", VALUES, ["a"]), ("free", STEADY, ["a", "sda"]))
    ):
        text += f"#group,false,false,true,true,false,false,true,true{',true' * len(tags)}\r\n"
        text += (
            f"#datatype,string,long{',dateTime:RFC3339' * 3},double,string,string{',string' * len(tags)}\r\n"
        )
        text += f"#default,_result,,,,,,,{',' * len(tags)}\r\n"
        text += f",result,table,_start,_stop,_time,_value,_field,_measurement,host{',disk' * number}\r\n"
        for time, value in zip(stamped("%FT%TZ"), values, strict=True):
            text += f",,{number},{span},{time},{value},{field},web,{','.join(tags)}\r\n"
        text += "\r\n"
    return text


def prometheus():
    series = {"latency": VALUES, "requests_total": counted(STEADY, 300)}
    result = [
        {
            "metric": {"job": "web", "__name__": name},
            "values": [[t, str(v)] for t, v in zip(SECONDS, values, strict=True)],
        }
        for name, values in series.items()
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def cloudwatch():
    results = [
        {
            "Id": f"m{len(label)}",
            "Label": label,
            "Timestamps": stamped("%FT%T+00:00")[::-1],
            "Values": values[::-1],
            "StatusCode": "Complete",
        }
        for label, values in (("latency", VALUES), ("free", STEADY))
    ]
    return json.dumps({"MetricDataResults": results, "Messages": []}, indent=4)


def apart(**columns):
    """As `long`, with the second metric read a moment after the first, and a second value."""
    times = [f"{time}.00{number}" for time in stamped("%F %T") for number in (0, 3)]
    frame = pl.read_csv(long(**columns).encode()).rename({"value": "power"})
    return frame.with_columns(time=pl.Series(times), fan=np.repeat(STEADY, 2)).write_csv()


def k6():
    lines = [
        {"type": "Metric", "data": {"name": name, "submetrics": None}, "metric": name}
        for name in ("latency", "vus")
    ]
    lines += [
        {"metric": name, "type": "Point", "data": {"time": time, "value": value}}
        for time, *values in zip(stamped("%FT%TZ"), VALUES, STEADY, strict=True)
        for name, value in zip(("latency", "vus"), values, strict=True)
    ]
    return "".join(json.dumps(line) + "\n" for line in lines)


def with_cells(values, **cells):
    return [cells.get(f"at{row}", value) for row, value in enumerate(values)]


EXPORTS = {
    "dates as digits to the hour": (table(date=stamped("%Y%m%d%H"), latency=VALUES), "latency"),
    "dates as digits to the second": (table(when=stamped("%Y%m%d%H%M%S"), latency=VALUES), "latency"),
    "dates to the hour": (table(time=stamped("%F %H"), latency=VALUES), "latency"),
    "tensorboard": (table(**{"Wall time": np.add(SECONDS, 0.25), "Step": ROW, "Value": VALUES}), "Value"),
    "wandb": (
        table(
            _step=ROW,
            _runtime=np.cumsum(STEADY),
            _timestamp=SECONDS,
            epoch=np.arange(ROWS) // 50,
            loss=VALUES,
        ),
        "loss",
    ),
    "a second date": (table(index=ROW, time=TIMES, loaded=stamped("%F"), latency=VALUES), "latency"),
    "an id that rises": (
        table(time=TIMES, order_id=np.cumsum(RANDOM.integers(1, 9, ROWS)), latency=VALUES),
        "latency",
    ),
    "a key that is not the first": (
        long(host=["a", "a"], unit=["ms", "MB"], sensor=["latency", "free"]),
        "latency",
    ),
    "a key with no telling name": (
        long(site=["x", "x"], level=["a", "a", "b", "b"], what=["latency", "free"]),
        "latency",
    ),
    "a key of numbers": (long(gpu=[0, 1]), "0"),
    "durations": (
        table(time=TIMES, latency=[f"{v * 7:.0f} ms" if v < 150 else f"{v * 0.007:.3f} s" for v in VALUES]),
        "latency",
    ),
    "sizes": (
        table(
            time=TIMES, memory=[f"{v * 6:.0f} MiB" if v < 150 else f"{v * 6 / 1024:.2f}GiB" for v in VALUES]
        ),
        "memory",
    ),
    "another unit": (table(time=TIMES, heat=[f"{v}°C" for v in VALUES]), "heat"),
    "a counter beside it": (
        table(time=TIMES, requests_total=counted(STEADY, 300), latency=VALUES),
        "latency",
    ),
    "a counter's own rate": (table(time=TIMES, served=counted(VALUES, 300)), "served"),
    "spreadsheet errors": (
        table(time=TIMES, latency=with_cells(list(map(str, VALUES)), at7="#DIV/0!", at300="#VALUE!")),
        "latency",
    ),
    "totals": (table(time=TIMES, latency=VALUES) + f"Total,{sum(VALUES)}\n", "latency"),
    "totals with no label": (table(time=TIMES, latency=VALUES) + f",{sum(VALUES):.2f}\n", "latency"),
    "a row of units": (table(time=TIMES, latency=VALUES).replace("\n", "\nUTC,ms\n", 1), "latency"),
    "files joined end to end": (
        table(time=TIMES[:300], x=VALUES[:300]) + table(time=TIMES[300:], x=VALUES[300:]),
        "x",
    ),
    "influxdb": (influx(), "web/latency/a"),
    "prometheus": (prometheus(), 'latency{job="web"}'),
    "cloudwatch": (cloudwatch(), "latency"),
    "a JSON array": (pl.DataFrame({"time": TIMES, "latency": VALUES}).write_json(), "latency"),
    "JSON by column": (
        json.dumps({"latency": dict(zip(np.multiply(SECONDS, 1000).tolist(), VALUES, strict=True))}),
        "latency",
    ),
    "JSON by row": (
        json.dumps({1000 * t: {"latency": v} for t, v in zip(SECONDS, VALUES, strict=True)}),
        "latency",
    ),
    "victoriametrics": (
        "".join(
            json.dumps(
                {"metric": {"__name__": name}, "values": values, "timestamps": [1000 * t for t in SECONDS]}
            )
            + "\n"
            for name, values in (("latency", VALUES), ("free", STEADY))
        ),
        "latency",
    ),
    "graphite": (
        json.dumps([{"target": "latency", "datapoints": list(zip(VALUES, SECONDS, strict=True))}]),
        "latency",
    ),
    "datadog": (
        json.dumps(
            {
                "series": [
                    {
                        "metric": "latency",
                        "scope": "host:a",
                        "pointlist": [[1e3 * t, v] for t, v in zip(SECONDS, VALUES, strict=True)],
                    }
                ]
            }
        ),
        "latency{host:a}",
    ),
    "k6": (k6(), "latency/data.value"),
    "jmeter": (
        table(
            timeStamp=np.repeat(SECONDS, 2) * 1000 + np.tile([0, 1_700_000], ROWS),
            elapsed=np.ravel([VALUES, STEADY], "F"),
            label=["login", "search"] * ROWS,
            threadName=RANDOM.choice(["a", "b", "c"], 2 * ROWS),
            bytes=np.repeat(STEADY, 2),
        ),
        "login/elapsed",
    ),
    "numbered devices read a moment apart": (apart(index=[0, 1]), "0/power"),
    "named devices read a moment apart": (apart(where=["left", "right"]), "left/power"),
    "one series after another, at times of their own": (
        table(
            what=["latency"] * ROWS + ["free"] * ROWS,
            state=VALUES + STEADY,
            changed=stamped("%F %T") + stamped("%F %H:31:00"),
        ),
        "latency",
    ),
    "a key with an empty part": (long(name=["all", "all"], host=[None, "a"]), "all/"),
    "a sensor that is at times unavailable": (
        table(time=TIMES, state=["unavailable" if row % 40 == 39 else f"{VALUES[row]:.0f}" for row in ROW]),
        "state",
    ),
    "a clock in a late column with no name": (
        table(a=VALUES, b=np.multiply(SECONDS, 1000)).partition("\n")[2],
        "0",
    ),
    "a learning rate": (table(step=ROW, learning_rate=np.linspace(1e-3, 0, ROWS), loss=VALUES), "loss"),
    "settings above the header": (
        "Year,2024,\nPlant,North,\n" + table(time=TIMES, heat=VALUES, flow=STEADY),
        "heat",
    ),
    "columns named by two rows": (
        ",web,web\n,latency,free\n" + table(time=TIMES, a=VALUES, b=STEADY).replace("time,a,b", "time,,"),
        "web/latency",
    ),
    "cloudwatch's console": (
        "Id,m1\nStatusCode,Complete\nMessages,\nFull label,AWS latency\n"
        + table(Label=stamped("%Y/%m/%d %T"), latency=VALUES),
        "latency",
    ),
    "a log with many users": (
        table(
            time=np.repeat(TIMES[::2], 2).tolist(),
            user=USERS,
            latency=VALUES,
        ),
        "latency",
    ),
    "a count that climbs and stays": (
        table(time=TIMES, pod_count=np.clip(4 * (np.arange(ROWS) - STEP + 2), 3, 28), cpu=STEADY),
        "pod_count",
    ),
    "a level that climbs by ones": (
        table(time=TIMES, replicas=np.clip(np.arange(ROWS) - STEP + 4, 3, 9), cpu=STEADY),
        "replicas",
    ),
    "a release's tag": (table(time=TIMES, image_tag=["v1"] * STEP + ["v2"] * 200, latency=VALUES), "latency"),
    "a tag on one row": (
        table(time=TIMES, latency=VALUES, tag=with_cells([None] * ROWS, at400="deploy")),
        "latency",
    ),
    "a status worked out from the metric": (
        table(time=TIMES, latency=VALUES, status=np.where(np.array(VALUES) % 100 < 50, "slow", "ok")),
        "latency",
    ),
    "a large level with a clock's name": (
        table(time=TIMES, cpu_time_ns=[2 * 10**9] * STEP + [21 * 10**8] * 200, cpu=STEADY),
        "cpu_time_ns",
    ),
    "epochs and batches": (
        table(epoch=np.arange(ROWS) // 50, batch=np.arange(ROWS) % 50, loss=VALUES),
        "loss",
    ),
    "a duration named time": (table(time=VALUES, memory=STEADY), "time"),
    "numpy.savetxt": ("".join(f"{a:.18e} {b:.18e}\n" for a, b in zip(VALUES, STEADY, strict=True)), "0"),
}


def check(alarms, stream):
    assert [(alarm["stream"], alarm["detector"], alarm["change"]) for alarm in alarms] == [
        (stream, "sudden", "level up"),
        (stream, "level-spread", "level up"),
    ]
    assert STEP <= alarms[0]["index"] < STEP + 4 and alarms[1]["index"] < STEP + 25
    if isinstance(alarms[0].get("time"), str):
        assert alarms[0]["time"].startswith(str(TIMES[alarms[0]["index"]]))


@pytest.mark.parametrize("name", EXPORTS)
def test_scan_and_watch_find_the_step_alone(command, name):
    text, stream = EXPORTS[name]
    Path("t").write_text(text, "utf-8")
    found = command("scan t --reference 200 --run-length 1000000 --format jsonl").alarms
    check(found, stream)
    assert command("watch --reference 200 --run-length 1000000 < t").alarms == found


def scanned(command, what):
    return command(f"scan {what} --reference 200 --run-length 1000000 --format jsonl")


@pytest.mark.parametrize("form", ["folder", "parts", "files"])
def test_parts_are_one_table(command, form):
    paths = [
        Path(f"t/day={day}/part-0.parquet" if form != "files" else f"log-{day}.parquet")
        for day in (9, 10, 11)
    ]
    for number, path in enumerate(paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        pl.DataFrame({"time": TIMES, "latency": VALUES})[200 * number : 200 * number + 200].write_parquet(
            path
        )
    check(scanned(command, "t" if form == "folder" else " ".join(sorted(map(str, paths)))).alarms, "latency")


def test_a_workbook_and_its_sheets(command):
    def write(*names):
        with xlsxwriter.Workbook("t.xlsx", {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
            book.add_worksheet("About").write(0, 0, "An export")
            for name in names:
                sheet = book.add_worksheet(name)
                for row, cells in enumerate(
                    [["Latency"], [], ["time", "latency"], *zip(TIMES, VALUES, strict=True), ["Total", 9e4]]
                ):
                    sheet.write_row(row, 0, cells)

    write("May")
    check(scanned(command, "t.xlsx").alarms, "latency")
    write("May", "June")
    assert "['May', 'June'] all hold tables; choose one with --sheet" in scanned(command, "t.xlsx").err
    check(scanned(command, "t.xlsx --sheet June").alarms, "latency")
    with xlsxwriter.Workbook("t.xlsx") as book:
        book.add_worksheet().write_column(1_000_000, 16_000, [1, 2])
    assert "the limit is" in scanned(command, "t.xlsx").err


@pytest.mark.slow
def test_lists_are_left_out_of_scan_and_are_vectors_in_compare_and_locate(command):
    vectors = RANDOM.normal(size=(ROWS, 8)) + 2 * (np.arange(ROWS) >= STEP)[:, None]
    frame = pl.DataFrame(
        {"time": TIMES, "latency": VALUES, "embedding": vectors.tolist(), "tags": [["a"], []] * 300}
    )
    (
        frame.write_parquet("t.parquet"),
        frame[:STEP].write_parquet("a.parquet"),
        frame[STEP:].write_parquet("b.parquet"),
    )
    outcome = scanned(command, "t.parquet")
    check(outcome.alarms, "latency")
    assert "'embedding'" in outcome.err and "'tags'" in outcome.err
    found = command("compare a.parquet b.parquet --exclude latency --format csv").rows
    assert found["column", "kind", "changed"].rows() == [("embedding", "vector", True)]
    assert command("locate t.parquet --exclude latency --estimator mmd --format csv").rows["index"][0] == STEP


@pytest.mark.parametrize("pieces", [1, 2])
def test_the_night_when_clocks_go_back(command, pieces):
    utc = pl.datetime_range(
        datetime.datetime(2024, 10, 26, 18, 20),
        datetime.datetime(2024, 10, 27, 4, 19),
        "1m",
        time_zone="UTC",
        eager=True,
    )
    local = utc.dt.convert_time_zone("Europe/Berlin").dt.replace_time_zone(None)
    assert local[STEP] == local[STEP - 60]
    found = []
    for rows in np.split(np.arange(ROWS), [STEP + 3] * (pieces - 1)):
        Path("t").write_text(table(time=local[rows], latency=np.array(VALUES)[rows]))
        outcome = command("watch --reference 200 --run-length 1000000 --state s < t")
        found += outcome.alarms
        assert "skipp" not in outcome.err
    assert [(alarm["change"], alarm["began"]) for alarm in found] == [("level up", STEP)] * 2


def test_unclear_keys_are_listed(command):
    for columns, words in (
        ({"a": ["x", "y"], "b": ["p", "q"]}, "each of 'a', 'b'"),
        ({"a": ["x", "y"]}, "none of 'a'"),
    ):
        header, *lines = long(**columns).splitlines(keepends=True)
        Path("t").write_text(header + "".join(lines * (3 - len(columns))))
        outcome = command("scan t")
        assert outcome.status == 2 and words in outcome.err and "--stream" in outcome.err


@pytest.mark.parametrize("host", [False, True])
def test_unlike_streams_that_report_at_random_are_kept_apart(command, host):
    random = np.random.default_rng(0)
    inside, seconds = random.random(ROWS) < 0.5, SECONDS[0] + np.cumsum(random.integers(1, 99, ROWS))
    keys = {"host": random.choice(["a", "b"], ROWS)} if host else {}
    heat = np.where(inside, 20, 5) + random.normal(size=ROWS)
    Path("t").write_text(
        table(time=seconds, **keys, place=np.where(inside, "in", "out"), heat=heat, damp=-heat)
    )
    outcome = scanned(command, "t")
    assert outcome.alarms == [] and f"{4 + 4 * host} streams" in outcome.err


def test_a_training_logs_alarm_is_dated_by_its_step(command):
    Path("t").write_text(table(epoch=np.arange(ROWS) // 50, global_step=np.multiply(ROW, 10), loss=VALUES))
    assert [alarm["time"] - 10 * alarm["index"] for alarm in scanned(command, "t").alarms] == [0, 0]


def test_text_in_a_log_of_bursts_does_not_become_a_key(command):
    times = np.add(SECONDS[0], 3600 * (np.arange(ROWS) // 20) + np.arange(ROWS) % 20)
    Path("t").write_text(table(time=times, status=RANDOM.choice(["ok", "no"], ROWS), a=VALUES, b=STEADY))
    assert [alarm["stream"] for alarm in scanned(command, "t").alarms] == ["a", "a"]


def test_what_is_left_out_is_noted_and_can_be_brought_back(command):
    Path("t").write_text(
        table(time=TIMES, disk=np.cumsum(STEADY), user_id=RANDOM.permutation(ROWS), latency=VALUES)
    )
    assert "left out: 'disk' (only rises), 'user_id' (an id) (--value" in scanned(command, "t").err
    assert {alarm["stream"] for alarm in scanned(command, "t --value disk").alarms} == {"disk"}
    assert scanned(command, "t --counter disk --exclude latency").alarms == []


def test_codes_with_words_are_categories_in_compare(command):
    for name, weights in (("a", [0.5, 0.3, 0.2, 0]), ("b", [0.2, 0.3, 0.3, 0.2])):
        codes = RANDOM.choice(["1", "2", "3", "4+"], ROWS, p=weights)
        Path(name).write_text(
            table(order_id=np.arange(ROWS) + ord(name) * ROWS, rooms=codes, zip=[10, 20] * 300)
        )
    found = command("compare a b --category zip --format csv").rows
    assert found["column", "kind", "changed"].rows() == [
        ("rooms", "category", True),
        ("zip", "category", False),
    ]


@pytest.mark.parametrize("name", ["auckland", "kpi", pytest.param("taxi", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_real_traffic_needs_no_option(command, data_folder, name):
    assert command("scan --format jsonl", data_folder / "cycles" / f"{name}.csv.gz").alarms


@pytest.mark.slow
def test_the_halves_of_a_real_log_need_no_option(command, data_folder):
    log = pl.read_csv(data_folder / "logs/hotel.csv.gz", infer_schema=False)
    log[:16000].write_csv("a.csv"), log[16000:].write_csv("b.csv")
    kinds = dict(command("compare a.csv b.csv --max-rows 2000 --format csv").rows["column", "kind"].rows())
    assert (
        kinds["agent"] == kinds["country"] == "category" and kinds["adr"] == "number" and "Index" not in kinds
    )
