"""Equations with unknown parameters, and the networks that they are compared with."""
