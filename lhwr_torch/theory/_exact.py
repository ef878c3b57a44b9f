"""Finite-sample moments given the design, and the joint limit law of both stages."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..geometry._checks import as_floating
from ..glm._outcome import Outcome
from ..local._layer import LHWR, bind
from ..local._regression import Regression
from ..local._smoother import LocalFits
from ..support._modes import without_autocast
from ._space import Field


class ConditionalMoments(NamedTuple):
    mean: Annotated[Tensor, "m p"]
    bias: Annotated[Tensor, "m p"]
    covariance: Annotated[Tensor, "m p p"]


class Normal(NamedTuple):
    mean: Annotated[Tensor, "... p"]
    covariance: Annotated[Tensor, "... p p"]


@without_autocast()
def conditional_moments(
    layer: LHWR,
    x: Annotated[Tensor, "n p"],
    z: Annotated[Tensor, "n d+1"],
    beta: Field,
    noise: float | Annotated[Tensor, "n"] | Annotated[Tensor, "n n"],
    at: Annotated[Tensor, "m d+1"] | None = None,
) -> ConditionalMoments:
    """The exact ``A m``, ``A m - beta(at)`` and ``A Sigma A'`` of the layer's output, given ``x`` and ``z``.

    Here ``beta`` maps many points at once, to ``[n, p]``. ``noise`` is one variance, one for each row, or ``Sigma``.
    Singular fits give NaN.
    """
    if layer.family != "gaussian":
        raise ValueError(
            f"These moments hold only for least squares, not for family={layer.family!r}. Simulate responses instead."
        )
    x, sigma = as_floating(x), as_floating(noise)
    smoother, x, _, z, at = bind(layer, x, x.new_zeros(len(x)), z, at)
    field, n = as_floating(beta(z)).to(x), len(x)
    if field.shape != x.shape or sigma.shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"beta(z) needs the shape of x, {list(x.shape)}, and noise the shape [], [{n}] or [{n}, {n}], "
            f"but they have {list(field.shape)} and {list(sigma.shape)}."
        )
    signal, sigma = (x * field).sum(1), sigma.to(x) if sigma.ndim else sigma.to(x).expand(n)

    def moments(fits: LocalFits) -> tuple[Tensor, Tensor]:
        near = fits.near
        operator = fits.system.operator().masked_fill((fits.empty | fits.system.singular)[:, None, None], torch.nan)
        mean = (operator @ near.gather(signal)[..., None])[..., 0]
        if sigma.ndim == 1:
            return mean, operator * near.gather(sigma)[:, None] @ operator.mT
        dense = operator.new_zeros(*operator.shape[:2], n).scatter_add(
            2, near.index[:, None].expand_as(operator), operator
        )
        return mean, dense @ sigma @ dense.mT

    with torch.no_grad():
        mean, covariance = Regression(smoother, x, Outcome(signal), z, torch.arange(n)).per_target(moments, at)
    return ConditionalMoments(mean, mean - as_floating(beta(at)), covariance)


def joint_law(
    response: Annotated[Tensor, "... p p"],
    representation: Annotated[Tensor, "... p p"],
    cross: Annotated[Tensor, "... p p"] | None = None,
    mean: Annotated[Tensor, "... p"] | None = None,
) -> Normal:
    """The normal law of the sum of both stages' errors: ``N(b_R, V + V_R + C + C')``.

    ``cross`` is the covariance of the response error with the representation error, whose mean is ``mean``.
    """
    first, second = as_floating(response), as_floating(representation)
    mixed = torch.zeros_like(first) if cross is None else as_floating(cross)
    centre = first.new_zeros(first.shape[:-1]) if mean is None else as_floating(mean)
    if (
        first.ndim < 2
        or not first.shape == first.mT.shape == second.shape == mixed.shape
        or centre.shape != first.shape[:-1]
    ):
        raise ValueError(
            f"The covariances need one shape [..., p, p], and mean [..., p]; response has {list(first.shape)}."
        )
    joint = torch.cat([torch.cat([first, mixed], -1), torch.cat([mixed.mT, second], -1)], -2)
    if torch.linalg.eigvalsh(joint).min() < -1e-6 * joint.abs().max():
        raise ValueError("These blocks form no covariance: cross is too large for the two variances. Check its scale.")
    return Normal(centre, first + second + mixed + mixed.mT)
