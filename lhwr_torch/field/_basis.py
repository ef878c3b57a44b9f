"""Standardised terms, so that the bias model depends on neither the units nor the origin of a predictor."""

from typing import Annotated

import torch
from torch import Tensor


def standardising_basis(x: Annotated[Tensor, "n p"], constant: Annotated[Tensor, "p"]) -> Annotated[Tensor, "p p"]:
    """``B``, such that the columns of ``x B`` have a mean square of one, and beside an intercept a mean of zero.

    ``constant`` is what ``constant_column`` gives. A column that does not vary becomes zero.
    Coefficients ``b`` of ``x B`` are the coefficients ``B b`` of ``x``.
    """
    means = x.mean(0) * (constant == 0)
    centering = torch.eye(x.shape[1], dtype=x.dtype, device=x.device) - constant[:, None] * means
    size = (x @ centering).square().mean(0).sqrt()
    varies = size > 1e-12 * x.abs().amax(0)
    return centering * torch.where(varies, 1 / size, 0)
