"""Data with known truth: points, graphs and coefficient fields."""

from ._fields import bump_field, smooth_field
from ._graphs import latent_graph
from ._points import uniform_ball

__all__ = ["bump_field", "latent_graph", "smooth_field", "uniform_ball"]
