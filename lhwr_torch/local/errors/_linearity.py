"""The paper's rho: the largest error of a distance, over the radius. The linear expansion needs it small."""

from typing import Annotated

import numpy as np
from torch import Tensor
from torch.nn.functional import normalize

from ...geometry import _ball
from ...geometry._metrics import Lorentz
from ...representation._covariance import LocationCovariance
from ...support._modes import without_autocast
from .._regression import Regression
from .._smoother import LocalFits

_DRAWS = 16


@without_autocast()
def distance_error_ratio(
    regression: Regression, covariance: LocationCovariance, index: Annotated[Tensor, "n"], seed: int
) -> Annotated[Tensor, "n"]:
    """For each row, ``max_i |d_hat_i - d_i| / h`` over its neighbours, averaged over draws of the errors.

    The errors of the distances are their first variations, ``-<a, u_zq> - <b, u_qz>``.
    """
    metric = regression.smoother.metric
    metric = Lorentz(metric.curvature) if metric.hyperbolic else metric
    chart = metric.rows(regression.z)
    errors = covariance.internal.sample(_DRAWS, np.random.default_rng(seed))[index].float()

    def ratio(fits: LocalFits) -> Annotated[Tensor, "m"]:
        near = fits.near
        here, there = chart[near.targets, None], near.gather(chart)
        towards = _ball.log if metric.hyperbolic else lambda start, end: (end - start)[..., :-1]
        out, back = (normalize(v, dim=2).float() for v in (towards(here, there), towards(there, here)))
        change = out @ errors[near.targets] + (back[..., None] * near.gather(errors)).sum(2)
        counts = fits.kernel > 1e-2 * (not regression.smoother.kernel.compact)
        return (change.abs() * counts[..., None]).amax(1).mean(1) / fits.squared_radius[:, 0].sqrt()

    return regression.per_row(ratio)
