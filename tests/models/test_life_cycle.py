"""What is said of an error that follows a known course, checked against the rows."""

import numpy as np
import pytest

import jaxdrift as jd
from tests.models.logs import daily, days_of

# The error in each stretch of days, and then each change's first day, outcome and last day.
COURSES = {
    "a step": ([(0.1, 100), (0.3, 60)], [(100, "lasting", None)]),
    "a step that has just come": ([(0.1, 100), (0.3, 6)], [(100, "open", None)]),
    "a spike": ([(0.1, 100), (0.6, 1), (0.1, 30)], [(100, "passed", 101)]),
    "a pulse": ([(0.1, 100), (0.3, 20), (0.1, 40)], [(100, "passed", 120)]),
    "two pulses": (
        [(0.1, 100), (0.4, 10), (0.1, 30), (0.4, 10), (0.1, 30)],
        [(100, "passed", 110), (140, "passed", 150)],
    ),
    "stairs": ([(0.1, 100), (0.2, 40), (0.5, 40)], [(100, "lasting", None), (140, "lasting", None)]),
    "a pulse on a step": (
        [(0.1, 100), (0.2, 40), (0.6, 20), (0.2, 40)],
        [(100, "lasting", None), (140, "passed", 160)],
    ),
    "a repair after months": ([(0.17, 100), (0.37, 150), (0.16, 90)], [(100, "lasting", 250)]),
}


@pytest.mark.parametrize("name", COURSES)
def test_each_change_has_its_dates_its_outcome_and_the_figures_of_its_rows(name):
    stretches, expected = COURSES[name]
    errors, lengths = zip(*stretches, strict=True)
    day = days_of(sum(lengths), 500)
    wrong = np.random.default_rng(0).random(len(day)) < np.repeat(errors, lengths)[day]
    log = daily(day, guess=False, truth=wrong)
    monitor = jd.ModelMonitor(prediction="guess", label="truth")
    alarms = monitor.update(log, complete=True).filter(stream="[error]")
    changes = monitor.changes().filter(stream="[error]")
    ended = (changes["ended_time"] - log["time"][0]).dt.total_days()
    assert list(zip(changes["began"], changes["outcome"], ended, strict=True)) == expected
    assert len(alarms) == len(expected) and changes["worse"].all()
    stops = np.cumsum(lengths)
    for began, after in changes["began", "after"].rows():
        assert after == pytest.approx(wrong[(day >= began) & (day < stops[stops > began][0])].mean())
