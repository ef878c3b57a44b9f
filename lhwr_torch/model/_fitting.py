"""``fit`` and ``load``."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from ..design._locations import Locations
from ..design._row_numbers import warn_of_row_numbers
from ..design._rows import Rows
from ..design._settings import Settings
from ..inference._input_checks import COPIES
from ..inference.summary._family_words import family_warnings
from ..inference.summary._text import SUPERVISED
from ..representation._embedding import Embedding
from ..support._messages import warn, warn_once_each
from ._estimators import checked_input, fitted_result, with_estimator
from ._fit import Fit
from ._pool import Pool
from .saving._files import open_saved


class _Default(str):
    """It equals the text, but shows that the user did not ask for it."""


_LOCAL = _Default("local")


def fit(
    X: Any,
    y: Any,
    z: Any,
    *,
    estimator: str = _LOCAL,
    family: str = "gaussian",
    offset: Any = None,
    weights: Any = None,
    links: Any = None,
    vary: Any = None,
    jumps: bool = False,
    group_effects: Any = None,
    variances: Any = None,
    k: int | Sequence[int] | None = None,
    radius: float | Sequence[float] | str | None = None,
    criterion: str = "aicc",
    intercept: bool = True,
    n_jobs: int | None = None,
    **layer_options: Any,
) -> Fit:
    """Fit ``y = x' beta(z) + e`` at each row.

    ``estimator="local"`` is weighted least squares around the row, at one bandwidth. ``"field"`` is the posterior mean
    of random coefficients, in which each term finds its own scales; it takes only ``metric``, ``curvature`` and
    ``reference`` of the options below, and has six of its own. ``links`` is the rows' graph, whose links and degrees
    then add to the locations. ``vary`` lists the terms that may vary, by default all. On a tree, ``jumps``
    also looks for clades on which a coefficient jumps, which ``shifts`` then lists.
    ``group_effects`` labels the rows, in one column or several, and gives each group an intercept of its own.
    ``variances`` are the responses' known sampling variances. ``criterion="ml"`` or ``"reml"`` drops the penalty.

    With ``family="binomial"`` or ``"poisson"``, ``x' beta(z)`` is the logit or the log of the expected response, and a
    binary ``y`` may also be booleans or two labels. ``offset`` is added to ``x' beta(z)``. A row with twice the
    ``weights`` has half the variance, as the mean of two rows would.

    ``z`` is an array of locations or an ``Embedding``, whose nodes the rows meet by the index of ``X``. A graph
    or a ``Network`` as ``z`` gives the field on its links alone, and a tree gives coefficients in Brownian motion.
    ``k`` is one value, a grid, or None to try every value; ``radius`` is one value, a grid or ``"auto"``.
    ``criterion`` is ``"aicc"`` or ``"cv"``, which leaves out all rows of a node together. The other options
    are those of ``LHWR``: ``kernel``, ``metric``, ``curvature``, ``degree``, ``ridge`` and ``reference``.
    ``n_jobs`` processes share the targets of a large fit, and of its intervals, through joblib.

    >>> import numpy as np, lhwr_torch as lh
    >>> rng = np.random.default_rng(0)
    >>> z, x = lh.geometry.lift(rng.normal(size=(60, 2))), rng.normal(size=60)
    >>> lh.fit(x, 1 + 2 * x, z, k=20).coef.mean().round(6).to_dict()
    {'Intercept': 1.0, 'x0': 2.0}
    """
    options = {"k": k, "radius": radius, "criterion": criterion, "intercept": intercept, **layer_options}
    of_response = {"family": family, "offset": offset, "weights": weights}
    of_field = {"vary": vary, "jumps": jumps, "group_effects": group_effects, "variances": variances, "links": links}
    options |= {} if estimator is _LOCAL else {"estimator": estimator}
    rows, settings = checked_input(X, y, with_estimator(of_response | of_field | options, z))
    return fit_checked(rows, z, links, settings, n_jobs)


def fit_checked(rows: Rows, z: Any, links: Any, settings: Settings, n_jobs: int | None) -> Fit:
    locations = Locations.of(z, rows.x.index, settings.metric, links)
    warn_of_row_numbers(locations.embedding or locations.links, rows.x)
    result = fitted_result(rows, locations, settings, n_jobs)
    if count := int(locations.unlocated.sum()):
        warn(f"{count} row(s) belong to nodes without links, whose locations are arbitrary. Consider dropping them.")
    if locations.listed("supervised_nodes").any():
        warn(SUPERVISED)
    warn_once_each(family_warnings(result))
    if result.has_copies:
        warn(COPIES)
    return Fit(result)


def load(path: str | PathLike[str]) -> Fit | Pool | Embedding:
    """Open what a fit, a pool or an embedding saved, or the folder of ``lhwr fit``. No code is run."""
    value = open_saved(Path(path)).value
    if isinstance(value, Embedding):
        return value
    return Pool(value) if value.members else Fit(value)
