"""The coefficients as random fields, fitted by marginal likelihood. The estimates themselves never use it.

Each standardised term has a free constant and two independent stationary fields, with the correlations
``cosh(d)^-lambda`` and ``exp(-|q - q'|^2 / l^2)`` in the distances of ``FieldSpace``.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..smoothing._least_squares import global_least_squares
from ..smoothing._regression import Regression
from ._space import FieldSpace, gaps

# Up to this many rows the likelihood is exact; beyond, it is a sum over samples of rows.
EXACT_UP_TO = 700
_SAMPLE_SIZE, _MOST_SAMPLES = 250, 24
# The variance of each constant, in units of the global fit's residual variance: as good as free.
_FREE = 100.0
# A field that forgot its near neighbours could not be told from noise.
_FASTEST_DECAY = 1.0
# Each field's standard deviation has an exponential prior of this rate, so that chance alone finds no field.
_SCEPTICISM = 3.0


class Evidence(NamedTuple):
    """The rows behind the likelihood, the Cholesky factor of their covariance, and their whitened responses."""

    rows: Annotated[Tensor, "samples s"]
    root: Annotated[Tensor, "samples s s"]
    whitened: Annotated[Tensor, "samples s 1"]


@dataclass(frozen=True, eq=False)
class FieldModel:
    """Each ``[p, r]`` factor ``L`` gives the covariance ``L L'`` of a vector of random coefficients."""

    space: FieldSpace
    mean: Annotated[Tensor, "p"]
    fields: Annotated[Tensor, "2 p p"]
    decay: Annotated[Tensor, "2"]
    sigma2: float
    row_noise: Annotated[Tensor, "p p"]  # random effects of a row, which let the noise vary with x
    node_noise: Annotated[Tensor, "p p"]  # random effects that the rows of a node share
    node_sigma2: float

    def noise_variance(self, x: Annotated[Tensor, "... p"]) -> Annotated[Tensor, "..."]:
        return self.row_variance(x) + self.node_loadings(x).square().sum(-1)

    def row_variance(self, x: Annotated[Tensor, "... p"]) -> Annotated[Tensor, "..."]:
        return self.sigma2 + (x @ self.row_noise).square().sum(-1)

    def node_loadings(self, x: Annotated[Tensor, "... p"]) -> Annotated[Tensor, "... p+1"]:
        return torch.cat([x @ self.node_noise, torch.full_like(x[..., :1], self.node_sigma2**0.5)], -1)

    def correlations(self, a: Annotated[Tensor, "... m 2 F"], b: Annotated[Tensor, "... n 2 F"]) -> Tensor:
        """Both fields' correlations minus one, ``[2, ..., m, n]``, which keeps the digits of near pairs."""
        values = gaps(a, b)
        return values.mul_(-self.decay.view(2, *[1] * (values.ndim - 1))).expm1_()


