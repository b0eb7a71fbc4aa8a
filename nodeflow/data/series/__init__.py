"""Irregular time series with gaps."""

from nodeflow.data.series.base import Question as Question
from nodeflow.data.series.base import SeriesBatch as SeriesBatch
from nodeflow.data.series.base import SeriesData as SeriesData
