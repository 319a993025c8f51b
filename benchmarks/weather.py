"""Four years of weather, as its models' owner would watch them: python -m benchmarks.weather

Targets: at most 10 alarms a year after the first 13 months. With a year of labels and none after, the monthly error of
`forecast` is missed by at most 0.3. Importance has a rank correlation of 0.8 with real trees' response to shuffling.
"""

import numpy as np
import polars as pl
from scipy import stats

import jaxdrift as jd
from benchmarks.common import data_folder

CLASSIFIER, REGRESSOR = ["y_pred", "y_proba", "rain"], ["forecast", "max_tomorrow"]
DAY = (pl.col("time") - pl.min("time")).dt.total_days()
FIRST_MONTHS = 396  # days


def read():
    return pl.read_csv(data_folder() / "logs/weather.csv.gz", infer_schema_length=None, try_parse_dates=True)


def alarms_a_year(log):
    monitor = jd.ModelMonitor(prediction="y_pred", score="y_proba", label="rain", exclude=REGRESSOR)
    alarms = monitor.update(log)
    return (alarms["index"] >= FIRST_MONTHS).sum() * 365.25 / (log.select(DAY.max()).item() - FIRST_MONTHS)


def monthly_misses(log):
    """The mean miss of each month's absolute error, by `[expected error]` and by assuming no change."""
    monitor = jd.ModelMonitor(reference=365, prediction="forecast", label="max_tomorrow", exclude=CLASSIFIER)
    monitor.update(log.with_columns(max_tomorrow=pl.when(DAY < 365).then("max_tomorrow")))
    month, error = (
        pl.col("time").dt.truncate("1mo").cast(pl.Date),
        (pl.col("forecast") - pl.col("max_tomorrow")).abs(),
    )
    history = monitor.history("[expected error]").remove("reference")
    expected = history.group_by(month).agg(expected=pl.col("value").dot("rows") / pl.sum("rows"))
    months = log.filter(DAY >= 365).group_by(month).agg(real=error.mean()).join(expected, "time")
    usual = log.filter(DAY < 365).select(error.mean()).item()
    return (months["real"] - months["expected"]).abs().mean(), (months["real"] - usual).abs().mean()


def importance_agreement(log, reference):
    """Trees are fitted to the first two years, and watched from then on."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    log = log.drop_nulls("rain").with_columns(day=DAY)
    names = log.drop("time", "day", *CLASSIFIER, *REGRESSOR).columns
    table = log.select(names).with_columns(pl.col(pl.String).rank("dense")).to_numpy().astype(float)
    day, random = log["day"].to_numpy() - 730, np.random.default_rng(0)
    trees = HistGradientBoostingClassifier(random_state=0).fit(table[day < 0], log["rain"].filter(day < 0))
    score = trees.predict_proba(table)[:, 1]
    is_reference, responses = (day >= 0) & (day < reference), []
    for column in range(len(names)):
        shuffled = table[is_reference].copy()
        random.shuffle(shuffled[:, column])
        responses.append(np.abs(trees.predict_proba(shuffled)[:, 1] - score[is_reference]).mean())
    monitor = jd.ModelMonitor(reference=reference, score="score")
    monitor.update(log.select("time", *names, score=score).filter((day >= 0) & (day <= reference)))
    importance = dict(monitor.status()["stream", "importance"].rows())
    return stats.spearmanr(responses, [importance[name] for name in names]).statistic


if __name__ == "__main__":
    weather = read()
    print(f"Alarms a year after the first 13 months: {alarms_a_year(weather):.1f}")
    print(
        "Mean miss of the monthly error: {:.2f}, or {:.2f} assuming no change".format(
            *monthly_misses(weather)
        )
    )
    for days in (84, 365):
        print(f"Importance from {days} days, rank correlation: {importance_agreement(weather, days):.2f}")
