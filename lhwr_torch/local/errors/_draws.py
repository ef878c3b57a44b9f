"""Joint draws of the local fits' response and smoothing errors. See "Joint errors" in docs/methods.md."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ...field._prior_draws import located_draws, normals
from ...field.kernels._kernels import Sites
from ...representation._factored import push
from .._regression import Regression
from .._smoother import LocalFits
from ._response import ResponseNoise
from ._smoothing import Bias


def response_draws(noise: ResponseNoise, count: int, rng: np.random.Generator) -> Annotated[Tensor, "n p B"]:
    draws = normals(rng, int(noise.clusters.max()) + 1, count)[noise.clusters]
    return noise.regression.per_row(lambda fits: _times(noise.loadings(fits, fits.system.operator()), fits, draws))


def smoothing_draws(
    regression: Regression, bias: Bias, count: int, rng: np.random.Generator
) -> Annotated[Tensor, "n p B"]:
    """The errors of fits to noiseless responses, whose coefficients come from the bias model."""
    model, x = bias.model, regression.x
    fields = x.new_zeros(*x.shape, count)
    if model.components:
        fields = located_draws(model.components, Sites(model.space.rows, regression.groups[:, None]), count, rng)
        fields -= fields.mean(0)
    responses, constants = torch.einsum("np,npb->nb", x, fields), model.mean[:, None] * normals(rng, count)

    def error(fits: LocalFits) -> Annotated[Tensor, "m p B"]:
        operator, own = fits.system.operator(), fields[fits.near.targets]
        kept = operator @ fits.near.gather(x)  # the identity, but for a ridge
        from_neighbors = _times(operator, fits, responses) - kept @ own
        return bias.share.sqrt()[:, None] * from_neighbors + (kept - torch.eye(x.shape[1]).to(x)) @ (own + constants)

    return regression.per_row(error)


def _times(
    operator: Annotated[Tensor, "m p K"], fits: LocalFits, responses: Annotated[Tensor, "n B"]
) -> Annotated[Tensor, "m p B"]:
    return push(operator[..., None], fits.near.index, responses[:, None])
