"""Filling gaps in time series, with an uncertainty band."""
