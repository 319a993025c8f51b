import datetime

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import jaxdrift as jd
from jaxdrift.models.read import labels as labelling
from tests.models.logs import FAULTS, OPTIONS, START, log_of

DAY = datetime.timedelta(days=1)


@pytest.fixture(scope="module")
def log():
    return log_of([*FAULTS, None]).with_row_index("id")


@pytest.fixture(scope="module")
def whole(log):
    monitor = jd.ModelMonitor(**OPTIONS, id="id")
    return monitor, monitor.update(log)


def test_each_fault_shows_in_its_own_stream_and_its_own_terms(whole):
    changes = whole[0].changes().sort("stream")
    stale = changes.filter(model="m4")
    assert stale["stream"].to_list() == ["m4/[auc]", "m4/[balanced error]", "m4/[error]"]
    assert stale["incident"].n_unique() == 1 and "gone stale" in stale["description"][2]
    changes = changes.filter(~pl.col("stream").is_in(stale["stream"][:2].to_list()))
    assert changes["stream"].to_list() == [
        f"m{number}/{stream}" for number, stream in enumerate(FAULTS.values())
    ]
    assert set(changes["outcome"]) == {"lasting"} and changes["began"].is_between(97, 102).all()
    expected = [
        ("median", 50, 60),
        ("share of unseen categories, such as `new`,", 0, 0.15),
        ("missing", 0, 1),
        ("correlation of `b` and `c`", 0.8, 0),
        ("error", 0.22, 0.39),
    ]
    for row, (words, before, after) in zip(changes.to_dicts(), expected, strict=True):
        assert row["description"].startswith(words) and (row["before"], row["after"]) == pytest.approx(
            (before, after), rel=0.03, abs=0.06
        )
    assert whole[0].incidents()["examples"][0][0] == "m4/[error]" and changes["description"][4].endswith(
        "(worse)"
    )


@pytest.mark.slow
def test_any_cut_late_labels_and_restarts_give_the_same(log, whole, tmp_path):
    random, monitor, found = np.random.default_rng(0), jd.ModelMonitor(**OPTIONS, id="id"), []
    # Mistakes are reported at once, and the rest up to 9 days later.
    delay = (log["guess"] == log["truth"]).to_numpy() * random.integers(10, size=len(log))
    labels = log.select("id", "truth", due=pl.col("time") + pl.duration(days=pl.Series(delay))).sample(
        fraction=1, shuffle=True, seed=0
    )
    for rows in np.split(np.arange(len(log)), np.sort(random.integers(len(log), size=9))):
        now = log["time"][int(rows[-1])] + 10 * DAY * bool(rows[-1] == len(log) - 1)
        found += [monitor.update(log[rows].drop("truth")), monitor.label(labels.filter(pl.col("due") <= now))]
        labels = labels.filter(pl.col("due") > now)
        monitor.save(tmp_path / "state")
        monitor = jd.ModelMonitor.load(tmp_path / "state")
    assert_frame_equal(monitor.changes(), whole[0].changes())
    assert_frame_equal(monitor.incidents(), whole[0].incidents())
    assert_frame_equal(pl.concat(found).sort("time", "stream"), whole[1])
    assert monitor.counts["waiting"] == 0


@pytest.mark.slow
def test_a_state_without_ids_does_not_grow_with_the_rows(tmp_path):
    sizes = []
    for volume in (500, 5000):
        monitor = jd.ModelMonitor(**OPTIONS)
        monitor.update(log_of([None], volume=(volume, volume + 1)))
        monitor.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert sizes[1] < 1.5 * sizes[0]


@pytest.mark.slow
def test_labels_in_any_order_even_before_their_predictions_give_the_same(log, whole):
    monitor, parts = (
        jd.ModelMonitor(**OPTIONS, id="id"),
        list(log["id", "truth"].sample(fraction=1, shuffle=True, seed=0).iter_slices(20_000)),
    )
    (
        monitor.label(parts[0]),
        monitor.update(log.drop("truth")),
        monitor.label(pl.DataFrame({"id": ["nobody"], "truth": [1]})),
    )
    for part in parts[1:]:
        monitor.label(part)
    assert_frame_equal(monitor.changes(), whole[0].changes())
    assert monitor.counts["unmatched_labels"] == 1


def test_windows_whose_labels_are_still_coming_are_not_judged():
    log = log_of([None]).with_columns(
        truth=pl.when(
            (pl.col("guess") != pl.col("truth")) | (pl.col("time") < START + 105 * np.timedelta64(1, "D"))
        ).then("truth")
    )
    monitor = jd.ModelMonitor(**OPTIONS)
    assert monitor.update(log).is_empty() and len(monitor.history("m0/[error]")) == 105


def test_what_waits_for_a_label_is_bounded(log, monkeypatch):
    monkeypatch.setattr(labelling, "MOST_WAITING", 1000)
    monitor = jd.ModelMonitor(**OPTIONS, id="id")
    monitor.update(log[:5000].drop("truth"))
    assert (monitor.counts["waiting"], monitor.counts["given_up"]) == (1000, 4000)


