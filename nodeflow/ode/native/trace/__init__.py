"""Tracing what a field computes, and checking in every solve that the trace is still valid."""
