"""The paper's rho: the largest error of a distance, over the radius. The linear expansion needs it small."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ...geometry import _ball
from ...geometry._checks import inverse_length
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
    chart = _ball.chart(inverse_length(regression.smoother.metric.curvature) * regression.z[:, 1:])
    errors = covariance.internal.sample(_DRAWS, np.random.default_rng(seed))[index].float()

    def ratio(fits: LocalFits) -> Annotated[Tensor, "m"]:
        near = fits.near
        here, there = chart[near.targets, None], near.gather(chart)
        out, back = (
            torch.nn.functional.normalize(v, dim=2).float() for v in (_ball.log(here, there), _ball.log(there, here))
        )
        change = out @ errors[near.targets] + (back[..., None] * near.gather(errors)).sum(2)
        counts = fits.kernel > 1e-2 * (not regression.smoother.kernel.compact)
        return (change.abs() * counts[..., None]).amax(1).mean(1) / fits.squared_radius[:, 0].sqrt()

    return regression.per_row(ratio)
