"""The marginal likelihood of the bias model, and its maximum. See "The bias model" in docs/methods.md.

Terms and responses are standardised here, and a gap of 1 is that between near neighbours.
"""

import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...glm._outcome import UNBOUNDED, Dispersion

# The variance of each term's constant: as good as free.
_FREE = 100.0
# Each field's standard deviation has an exponential prior of this rate, so that chance alone finds no field.
_SD_PRIOR_RATE = 3.0
# exp() of less gives subnormal numbers in the products that follow, which are very slow.
_LEAST_EXPONENT = -60.0
_ABSENT = -18.0  # the logarithm of a variance that is as good as zero


class Parameters(NamedTuple):
    """The optimiser sees their logarithms, joined into one vector."""

    fields: Annotated[Tensor, "2 p"]  # the variance of each term's geodesic field, and of its flat one
    row_effects: Annotated[Tensor, "p"]  # the variance of each term's random effect of a row
    node_effects: Annotated[Tensor, "p"]  # and of a node
    decay: Annotated[Tensor, "2"]
    sigma2: Annotated[Tensor, ""]
    node_sigma2: Annotated[Tensor, ""]

    @classmethod
    def split(cls, vector: Annotated[Tensor, "4*p+4"]) -> "Parameters":
        p = len(vector) // 4 - 1
        fields, row_effects, node_effects, decay, sigma2, node_sigma2 = vector.split([2 * p, p, p, 2, 1, 1])
        return cls(fields.view(2, p), row_effects, node_effects, decay, sigma2[0], node_sigma2[0])

    def joined(self) -> Annotated[np.ndarray, "4*p+4"]:
        return torch.cat([part.flatten() for part in self]).numpy()


