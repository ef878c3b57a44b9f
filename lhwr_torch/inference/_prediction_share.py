"""How much of the representation part a prediction needs. See "The three parts of the error" in docs/methods.md.

The training rows' locations are wrong too, so the fitted noise and roughness already hold some of it.
"""

from typing import Annotated

import numpy as np
from torch import Tensor

from ._error_parts import Targets, variances_along
from ._estimator import Estimator

_LEVEL, _CRITICAL = 0.95, 1.96
_CLEAR = 2.0  # standard errors


def has_even_normal_noise(estimator: Estimator) -> bool:
    """The check needs that, so every other fit keeps the whole part."""
    return estimator.outcome.is_gaussian and estimator.outcome.weights is None


def supported_share(
    targets: Targets, x: Annotated[Tensor, "m p"], held_out_errors: Annotated[Tensor, "m"], errors: str
) -> float:
    """All of it, unless the intervals at these targets clearly cover too often."""
    response, smoothing, representation = variances_along(x.numpy(), targets, "total", errors)
    noise = targets.estimator.noise_variance(x, "total", errors).numpy()
    beyond = (held_out_errors.numpy() / _CRITICAL) ** 2 - noise - response - smoothing
    usable = np.isfinite(beyond) & (representation > 0)
    # The share at which each row's interval would just hold its response.
    needed, count = beyond[usable] / representation[usable], len(np.unique(targets.locations.index.numpy()[usable]))
    if not count or (needed <= 1).mean() < _LEVEL + _CLEAR * (_LEVEL * (1 - _LEVEL) / count) ** 0.5:
        return 1.0
    return max(0.0, float(np.quantile(needed, _LEVEL)))
