"""How much each coefficient varies under the prior, and over what range."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from .._prior import Prior
from ..kernels._space import FieldSpace, many_gaps

_FROM_ROWS, _TO_ROWS = 200, 3000


class Extent(NamedTuple):
    sd: Annotated[Tensor, "p"]  # of the fields over the rows
    alike: Annotated[Tensor, "p"]  # the share of pairs whose squared difference is under half the mean; NaN if constant
    node_sd: Annotated[Tensor, "p"]  # of the node effects


def extent(prior: Prior, space: FieldSpace, basis: Annotated[Tensor, "p p"]) -> Extent:
    """For the terms of the table, whose coefficients are ``basis`` times the standardised ones."""
    semivariances = basis.square() @ _semivariances(prior, space)
    mean = semivariances.mean(1)
    alike = (semivariances < mean[:, None] / 2).to(mean).mean(1)
    return Extent(mean.sqrt(), torch.where(mean > 0, alike, torch.nan), (basis.square() @ prior.node_variance).sqrt())


def field_variances(prior: Prior, space: FieldSpace) -> Annotated[Tensor, "p"]:
    """Of each standardised term's fields over the rows, as the prior expects it."""
    return _semivariances(prior, space).mean(1)


def _semivariances(prior: Prior, space: FieldSpace) -> Annotated[Tensor, "p pairs"]:
    gaps = many_gaps(space.rows[space.spread_rows(_FROM_ROWS)], space.rows[space.spread_rows(_TO_ROWS)])
    semivariances = gaps.new_zeros(len(prior.node_variance), gaps[0].numel())
    for chart, term in prior.fields():
        semivariances[term] += prior.variance[chart, term] - prior.kernel(gaps, chart, term).flatten()
    return semivariances
