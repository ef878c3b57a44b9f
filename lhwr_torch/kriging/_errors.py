"""The response and smoothing parts of the field's error. See "The field estimator" in docs/methods.md."""

from typing import Annotated

import torch
from scipy import sparse
from torch import Tensor

from ._posterior import Operator, Posterior
from ._residuals import Residuals
from ._spread import Spread


def node_effects_are_noise(posterior: Posterior, errors: str) -> bool:
    """With one row a node, a slope of each node's own cannot be told from noise that grows with the predictor."""
    return errors == "cluster" or (errors == "robust" and not posterior.rows.shares_nodes)


def model_errors(
    posterior: Posterior,
    sites: Annotated[Tensor, "m c F"],
    errors: str,
    residuals: Residuals | None,
    node_variance: Annotated[Tensor, "p"],
) -> tuple[Annotated[Tensor, "m p p"], Annotated[Tensor, "m p p"], Annotated[Tensor, "m p"]]:
    """Both covariances, and the degrees of freedom of the first. Only ``errors="iid"`` needs no ``residuals``.

    ``node_variance`` is the part of the prior's that may count as smoothing error.
    """
    rows, prior = posterior.rows, posterior.prior
    m, p = len(sites), rows.x.shape[1]
    as_noise = node_effects_are_noise(posterior, errors)
    if as_noise and residuals is not None:
        assumed = Spread(posterior, rows.block_diagonal(residuals.noise))
    else:
        assumed = Spread(posterior, float(prior.sigma2) * sparse.eye_array(len(rows.y), format="csr"))
    observed = None if residuals is None else Spread(posterior, residuals.sandwich(errors == "cluster"))
    response, smoothing = sites.new_empty(2, m, p, p)
    df = sites.new_full((m, p), torch.inf)
    for number, targets in posterior.chunks(sites, "Intervals"):
        operator, covariance = posterior.of_coefficients(number, sites[targets])
        response[targets] = assumed(operator)
        smoothing[targets] = covariance - response[targets]
        if not as_noise and node_variance.any():
            smoothing[targets] += _from_node_effects(posterior, operator, sites[targets], node_variance)
        if observed is not None:
            shares = _shares_by_node(posterior, operator)
            total = response[targets].diagonal(0, 1, 2) / prior.sigma2
            df[targets] = torch.maximum(total, shares.sum(2)).square() / shares.square().sum(2)
            response[targets] = observed(operator)
    return response, smoothing, df


def _from_node_effects(
    posterior: Posterior, operator: Operator, sites: Annotated[Tensor, "m c F"], variances: Annotated[Tensor, "p"]
) -> Annotated[Tensor, "m p p"]:
    """A target's own effect is part of its coefficient. At a training node, the estimate has caught some of it."""
    rows = posterior.rows
    nearest, coincides = posterior.layout.nearest_rows(sites)
    on_its_node = (rows.nodes[operator.rows] == rows.nodes[nearest, None]) & coincides[:, None]
    caught = (posterior.at_own_rows(operator) * on_its_node[:, None]) @ (rows.x[operator.rows] * variances)
    return torch.diag(variances) - caught - caught.mT


def _shares_by_node(posterior: Posterior, operator: Operator) -> Annotated[Tensor, "m p nodes"]:
    """What each node of the block would add to the variance, under independent noise of unit size."""
    nodes = posterior.rows.nodes[operator.rows].unique(return_inverse=True)[1]
    squares = posterior.at_own_rows(operator).square()
    return squares.new_zeros(*squares.shape[:2], int(nodes.max()) + 1).index_add_(2, nodes, squares)
