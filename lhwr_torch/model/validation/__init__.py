"""Errors on held-out rows: folds, cross-fitting and comparisons."""
