"""The response and smoothing parts of the field's error. See "The field estimator" in docs/methods.md."""

from typing import Annotated

import torch
from scipy import sparse
from torch import Tensor

from .._fitted import FittedPrior
from ..solvers._condensed import times
from ..solvers._posterior import Operator, Posterior
from ..solvers._sandwich import Sandwich


class Noise:
    """The noise's covariance in the condensed rows: as the model has it, and as the response part takes it."""

    def __init__(self, fitted: FittedPrior, errors: str) -> None:
        rows = fitted.rows
        self.assumed = float(fitted.prior.sigma2) * sparse.eye_array(len(rows.y), format="csr")
        self.observed = None if errors == "iid" else fitted.residuals.sandwich(errors == "cluster")
        if fitted.node_effects_are_noise(errors):
            self.assumed = rows.block_diagonal(fitted.residuals.noise)


def model_errors(
    posterior: Posterior,
    sites: Annotated[Tensor, "m c F"],
    noise: Noise,
    node_variance: Annotated[Tensor, "p"],
    basis: Annotated[Tensor, "p p"],
) -> tuple[Annotated[Tensor, "m p p"], Annotated[Tensor, "m p p"], Annotated[Tensor, "m p"]]:
    """Both covariances in the table's terms, and the degrees of freedom of the first.

    ``node_variance`` is the part of the prior's that counts as smoothing error.
    """
    m, p = len(sites), len(basis)
    assumed = Sandwich(posterior, noise.assumed)
    observed = None if noise.observed is None else Sandwich(posterior, noise.observed)
    response, smoothing = sites.new_empty(2, m, p, p)
    df = sites.new_full((m, p), torch.inf)
    for number, targets in posterior.chunks(sites, "Intervals"):
        operator, covariance = posterior.of_coefficients(number, sites[targets])
        response[targets] = assumed(operator)
        smoothing[targets] = covariance - response[targets]
        if node_variance.any():
            smoothing[targets] += _from_node_effects(posterior, operator, sites[targets], node_variance)
        if observed is not None:
            rows = operator.rows
            weights = basis @ posterior.at_own_rows(operator)
            shares = shares_by_node(weights, noise.assumed[rows.numpy()][:, rows.numpy()], posterior.rows.nodes[rows])
            # In a large table the rest comes from so many nodes that it is as good as known.
            total = (basis @ response[targets] @ basis.mT).diagonal(0, 1, 2)
            df[targets] = torch.maximum(total, shares.sum(2)).square() / shares.square().sum(2)
            response[targets] = observed(operator)
    return basis @ response @ basis.mT, basis @ smoothing @ basis.mT, df


def _from_node_effects(
    posterior: Posterior, operator: Operator, sites: Annotated[Tensor, "m c F"], variances: Annotated[Tensor, "p"]
) -> Annotated[Tensor, "m p p"]:
    """A target's own effect is part of its coefficient. At a training node, the estimate has caught some of it."""
    rows = posterior.rows
    nearest, coincides = posterior.layout.nearest_rows(sites)
    on_its_node = (rows.nodes[operator.rows] == rows.nodes[nearest, None]) & coincides[:, None]
    caught = (posterior.at_own_rows(operator) * on_its_node[:, None]) @ (rows.x[operator.rows] * variances)
    return torch.diag(variances) - caught - caught.mT


def shares_by_node(
    weights: Annotated[Tensor, "m p K"], noise: Annotated[sparse.csr_array, "K K"], nodes: Annotated[Tensor, "K"]
) -> Annotated[Tensor, "m p nodes"]:
    """What each node adds to the variance of a weighted sum of the noise."""
    numbers = nodes.unique(return_inverse=True)[1]
    products = weights * times(noise, weights.flatten(0, 1).mT.contiguous()).mT.reshape(weights.shape)
    return products.new_zeros(*products.shape[:2], int(numbers.max()) + 1).index_add_(2, numbers, products)
