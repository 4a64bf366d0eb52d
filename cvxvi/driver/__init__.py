"""Runs a method on a compiled model. The residual, limits, history and status are decided here alone."""
