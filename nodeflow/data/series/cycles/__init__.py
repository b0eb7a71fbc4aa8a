"""Seasonal components of a series, such as a daily cycle."""

from nodeflow.data.series.cycles.profile import CALENDAR as CALENDAR
from nodeflow.data.series.cycles.profile import Cycles as Cycles
