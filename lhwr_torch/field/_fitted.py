"""A prior that was chosen from a table, with what turns it back into that table's terms."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

from torch import Tensor

from ..design._data import Data
from ..glm._least_squares import global_least_squares
from ..inference._damping import detection_limit
from ._basis import standardising_basis
from ._prior import Prior
from .errors._random_fields import Field, RandomFields
from .kernels._charts import FLAT, GEODESIC, Charts
from .kernels._space import FieldSpace
from .solvers import _layout
from .solvers._condensed import Condensed
from .solvers._layout import Approximation
from .solvers._posterior import Posterior
from .solvers._residuals import Residuals
from .variances._choosing import Effort, choose_prior
from .variances._unseen import Unseen
from .variances._whitened_rows import WhitenedRows
from .variation._extent import field_variances

# At this decay, only rows at one place are correlated.
_NODE_DECAY = 1e18


@dataclass(frozen=True, eq=False)
class FittedPrior:
    even: WhitenedRows
    nodes: Annotated[Tensor, "n"]
    basis: Annotated[Tensor, "p p"]
    is_intercept: Annotated[Tensor, "p"]
    all_rows: FieldSpace
    rows: Condensed  # in standardised terms
    space: FieldSpace  # of the condensed rows
    prior: Prior
    unseen: Unseen
    effort: Effort
    approximation: Approximation

    @classmethod
    def of(
        cls,
        table: Data,
        even: WhitenedRows,
        charts: Charts,
        effort: Effort,
        counted: Annotated[Tensor, "n"] | slice = slice(None),
        chosen: tuple[Prior, Unseen] | None = None,
        earlier: Prior | None = None,
        stated: tuple[Tensor, Approximation] | None = None,
    ) -> "FittedPrior":
        """Unless it is ``chosen`` already, the prior is searched for, perhaps from an ``earlier`` one.

        The terms are standardised over the ``counted`` rows, unless a file has ``stated`` the basis.
        """
        basis, approximation = stated or (standardising_basis(table.x[counted], table.constant), _layout.APPROXIMATION)
        is_intercept = table.constant != 0
        rows = Condensed.of(even.x @ basis, even.y, table.nodes, even.extra_observations)
        all_rows = FieldSpace(charts, charts.sites(table.z))
        space = FieldSpace(charts, all_rows.rows[rows.source])
        prior, unseen = chosen or choose_prior(rows, space, is_intercept, effort, even.dispersion, earlier)
        return cls(even, table.nodes, basis, is_intercept, all_rows, rows, space, prior, unseen, effort, approximation)

    @property
    def x(self) -> Annotated[Tensor, "n p"]:
        return self.even.x

    @property
    def y(self) -> Annotated[Tensor, "n"]:
        return self.even.y

    @property
    def first_of_node(self) -> Annotated[Tensor, "n"]:
        """For each row of the table, the first condensed row on its node."""
        return self.rows.slots[self.nodes.unique(return_inverse=True)[1], 0]

    @cached_property
    def counted_space(self) -> FieldSpace:
        """That of the condensed rows with a weight."""
        return FieldSpace(self.space.charts, self.space.rows[self.rows.x.any(1)])

    @cached_property
    def coefficients(self) -> Annotated[Tensor, "r p"]:
        """The standardised estimates at the condensed rows."""
        return self.posterior.mean(self.space.rows)

    @property
    def row_estimates(self) -> Annotated[Tensor, "n p"]:
        """Those at the table's rows, in its terms."""
        return (self.coefficients @ self.basis.mT)[self.first_of_node]

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.rows, self.space, self.prior, self.approximation)

    @cached_property
    def residuals(self) -> Residuals:
        return Residuals(self.posterior)

    @cached_property
    def global_fit(self) -> Annotated[Tensor, "p"]:
        return global_least_squares(self.x).solve(self.y[None])[0]

    @cached_property
    def scale(self) -> Annotated[Tensor, ""]:
        """The root mean square of the global fit's residuals."""
        return (self.y - self.x @ self.global_fit)[self.even.scales > 0].square().mean().sqrt()

    def node_effects_are_noise(self, errors: str) -> bool:
        """Without repeated rows, a slope of each node's own cannot be told from noise that grows with the predictor."""
        is_uneven = errors == "robust" or self.even.dispersion.allows_overdispersion
        return errors == "cluster" or (is_uneven and not self.rows.is_replicated)

    def node_variance_of_coefficients(self, errors: str) -> Annotated[Tensor, "p"]:
        """That of the node effects, unless they count as noise."""
        return self.prior.node_variance * (not self.node_effects_are_noise(errors))

    def random_fields(self, node_variance: Annotated[Tensor, "p"]) -> RandomFields:
        """In the table's terms, with the unseen fields, and with node effects of these variances."""
        prior = self.prior
        fields = [
            Field(chart, float(prior.decay[chart, term]), self.basis[:, term] * prior.variance[chart, term].sqrt())
            for chart, term in prior.fields()
        ]
        effects = (self.basis * node_variance.sqrt()).unbind(1)
        fields += [Field(FLAT, _NODE_DECAY, loadings) for loadings in effects if loadings.any()]
        unseen = (self.basis * self.unseen.variance.sqrt()).unbind(1)
        fields += [Field(GEODESIC, float(self.unseen.decay), loadings) for loadings in unseen if loadings.any()]
        return RandomFields(self.all_rows, self.global_fit, sorted(fields, key=lambda field: field.chart))

    @cached_property
    def variance_cap(self) -> Annotated[Tensor, "p"]:
        """The largest variance from node to node of each standardised coefficient that the responses allow."""
        x = self.x[self.even.scales > 0]
        hidden = detection_limit(x @ self.basis, self.is_intercept, min(len(x), self.effort.most_rows))
        # A wrong location cannot bring more than the fields hold.
        of_fields = field_variances(self.prior, self.counted_space)
        return self.prior.node_variance + (self.prior.sigma2 * hidden).minimum(of_fields)