@dataclass(frozen=True, eq=False)
class MarginalLikelihood:
    """Of samples of rows, taken as independent of one another. A small table is one sample."""

    x: Annotated[Tensor, "samples s p"]
    y: Annotated[Tensor, "samples s"]
    gaps: Annotated[Tensor, "2 samples s s"]
    same_node: Annotated[Tensor, "samples s s"] | None  # None: the rows of a node share no noise
    noise_varies: Annotated[Tensor, "p"] | bool  # whether the noise's variance may grow with a term's square
    variances: Annotated[Tensor, "samples s"] | float = 1.0  # each row's multiple of sigma2
    dispersion: Dispersion = UNBOUNDED  # the bounds of sigma2

    def parameters(self, logarithms: Annotated[Tensor, "4*p+4"]) -> Parameters:
        """Parts that this model lacks are zero."""
        found = Parameters.split(logarithms.exp())
        found = found._replace(row_effects=self.noise_varies * found.row_effects)
        if self.same_node is None:
            found = found._replace(node_effects=0 * found.node_effects, node_sigma2=0 * found.node_sigma2)
        return found

    def correlations(self, decay: Annotated[Tensor, "2"]) -> Annotated[Tensor, "2 samples s s"]:
        return (-decay[:, None, None, None] * self.gaps).clamp_(min=_LEAST_EXPONENT).exp_()

    def covariance(
        self, parameters: Parameters, correlations: Annotated[Tensor, "2 samples s s"]
    ) -> Annotated[Tensor, "samples s s"]:
        """``C``, that of the responses."""
        x = self.x
        total = _FREE * x @ x.mT
        for variances, correlation in zip(parameters.fields, correlations, strict=True):
            total.addcmul_(correlation, (x * variances) @ x.mT)
        if self.same_node is not None:
            total += self.same_node * ((x * parameters.node_effects) @ x.mT + parameters.node_sigma2)
        total.diagonal(0, 1, 2).add_(parameters.sigma2 * self.variances + x.square() @ parameters.row_effects)
        return total

    def loss(self, logarithms: Annotated[np.ndarray, "4*p+4"]) -> tuple[float, Annotated[np.ndarray, "4*p+4"]]:
        """``log|C| / 2 + y' C^-1 y / 2`` plus the prior's penalty, and its gradient."""
        parameters = self.parameters(torch.tensor(logarithms))
        correlations = self.correlations(parameters.decay)
        root = torch.linalg.cholesky(self.covariance(parameters, correlations))
        inverse = torch.cholesky_inverse(root)
        weights = inverse @ self.y[..., None]
        penalties = _SD_PRIOR_RATE * parameters.fields.sqrt()
        value = root.diagonal(0, 1, 2).log().sum() + (weights[..., 0] * self.y).sum() / 2 + penalties.sum()

        by_covariance = inverse.baddbmm_(weights, weights.mT, beta=0.5, alpha=-0.5)
        by_parameter = self._chain_rule(by_covariance, parameters, correlations)
        by_logarithm = Parameters(*(slope * size for slope, size in zip(by_parameter, parameters, strict=True)))
        return float(value), by_logarithm._replace(fields=by_logarithm.fields + penalties / 2).joined()

    def _chain_rule(
        self,
        by_covariance: Annotated[Tensor, "samples s s"],
        parameters: Parameters,
        correlations: Annotated[Tensor, "2 samples s s"],
    ) -> Parameters:
        """``sum(G * dC / dparameter)`` for ``G = by_covariance``. With autograd, intervals took 40% longer."""
        x = self.x

        def by_term(matrix: Annotated[Tensor, "samples s s"]) -> Annotated[Tensor, "p"]:
            return ((matrix @ x) * x).sum((0, 1))

        by_fields, by_decay = [], []
        for correlation, gap, variances in zip(correlations, self.gaps, parameters.fields, strict=True):
            weighted = by_covariance * correlation
            by_fields.append(by_term(weighted))
            by_decay.append(-by_term(weighted.mul_(gap)) @ variances)
        diagonal = by_covariance.diagonal(0, 1, 2)
        within_nodes = None if self.same_node is None else by_covariance * self.same_node
        return Parameters(
            fields=torch.stack(by_fields),
            row_effects=(diagonal[..., None] * x.square()).sum((0, 1)),
            node_effects=x.new_zeros(x.shape[2]) if within_nodes is None else by_term(within_nodes),
            decay=torch.stack(by_decay),
            sigma2=(diagonal * self.variances).sum(),
            node_sigma2=x.new_zeros(()) if within_nodes is None else within_nodes.sum(),
        )

    def maximum(self) -> Parameters:
        from scipy.optimize import Bounds, minimize

        start, lower, upper = self._start_and_bounds()
        bounds = Bounds(lower.joined(), upper.joined())
        # It stops where doubling any parameter would change the log-likelihood by less than about 0.03.
        options = {"maxiter": 100, "ftol": 0, "gtol": 0.05, "maxcor": 30}
        found = minimize(self.loss, start.joined().clip(bounds.lb, bounds.ub), jac=True, bounds=bounds, options=options)
        # A rough field that imitates the noise is a local optimum, so having no field at all is tried too.
        best = Parameters.split(torch.from_numpy(found.x))
        only_noise = best._replace(fields=lower.fields, sigma2=torch.zeros_like(best.sigma2)).joined()
        only_noise = only_noise.clip(bounds.lb, bounds.ub)
        if self.loss(only_noise)[0] < found.fun:
            found = minimize(self.loss, only_noise, jac=True, bounds=bounds, options=options)
        return self.parameters(torch.from_numpy(found.x))

    def _start_and_bounds(self) -> tuple[Parameters, Parameters, Parameters]:
        """All as logarithms."""
        p = self.x.shape[2]
        ones, one = self.x.new_ones(p), self.x.new_ones(())
        far = self.gaps.flatten(1).mean(1).clamp(min=1).log()  # the typical gap of two rows
        start = Parameters(
            fields=-math.log(3 * p) * ones.expand(2, p),  # each kind of field explains a third of the variance
            row_effects=-math.log(30 * p) * ones,  # and the random effects a tenth of that
            node_effects=-math.log(30 * p) * ones,
            decay=torch.stack([-far[0] / 2 - 1, -far[1]]),  # a middling scale, and one as wide as the data
            sigma2=-1.5 * one,  # about what the fields leave
            node_sigma2=-1.5 * one,
        )
        # A slower decay could not be told from a constant, and one that forgot near neighbours not from noise.
        slowest, fastest = -far - 3, torch.zeros_like(far)
        least, most = one.new_tensor(self.dispersion).log().clamp(-14, 3)
        lower = Parameters(_ABSENT * ones.expand(2, p), _ABSENT * ones, _ABSENT * ones, slowest, least, -14 * one)
        upper = Parameters(5 * ones.expand(2, p), 5 * ones, 5 * ones, fastest, most, 3 * one)
        return start, lower, upper
