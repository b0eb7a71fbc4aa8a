"""Networks that fill the gaps in irregular time series."""

from nodeflow.networks.series.base import Reconstruction as Reconstruction
from nodeflow.networks.series.base import SeriesNetwork as SeriesNetwork