def test_a_regressor_an_embedding_other_columns_a_late_start_and_a_stop():
    random, day = np.random.default_rng(0), np.repeat(np.arange(140), 60)
    time, late, noise = START + day * np.timedelta64(1, "D"), day >= 120, random.normal(size=(3, len(day)))
    vectors = random.normal(size=(len(day), 32)) + 0.5 * late[:, None]
    first = pl.DataFrame(
        {
            "time": time,
            "model": "price",
            "text": vectors.tolist(),
            "guess": noise[0],
            "truth": noise[0] + noise[1] * (2 - late),
        }
    )
    second = pl.DataFrame({"time": time, "model": "new", "age": noise[2]}).filter((day >= 20) & ~late)
    monitor = jd.ModelMonitor(prediction="guess", label="truth", model="model")
    monitor.update(pl.concat([first, second], how="diagonal"))
    told = dict(monitor.changes()["stream", "description"].rows())
    assert (
        told.keys() == {"price/text", "price/[error]", "new/[rows]"}
        and told["new/[rows]"] == "rows per window 60 to 0"
    )
    assert told["price/[error]"].startswith("absolute error") and told["price/[error]"].endswith("(better)")
    assert monitor.changes().filter(stream="price/[error]")["before", "after"].row(0) == pytest.approx(
        (1.6, 0.8), rel=0.06
    )
    assert "price/age" not in monitor.status()["stream"]


def test_windows_may_be_counts_of_rows():
    log, options = log_of(["shift"]).drop("time", "model"), {"every": 100, "reference": 60}
    whole, cut = jd.ModelMonitor(**options), jd.ModelMonitor(**options)
    whole.update(log)
    for part in log.iter_slices(3333):
        cut.update(part)
    assert_frame_equal(cut.changes(), whole.changes())
    assert whole.changes()["stream"].to_list() == ["a"]


def test_a_short_dip_in_accuracy_is_found_and_passes():
    random, day = np.random.default_rng(0), np.repeat(np.arange(150), 800)
    accuracy = 0.83 + random.normal(0, 0.015, 150)[day] - 0.07 * ((day >= 110) & (day < 122))
    monitor = jd.ModelMonitor(reference="12w", prediction="guess", label="truth")
    alarms = monitor.update(
        pl.DataFrame(
            {
                "time": START + day * np.timedelta64(1, "D"),
                "guess": True,
                "truth": random.random(len(day)) < accuracy,
            }
        )
    )
    assert alarms["stream"].to_list() == ["[error]", "[labels]"] and 110 <= alarms["index"][0] < 118
    assert monitor.changes()["outcome"].to_list() == ["passed"] * 2 and len(monitor.incidents()) == 1


@pytest.mark.parametrize(
    ("options", "columns", "words"),
    [
        ({"prediction": "gues"}, {}, "prediction: 'gues' is not a column; the columns are .*'guess'"),
        ({"features": ["e"]}, {}, "features: 'e' is not a column"),
        (
            {},
            {"truth": pl.col("kind")},
            r"labels \('app', 'shop', 'web'\) never match the predictions \('0', '1'\)",
        ),
        ({}, {"truth": pl.col("truth").cast(int) + 5}, "never match"),
        ({"reference": "1w"}, {}, "7 window.* too few"),
        ({"reference": "2026-01-10"}, {}, "5 window.* too few"),
        ({"time": "a"}, {}, "needs dates"),
    ],
)
def test_a_mistake_is_explained(log, options, columns, words):
    with pytest.raises(ValueError, match=words):
        jd.ModelMonitor(**OPTIONS | options).update(log[:500].with_columns(**columns))


@pytest.mark.slow
def test_false_alarms_in_a_large_fleet_come_at_the_rate_asked():
    monitor = jd.ModelMonitor(**OPTIONS, false_alarms="1/day")
    alarms = monitor.update(log_of([None] * 1000, days=154, volume=(20, 200)))
    assert 0.5 < len(alarms) / 69 < 2 and monitor.expected_alarms() == pytest.approx(69, rel=0.05)


@pytest.mark.slow
def test_the_hotel_log(data_folder):
    log = pl.read_csv(data_folder / "logs/hotel.csv.gz", infer_schema_length=None)
    options = {
        "reference": "2016-10-01",
        "prediction": "y_pred",
        "score": "y_pred_proba",
        "label": "is_canceled",
    }
    monitor = jd.ModelMonitor(**options)
    alarm = monitor.update(log).filter(stream="[error]")["time"][0]
    changes = monitor.changes()
    assert datetime.datetime(2016, 11, 1) < alarm < datetime.datetime(2016, 12, 10)
    assert (
        changes.filter(stream="[error]")["outcome"].to_list() == ["lasting"]
        and monitor.incidents()["examples"][0][0] == "[error]"
    )
    assert changes.filter(stream="meal")["description"].to_list() == ["missing 0.3% to 60%"]
    assert changes["stream"].value_counts()["count"].max() <= 2
    for seed in range(3):
        shuffled = log.sample(fraction=1, shuffle=True, seed=seed).with_columns(timestamp=log["timestamp"])
        assert len(jd.ModelMonitor(**options).update(shuffled)) <= 2
