"""Labelled images: public data sets, and a user's own folders."""

from nodeflow.data.images.base import ImageData as ImageData
