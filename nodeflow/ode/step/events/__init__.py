"""Stopping where a function of time and state crosses zero."""
