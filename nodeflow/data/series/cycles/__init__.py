"""Rhythms that repeat, such as a day's."""

from nodeflow.data.series.cycles.profile import CALENDAR as CALENDAR
from nodeflow.data.series.cycles.profile import Cycles as Cycles
