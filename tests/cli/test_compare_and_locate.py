import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter


def table(seed, rows=300):
    random = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "same": random.normal(size=rows),
            "x": random.normal(size=rows),
            "kind": random.choice(["a", "b"], rows),
        }
    )


def changed(outcome):
    return outcome.rows.filter("changed")["column"].to_list()


@pytest.mark.parametrize(
    ("change", "names"),
    [
        ({}, []),
        ({"x": pl.col("x") + 1}, ["x"]),
        ({"x": pl.when(pl.int_range(300) % 2 == 0).then("x")}, ["x"]),
        ({"kind": pl.when(pl.int_range(300) % 4 > 0).then("kind").otherwise(pl.lit("new"))}, ["kind"]),
    ],
    ids=["none", "shift", "empty cells", "new category"],
)
def test_compare_names_what_changed(command, change, names):
    table(0).write_csv("a.csv"), table(1).with_columns(**change).write_csv("b.csv")
    outcome = command("compare a.csv b.csv --format csv --fail-on-drift")
    assert changed(outcome) == names and outcome.status == len(names)


def test_the_joint_verdict_sees_what_no_column_does(command):
    table(0).write_csv("a.csv"), table(1).with_columns(x="same").write_csv("b.csv")
    assert command("compare a.csv b.csv").out.startswith(
        "The tables differ (p = 0.002; 300 and 300 rows). 0 of 3"
    )


@pytest.mark.slow
def test_a_thousand_unchanged_columns(command):
    for seed, name in enumerate("ab"):
        np.save(name, np.random.default_rng(seed).normal(size=(40, 1000)))
    outcome = command("compare a.npy b.npy --format csv --permutations 999")
    assert changed(outcome) == [] and "too few ever to flag one" in outcome.err


def test_a_column_that_changes_type_is_refused(command):
    table(0).write_csv("a.csv"), table(1).with_columns(x="kind").write_csv("b.csv")
    assert "column 'x' holds numbers in a.csv and text in b.csv" in command("compare a.csv b.csv").err


@pytest.mark.slow
def test_the_halves_of_a_real_table(command, data_folder):
    rows = pl.read_csv(data_folder / "tables/elec2.csv", infer_schema=False)

    def halves(order):
        order[:22656].write_csv("a.csv"), order[22656:].write_csv("b.csv")
        return set(changed(command("compare a.csv b.csv --format csv --max-rows 5000")))

    found = halves(rows)
    assert found >= {"nswprice", "vicprice", "vicdemand", "transfer"} and not found & {"day", "period"}
    assert sum(bool(halves(rows.sample(fraction=1, shuffle=True, seed=seed))) for seed in range(8)) <= 2


@pytest.mark.slow
def test_locate_gives_the_row_and_the_time(command):
    rows = table(0, 120).with_columns(
        x=pl.col("x") + 6 * (pl.int_range(120) >= 80), time=1000 + pl.int_range(120)
    )
    rows.reverse().write_csv("t.csv")
    assert command("locate t.csv --permutations 99 --format csv").rows.row(0) == (80, 1080, 0.01, True)


@pytest.mark.slow
def test_locate_finds_a_halving_near_the_end_and_says_when_it_could_not(command):
    values = np.random.default_rng(0).normal(100, 5, 50) * np.where(np.arange(50) >= 47, 0.5, 1)
    np.save("t", values), np.save("short", values[-12:])
    assert command("locate t.npy").out.startswith("The table changes at row 47 ")
    assert "too short for any change" in command("locate short.npy --level 0.001 --estimator mmd").err


@pytest.mark.slow
def test_dependent_rows_get_a_warning_that_names_the_option(command):
    rows = lfilter([1], [1, -0.8], np.random.default_rng(1).normal(size=(800, 2)), axis=0)
    np.save("t", rows), np.save("a", rows[:400]), np.save("b", rows[400:])
    for line in ("compare a.npy b.npy", "locate t.npy --estimator mmd"):
        plain, blocked = (
            command(f"{line} --fail-on-drift {option}") for option in ("", "--block-length auto")
        )
        assert (
            (plain.status, blocked.status) == (1, 0)
            and "--block-length auto" in plain.err
            and not blocked.err
        )


def test_locate_all_gives_every_change(command):
    table(0).with_columns(
        x=pl.col("x") + 5 * (pl.int_range(300) // 100), time=1000 + pl.int_range(300)
    ).write_csv("t.csv")
    assert command("locate t.csv --all --format csv").rows.rows() == [(100, 1100), (200, 1200)]