def fit_field_model(regression: Regression, errors: str) -> tuple[FieldModel, Evidence]:
    space, (n, p) = FieldSpace.of(regression), regression.x.shape
    x, y, constant = regression.x, regression.y, regression.constant
    mean = global_least_squares(x).solve(y[None])[0]
    residuals = y - x @ mean
    unit = float(residuals.square().mean().sqrt())
    basis = torch.eye(p, dtype=x.dtype) - constant[:, None] * x.mean(0) * (constant == 0)
    scale = (x @ basis).square().mean(0).sqrt()
    basis = basis * torch.where(scale > 1e-12 * x.abs().amax(0), 1 / scale, 0)
    count = min(_MOST_SAMPLES, 4 * math.ceil(n / (2 * _SAMPLE_SIZE)))
    rows = torch.arange(n)[None] if n <= EXACT_UP_TO else space.samples(count, _SAMPLE_SIZE)
    near, nodes, sites = space.near_gaps(), regression.groups[rows], space.rows[rows]
    likelihood = _Likelihood(
        (x @ basis)[rows],
        residuals[rows] / (unit or 1),
        gaps(sites, sites) / near[:, None, None, None],
        nodes[:, None] == nodes[..., None] if errors == "cluster" and regression.shares_groups else None,
        varies=errors != "iid",
    )
    theta = likelihood.maximum()
    sizes, decay, variances = likelihood.unpack(theta)
    factors, (sigma2, node_sigma2) = unit * basis * sizes.sqrt()[:, None], (unit**2 * variances).tolist()
    root = (unit or 1) * torch.linalg.cholesky(likelihood.covariance(theta)[0])
    evidence = Evidence(rows, root, torch.linalg.solve_triangular(root, residuals[rows, None], upper=False))
    return FieldModel(space, mean, factors[:2], decay / near, sigma2, factors[2], factors[3], node_sigma2), evidence


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """Its parameters are logarithms: each term's variance in four parts, two decays, and two plain variances."""

    x: Annotated[Tensor, "samples s p"]
    y: Annotated[Tensor, "samples s"]
    gaps: Annotated[Tensor, "2 samples s s"]
    same_node: Annotated[Tensor, "samples s s"] | None
    varies: bool

    def unpack(self, theta: Tensor) -> tuple[Annotated[Tensor, "4 p"], Annotated[Tensor, "2"], Annotated[Tensor, "2"]]:
        sizes, decay, variances = theta.exp().split([len(theta) - 4, 2, 2])
        used = theta.new_tensor([1, 1, self.varies, self.same_node is not None])
        return used[:, None] * sizes.view(4, -1), decay, variances * used[[0, 3]]

    def covariance(self, theta: Tensor) -> tuple[Annotated[Tensor, "samples s s"], list[Tensor]]:
        """That of the responses, and the two fields' correlations."""
        (sizes, decay, variances), x = self.unpack(theta), self.x
        total, correlations = _FREE * x @ x.mT, [(-decay[c] * self.gaps[c]).clamp_(min=-60).exp_() for c in range(2)]
        for size, correlation in zip(sizes, correlations, strict=False):
            total.addcmul_(correlation, x * size @ x.mT)
        if self.same_node is not None:
            total += self.same_node * (x * sizes[3] @ x.mT + variances[1])
        total.diagonal(0, 1, 2).add_(variances[0] + x.square() @ sizes[2])
        return total, correlations

    def maximum(self) -> Tensor:
        from scipy.optimize import minimize

        p, far = self.x.shape[2], self.gaps.flatten(1).mean(1).clamp(min=1).log().tolist()
        start = [-math.log(3 * p)] * (2 * p) + [-math.log(30 * p)] * (2 * p) + [-far[0] / 2 - 1, -far[1], -1.5, -1.5]
        bounds = [(-18, 5)] * (4 * p) + [(-reach - 3, math.log(_FASTEST_DECAY)) for reach in far] + [(-14, 3)] * 2
        options = {"maxiter": 100, "ftol": 0, "gtol": 0.05, "maxcor": 30}
        found = minimize(self._loss, start, jac=True, bounds=bounds, options=options)
        # A rough field that imitates the noise is a local optimum, so having no field at all is tried too.
        bare = np.array([-18] * (2 * p) + [*found.x[2 * p : -2], 0, found.x[-1]])
        if self._loss(bare)[0] < found.fun:
            found = minimize(self._loss, bare, jac=True, bounds=bounds, options=options)
        return torch.from_numpy(found.x)

    def _loss(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log-likelihood, whose derivative in the covariance ``C`` is ``(C^-1 - a a') / 2``."""
        theta, x = torch.tensor(values), self.x
        (sizes, decay, variances), (covariance, correlations) = self.unpack(theta), self.covariance(theta)
        root = torch.linalg.cholesky(covariance)
        slope = torch.cholesky_inverse(root)
        a = slope @ self.y[..., None]
        slope.baddbmm_(a, a.mT, alpha=-1)

        def by_term(matrix: Tensor) -> Annotated[Tensor, "p"]:
            return (matrix @ x * x).sum((0, 1))

        fields, own = [correlation.mul_(slope) for correlation in correlations], slope.diagonal(0, 1, 2)
        shared = x.new_zeros(1, x.shape[1], x.shape[1]) if self.same_node is None else slope * self.same_node
        by_size = torch.stack([*map(by_term, fields), (own[..., None] * x.square()).sum((0, 1)), by_term(shared)])
        by_decay = torch.stack([-by_term(fields[c].mul_(self.gaps[c])) @ sizes[c] for c in range(2)])
        penalty = _SCEPTICISM * sizes.sqrt() * x.new_tensor([[1], [1], [0], [0]])
        gradient = [
            (by_size * sizes + penalty).flatten(),
            by_decay * decay,
            torch.stack([own.sum(), shared.sum()]) * variances,
        ]
        loss = root.diagonal(0, 1, 2).log().sum() + (a[..., 0] * self.y).sum() / 2 + penalty.sum()
        return float(loss), torch.cat(gradient).numpy() / 2
