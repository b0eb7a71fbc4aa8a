"""Seasonal components of a series, such as a daily cycle."""
