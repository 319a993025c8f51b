import os
import signal
import socket
import threading
import time

import numpy as np
import polars as pl
import psutil
import pytest
from polars.testing import assert_frame_equal

import jaxdrift as jd
from jaxdrift._core import cluster as checks
from jaxdrift.services import cluster as connecting
from tests.cli.conftest import command  # noqa: F401 (a fixture)
from tests.cluster.dask_cluster import LOOPBACK, local_cluster
from tests.models.logs import OPTIONS, START, log_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as client:
        yield client


def test_the_cluster_of_these_tests_listens_on_loopback_alone(client):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [each for process in processes for each in process.net_connections() if each.status == "LISTEN"]
    assert {each.laddr.ip for each in sockets} == {LOOPBACK}


def written(frame, folder, parts):
    folder.mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(frame)), parts)):
        frame[rows].write_parquet(folder / f"part-{number}.parquet")
    return folder


def check_same(first, second):
    for table in ("changes", "incidents", "status"):
        assert_frame_equal(getattr(first, table)(), getattr(second, table)(), rel_tol=1e-6)


def metrics(streams=24, rows=1500):
    """Hourly, and long. Some streams begin late, a third step together, and one falls silent."""
    random = np.random.default_rng(0)
    hour, stream = (each.ravel() for each in np.indices((rows, streams)))
    level = 50 + 20 * np.sin(hour * np.pi / 12) * (stream % 2) + 30 * (hour >= 1200) * (stream % 3 == 0)
    frame = pl.DataFrame(
        {
            "time": START + hour * np.timedelta64(1, "h"),
            "host": pl.Series([f"h{number}" for number in range(streams)]).gather(stream),
            "load": random.normal(level, 2),
        }
    )
    return frame.filter((hour >= 90 * (stream - 18)) & ~((stream == 1) & (hour > 1300)))


def monitor():
    return jd.Monitor(reference="2w", false_alarms="1/week", absent="alarm")


@pytest.mark.filterwarnings("ignore:.*(time|key|stream)")
@pytest.mark.parametrize("order", ["time", "host"])
def test_metrics_are_watched_as_by_one_process(client, tmp_path, order):
    frame = metrics()
    early = pl.col("time") < START + np.timedelta64(1210, "h")
    alone, shared = monitor(), monitor()
    for name, rows in (("early", frame.filter(early)), ("late", frame.filter(~early))):
        folder = written(rows.sort(order, maintain_order=True), tmp_path / name, 4)
        assert_frame_equal(shared.update(folder, client=client), alone.update(folder), rel_tol=1e-6)
        check_same(alone, shared)
        shared.save(tmp_path / "state")
        shared = jd.Monitor.load(tmp_path / "state")
    assert alone.incidents().row(0, named=True)["streams"] == 8
    assert "absent" in alone.changes()["change"]


def models(**options):
    return jd.ModelMonitor(reference="8w", **OPTIONS | options)


