"""Gauss-Newton on exact Jacobians, and the standard errors that they give."""
