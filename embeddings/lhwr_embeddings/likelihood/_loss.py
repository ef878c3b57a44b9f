"""The link model's negative log posterior in plain torch. See "The link likelihood" in docs/methods.md."""

from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from lhwr_torch.internal import ball, to_normal, untraced

from ..shared._distances import TIP
from ._model import Likelihood, link_prior_loss
from ._weights import Weights


def log_odds(
    first: Annotated[Tensor, "m d+1"], second: Annotated[Tensor, "m d+1"], a: Tensor | float, b: Tensor | float
) -> Annotated[Tensor, "m"]:
    """Of pairs of charts."""
    return a - 2 * b * (ball.separation(first, second) + TIP).sqrt().asinh()


def negative_log_posterior(likelihood: Likelihood, spatial: Annotated[Tensor, "N d"], a: Tensor, b: Tensor) -> Tensor:
    """On a large graph each call draws its own sample of the non-links, which the derivatives hold fixed."""
    charts = ball.chart(spatial)

    def draw(charts: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, ...]:
        points = np.ascontiguousarray(charts.cpu().double().numpy())
        pairs = likelihood.source.joint(points, points, float(a), float(b), likelihood.rng)
        parts = pairs.owner, pairs.partner.astype(np.int64), pairs.weight, pairs.linked
        return tuple(torch.tensor(part, device=charts.device) for part in parts)

    first, second, weight, linked = untraced(draw, charts, a, b)
    odds = log_odds(charts.index_select(0, first), charts.index_select(0, second), a, b)
    of_links = -(weight * torch.nn.functional.logsigmoid(torch.where(linked, odds, -odds))).sum()
    q = to_normal(spatial)
    of_points = q.square().sum() / (2 * likelihood.spread**2) + likelihood.given_losses(q).sum()
    return of_links + of_points + link_prior_loss(a, b) + likelihood.cox_reid_power(q.shape[1]) * b.log()


def loss_of_weights(weights: Weights, spatial: Annotated[Tensor, "N d"], intercept: Tensor, slope: Tensor) -> Tensor:
    """Each link is listed twice."""
    charts = ball.chart(spatial)
    residuals = weights.logs.to(spatial) - intercept + slope * weights.lengths(charts, charts)
    return (residuals / weights.law.sd).square().sum() / 4