@pytest.mark.parametrize("layout", ["in order", "shuffled", "large windows"])
def test_a_log_is_watched_as_by_one_process(client, tmp_path, layout):
    faults = (
        ["labels", "category"]
        if layout == "large windows"
        else ["shift", "category", "labels", "harder", None]
    )
    log = log_of(faults, 110, 80, (2500, 3500) if layout == "large windows" else (60, 300))
    log = log.filter((pl.col("model") != "m1") | (pl.col("time") > START + np.timedelta64(15, "D")))
    alone, shared = models(), models()
    # The first ends inside the references, and the second when only some are complete.
    for number, rows in enumerate(np.split(np.arange(len(log)), [len(log) // 5, len(log) * 11 // 20])):
        part = log[rows].sample(fraction=1, shuffle=True, seed=0) if layout == "shuffled" else log[rows]
        folder = written(part, tmp_path / str(number), 5)
        assert_frame_equal(shared.update(folder, client=client), alone.update(folder), rel_tol=1e-6)
        shared.save(tmp_path / "state")
        shared = jd.ModelMonitor.load(tmp_path / "state")
    check_same(alone, shared)
    assert shared.counts == alone.counts
    assert len(alone.changes()) >= len(faults) - 1


def test_late_labels_and_a_folder_that_is_read_again(client, tmp_path):
    log = (
        log_of(["labels", None], 110, 80)
        .with_row_index("request")
        .with_columns(pl.col("request").cast(pl.String))
    )
    labels = log["request", "truth"]
    alone, shared = models(id="request"), models(id="request")
    for number, end in enumerate((len(log) * 2 // 3, len(log))):
        folder = written(log[:end].drop("truth"), tmp_path / str(number), 4)
        for each, options in ((alone, {}), (shared, {"client": client})):
            each.rewind()
            each.update(folder, labels[: end - 500], **options)
    check_same(alone, shared)
    assert shared.counts == alone.counts
    assert "m0/[error]" in alone.changes()["stream"]


@pytest.mark.filterwarnings("ignore:.*(time|key|stream)")
@pytest.mark.parametrize("kind", ["metrics", "log"])
def test_a_worker_is_killed_midway(client, tmp_path, kind):
    make, frame = (
        (monitor, metrics(200)) if kind == "metrics" else (models, log_of(["shift", "labels"] * 8, 110, 80))
    )
    folder = written(frame, tmp_path / "rows", 12)
    client.wait_for_workers(2)
    processes = client.run(os.getpid)
    killed = []

    def kill_one_at_work():
        while not killed and not done.wait(0.01):
            busy = client.processing()
            if all(busy.get(worker) for worker in processes):
                time.sleep(0.1)
                killed.append(next(iter(processes.values())))
                os.kill(killed[0], signal.SIGKILL)

    done = threading.Event()
    killer = threading.Thread(target=kill_one_at_work)
    killer.start()
    alone, shared = make(), make()
    try:
        alarms = shared.update(folder, client=client)
    finally:
        done.set()
        killer.join()
    assert killed
    assert_frame_equal(alarms, alone.update(folder), rel_tol=1e-6)
    check_same(alone, shared)
    client.wait_for_workers(2)


def test_the_commands_take_a_scheduler(client, command, tmp_path):  # noqa: F811
    written(metrics(), tmp_path / "metrics", 3)
    written(log_of(["shift", None], 110, 90), tmp_path / "log", 3)
    for line in (
        "scan metrics --format csv",
        "models log --model model --prediction guess --label truth --format csv",
    ):
        shared = command(f"{line} --scheduler {client.scheduler.address}").rows
        assert len(shared)
        assert_frame_equal(shared, command(line).rows, rel_tol=1e-6)


def test_a_fault_leaves_the_state_as_it_was(client, tmp_path, monkeypatch):
    log = log_of([None], 100)
    watcher = models()
    watcher.update(log[:5000])
    watcher.save(tmp_path / "before")
    folder = written(log[5000:], tmp_path / "log", 3)
    with monkeypatch.context() as patch:
        patch.setattr(checks, "_source_digest", lambda: "another")
        with pytest.raises(ValueError, match="the same version of jaxdrift"):
            watcher.update(folder, client=client)
    log[-5:].with_columns(time=pl.lit(None, pl.Datetime("us"))).write_parquet(folder / "part-9.parquet")
    with pytest.raises(ValueError, match=r"part-9\.parquet.*'time'"):
        watcher.update(folder, client=client)
    log.write_csv(tmp_path / "log.csv")
    for rows, message in ((log, "needs files"), (tmp_path / "log.csv", "not a Parquet file")):
        with pytest.raises(ValueError, match=message):
            watcher.update(rows, client=client)
    watcher.save(tmp_path / "after")
    assert (tmp_path / "before").stat().st_size == (tmp_path / "after").stat().st_size
    assert watcher.counts["rows"] == 5000


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(connecting, "TIMEOUT", 0.5)
    with socket.socket() as unused:
        unused.bind((LOOPBACK, 0))
        address = f"tcp://{LOOPBACK}:{unused.getsockname()[1]}"
        with pytest.raises(ConnectionError, match="no Dask scheduler answers"), connecting.connected(address):
            pytest.fail("it connected")
