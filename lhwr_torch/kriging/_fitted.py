"""A prior that was chosen from a table, with what turns it back into that table's terms."""

from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from ..fields._charts import FLAT, Charts
from ..fields._model import Evidence, Field, FieldModel
from ..fields._space import FieldSpace, many_gaps
from ..fields._terms import standardising_basis
from ..smoothing._least_squares import global_least_squares
from ..smoothing._regression import Regression
from ..uncertainty._saturation import hidden_in_noise
from ._choosing import Effort, choose_prior
from ._condensed import Condensed
from ._prior import Prior

# At this decay, only rows at one place are correlated.
_NODE_DECAY = 1e18
_FREE = 100.0  # the variance of a constant that is as good as free, over that of the responses


@dataclass(frozen=True, eq=False)
class FittedPrior:
    x: Annotated[Tensor, "n p"]
    y: Annotated[Tensor, "n"]
    nodes: Annotated[Tensor, "n"]
    basis: Annotated[Tensor, "p p"]
    is_intercept: Annotated[Tensor, "p"]
    all_rows: FieldSpace
    rows: Condensed  # in standardised terms
    space: FieldSpace  # of the condensed rows
    prior: Prior
    effort: Effort

    @classmethod
    def of(cls, table: Regression, charts: Charts, effort: Effort, prior: Prior | None = None) -> "FittedPrior":
        basis, is_intercept = standardising_basis(table.x, table.constant), table.constant != 0
        rows = Condensed.of(table.x @ basis, table.y, table.groups)
        all_rows = FieldSpace(charts, charts.sites(table.z))
        space = FieldSpace(charts, all_rows.rows[rows.source])
        if prior is None:
            prior = choose_prior(rows, space, is_intercept, effort)
        return cls(table.x, table.y, table.groups, basis, is_intercept, all_rows, rows, space, prior, effort)

    def node_effects_are_noise(self, errors: str) -> bool:
        """Without repeated rows, a slope of each node's own cannot be told from noise that grows with the predictor."""
        return errors == "cluster" or (errors == "robust" and not self.rows.is_replicated)

    def model(self, errors: str) -> FieldModel:
        prior, as_noise = self.prior, self.node_effects_are_noise(errors)
        fields = [
            Field(chart, float(prior.decay[chart, term]), self.basis[:, term] * prior.variance[chart, term].sqrt())
            for chart, term in prior.fields()
        ]
        effects = self.basis * prior.node_variance.sqrt()
        if not as_noise:
            fields += [Field(FLAT, _NODE_DECAY, loadings) for loadings in effects.unbind(1) if loadings.any()]
        return FieldModel(
            space=self.all_rows,
            mean=global_least_squares(self.x).solve(self.y[None])[0],
            fields=sorted(fields, key=lambda field: field.chart),
            sigma2=float(prior.sigma2),
            effects=effects if as_noise else torch.zeros_like(effects),
            clustered=errors == "cluster" and self.rows.shares_nodes,
        )

    def evidence(self) -> Evidence:
        samples, x = self.effort.samples(self.all_rows), self.x @ self.basis
        residuals = self.y - self.x @ global_least_squares(self.x).solve(self.y[None])[0]
        free = _FREE * residuals.square().mean().clamp(max=1e6 * self.prior.sigma2)
        roots = []
        for rows in samples:
            sites = self.all_rows.rows[rows]
            covariance = self.prior.of_signal(many_gaps(sites, sites), x[rows], x[rows])
            covariance += self.prior.of_noise(x[rows], self.nodes[rows]) + free * x[rows] @ x[rows].mT
            roots.append(torch.linalg.cholesky(covariance))
        root = torch.stack(roots)
        return Evidence(samples, root, torch.linalg.solve_triangular(root, residuals[samples, None], upper=False))

    def most_scatter(self) -> Annotated[Tensor, "p"]:
        """The largest variance from node to node of each standardised coefficient that the responses allow."""
        seen = min(len(self.y), self.effort.most_rows)
        hidden = hidden_in_noise(self.x @ self.basis, self.is_intercept, seen)
        return self.prior.node_variance + self.prior.sigma2 * hidden
