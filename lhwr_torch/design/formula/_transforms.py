"""The transforms that take constants from the training rows."""

from typing import Annotated, Any

import numpy as np
from formulaic.transforms import TRANSFORMS

STATEFUL = ("center", "scale", "standardize", "poly")
# Far above any degree that a local regression can estimate.
_MAX_DEGREE = 50


def transform(
    function: str, x: Annotated[np.ndarray, "n ..."], options: dict[str, Any], state: dict[str, Any]
) -> Annotated[np.ndarray, "n ..."]:
    """An empty ``state`` is filled with the constants of ``x``. A filled one is applied."""
    if function == "poly":
        options = _poly_options(x, training=not state, **options)
    elif not state and function != "center":
        _check_spread(x, options)
    return np.asarray(TRANSFORMS[function](x, **options, _state=state))


def _poly_options(x: np.ndarray, training: bool, degree: float = 1, raw: float = False) -> dict[str, Any]:
    if x.ndim != 1:
        raise ValueError("poly takes one column, not several.")
    if isinstance(degree, bool) or degree not in range(1, _MAX_DEGREE + 1):
        raise ValueError(f"The degree must be a whole number from 1 to {_MAX_DEGREE}, but it is {degree:g}.")
    if raw not in (True, False):
        raise ValueError(f"raw must be TRUE or FALSE, but it is {raw:g}.")
    if training and not raw and degree >= len(np.unique(x)):
        raise ValueError(f"The degree must be less than the {len(np.unique(x))} distinct value(s). Lower it.")
    return {"degree": int(degree), "raw": bool(raw)}


def _check_spread(x: np.ndarray, options: dict[str, Any]) -> None:
    """Rounding gives a constant column a tiny spread, and dividing by that would give plausible numbers."""
    centers = options.get("center", True) is True
    divides = options.get("scale", options.get("rescale", True)) is True
    if centers and divides and (x == x[:1]).all(axis=0).any():
        raise ValueError("Its values are the same in every row, so they cannot be scaled. Remove the term.")
