"""The response and smoothing parts of the field's error. See "The errors of the field" in docs/methods.md."""

from typing import Annotated, NamedTuple

import torch
from scipy import sparse
from torch import Tensor

from ...inference._estimator import SamplingError
from .._fitted import FittedField
from ..kernels._kernels import Sites
from ..solvers._condensed import times
from ..solvers._posterior import Operator, Posterior
from ..solvers._residuals import noise_with_node_effects
from ..solvers._sandwich import Sandwich


class NoiseCovariance(NamedTuple):
    """In the condensed rows: as the model has it, and as the response part takes it."""

    assumed: Annotated[sparse.csr_array, "r r"]
    observed: Annotated[sparse.csr_array, "r r"] | None  # None: as assumed
    has_node_effects: bool

    @classmethod
    def of(cls, fitted: FittedField, errors: str) -> "NoiseCovariance":
        observed = None if errors == "iid" else fitted.residuals.sandwich(errors == "cluster")
        if fitted.node_effects_are_noise(errors):
            return cls(noise_with_node_effects(fitted.rows, fitted.prior), observed, True)
        return cls(sparse.eye_array(len(fitted.rows.y), format="csr"), observed, False)


def sampling_error(fitted: FittedField, sites: Sites, errors: str, of_nodes: Annotated[Tensor, "p p"]) -> SamplingError:
    """``of_nodes`` is the covariance of the node effects, as far as they are part of a coefficient."""
    posterior, noise, p = fitted.posterior, NoiseCovariance.of(fitted, errors), fitted.prior.terms
    assumed = Sandwich(posterior, noise.assumed if noise.has_node_effects else None)
    observed = None if noise.observed is None else Sandwich(posterior, noise.observed)
    response, smoothing = fitted.shift.new_empty(2, len(sites), p, p)
    df = fitted.shift.new_full((len(sites), p), torch.inf)
    for number, targets in posterior.chunks(sites, "Intervals"):
        operator, covariance = posterior.of_coefficients(number, sites[targets])
        response[targets] = assumed(operator)
        smoothing[targets] = covariance - response[targets]
        if of_nodes.any() and not noise.has_node_effects:
            # A target's own effect is part of its coefficient. At a training node, the estimate has caught some of it.
            caught = _from_own_node(posterior, operator, sites.nodes[targets]) @ of_nodes
            smoothing[targets] += of_nodes - caught - caught.mT
        if observed is not None:
            rows = operator.rows.numpy()
            weights = posterior.at_block_rows(operator)
            shares = shares_by_node(weights, noise.assumed[rows][:, rows], posterior.sites.nodes[rows])
            # In a large table the rest comes from so many nodes that it is as good as known.
            total = response[targets].diagonal(0, 1, 2)
            df[targets] = torch.maximum(total, shares.sum(2)).square() / shares.square().sum(2)
            response[targets] = observed(operator)
    return SamplingError(response, smoothing, df)


def _from_own_node(
    posterior: Posterior, operator: Operator, nodes: Annotated[Tensor, "m"]
) -> Annotated[Tensor, "m p p"]:
    """The sum of ``A_i x_i'`` over the rows on each target's node."""
    targets, places = (nodes[:, None] == posterior.sites.nodes[operator.rows]).nonzero(as_tuple=True)
    rows = operator.rows[places]
    columns = operator.near[targets, :, places] @ operator.directions.mT
    columns += (operator.broad[targets] * posterior.to_weights[rows, None]).sum(2)
    products = columns[:, :, None] * posterior.rows.x[rows, None]
    return products.new_zeros(len(nodes), *products.shape[1:]).index_add_(0, targets, products)


def shares_by_node(
    weights: Annotated[Tensor, "m p K"], noise: Annotated[sparse.csr_array, "K K"], nodes: Annotated[Tensor, "K"]
) -> Annotated[Tensor, "m p nodes"]:
    """What each node adds to the variance of a weighted sum of the noise."""
    numbers = nodes.unique(return_inverse=True)[1]
    products = weights * times(noise, weights.flatten(0, 1).mT.contiguous()).mT.reshape(weights.shape)
    return products.new_zeros(*products.shape[:2], int(numbers.max()) + 1).index_add_(2, numbers, products)
