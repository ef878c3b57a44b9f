"""Figures on matplotlib. Each function draws on ``ax``, or on a new figure, and returns the axes.

Maps take a ``view``: ``"poincare"`` is the disk; ``"tangent"`` keeps each point's direction and true distance
from the origin; ``"rank"`` keeps only the order of the distances, and fills the disk evenly, which suits the leaves
of a deep taxonomy, and draws edges straight. ``"auto"`` takes the first of these in which the points do not crowd
the rim. For a fit on an embedded tree or taxonomy, ``"tree"`` draws the tree itself.
"""

from . import _backend  # noqa: F401
from ._charts import bandwidth, error_parts
from ._maps import coefficients, disk, lisa
from ._surface import hyperboloid

__all__ = ["bandwidth", "coefficients", "disk", "error_parts", "hyperboloid", "lisa"]
