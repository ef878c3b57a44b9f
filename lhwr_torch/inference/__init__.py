"""Intervals, tests and comparisons, for any ``Estimator``."""
