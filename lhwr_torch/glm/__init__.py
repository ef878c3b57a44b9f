"""Generalised linear models: the families, and batched fits by least squares and by Newton's method."""
