"""Checks of a fitted smoother."""
