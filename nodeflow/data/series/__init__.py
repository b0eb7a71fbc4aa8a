"""Irregular time series with gaps."""

from nodeflow.data.series.base import SeriesBatch as SeriesBatch
from nodeflow.data.series.base import SeriesData as SeriesData
from nodeflow.data.series.masking.base import MaskedSeries as MaskedSeries
