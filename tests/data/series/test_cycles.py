import numpy as np
import pytest

from nodeflow.data.series.cycles.profile import CALENDAR, Cycles
from nodeflow.data.table import Series

DAY, WEEK, YEAR = CALENDAR


def record(times, rhythm, seed=0, drift=0.1):
    random = np.random.default_rng(seed)
    values = rhythm + drift * random.normal(size=len(times)).cumsum() + 0.1 * random.normal(size=len(times))
    return Series(str(seed), times, values[:, None])


def wave(times, period):
    return np.sin(2 * np.pi * times / period)


def test_a_day_and_a_weekend_are_found_and_carried_forwards():
    def rhythm(times):
        return 2 * wave(times, DAY) + wave(times, DAY / 2) + 3 * wave(times, WEEK)

    times, later = (1.7e9 + 3600 * np.arange(start, start + 1500.0) for start in (0, 9000))
    cycles = Cycles.of([record(times, rhythm(times))], CALENDAR, search=True)
    assert sorted(cycles.periods) == [DAY, WEEK]
    assert np.abs(cycles.at(later)[:, 0] - rhythm(later)).mean() < 0.2


@pytest.mark.parametrize("step", [DAY, YEAR / 12])
def test_a_year_is_found_in_days_and_in_months(step):
    times = np.arange(0, 6 * YEAR, step)
    assert Cycles.of([record(times, 5 * wave(times, YEAR))], CALENDAR, search=True).periods == [YEAR]


def test_a_period_in_plain_numbers_is_found_at_uneven_times_and_rounded_where_it_is_whole():
    uneven, even = np.sort(np.random.default_rng(1).uniform(0, 2000, 2000)), np.arange(2000.0)
    found = Cycles.of([record(uneven, wave(uneven, 17.3))], (), search=True).periods
    assert found == [pytest.approx(17.3, abs=0.02)]
    assert Cycles.of([record(even, wave(even, 24))], (), search=True).periods == [24]


def test_short_series_share_the_calendars_cycle():
    starts = np.random.default_rng(0).uniform(0, 100 * DAY, 40)
    times = [start + 3600 * np.arange(20.0) for start in starts]
    cohort = [record(own, wave(own, DAY), seed) for seed, own in enumerate(times)]
    assert Cycles.of(cohort, CALENDAR, search=False).periods == [DAY]


@pytest.mark.parametrize("drift", [0, 0.01, 1])
def test_noise_drift_and_a_trend_are_no_cycles(drift):
    times = 3600 * np.arange(3000.0)
    for seed in range(10):
        series = record(times, seed % 2 * times / WEEK, seed, drift)
        assert Cycles.of([series], CALENDAR, search=True).periods == []


def test_a_day_is_found_in_bursts_a_year_apart_and_beside_a_faulty_reading():
    bursts = np.concatenate([year * YEAR + 3600 * np.arange(300.0) for year in range(3)])
    assert Cycles.of([record(bursts, 4 * wave(bursts, DAY))], CALENDAR, search=True).periods == [DAY]
    hours = 3600 * np.arange(1000.0)
    spiked = record(hours, 4 * wave(hours, DAY) + 999 * (hours == 3600 * 400))
    assert Cycles.of([spiked], CALENDAR, search=True).periods == [DAY]


def test_the_part_of_a_cycle_that_was_never_measured_is_known():
    hours = np.arange(1440.0)
    office = 3600 * hours[(hours % 24 >= 9) & (hours % 24 <= 16)]
    cycles = Cycles.of([record(office, 4 * wave(office, DAY))], CALENDAR, search=False)
    assert cycles.unseen_at(office + 100 * DAY) == [] and cycles.unseen_at(np.array([3600 * 3.0])) == [DAY]
