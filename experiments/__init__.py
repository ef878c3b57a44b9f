"""Seeded studies of the library, through its public API. Run one with ``python -m experiments.NAME``."""
