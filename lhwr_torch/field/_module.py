"""The ``CoefficientField`` module: the field estimator as plain dense algebra that autograd can follow."""

import math
from typing import Annotated, Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..design._settings import check_metric
from ..design._tensors import checked_tensors
from ..geometry._checks import inverse_length
from ..geometry._metrics import Lorentz, Metric
from ..glm._least_squares import constant_column, global_least_squares
from ..support._messages import check_count, some
from ..support._modes import wide, without_autocast
from ._basis import standardising_basis
from ._prior import Prior
from .kernels._charts import Charts
from .kernels._space import FieldSpace, gaps
from .solvers._condensed import Condensed
from .variances._choosing import choose_prior, field_effort

MOST_ROWS = 10_000
_ABSENT = 1e-30  # stands for a variance of zero, as a share of the noise's


class _Model(NamedTuple):
    """Checked input in float64, and what the responses say under the prior."""

    charts: Charts
    basis: Annotated[Tensor, "p p"]
    x: Annotated[Tensor, "n p"]  # standardised
    sites: Annotated[Tensor, "n c F"]
    prior: Prior
    constants: Annotated[Tensor, "p"]
    weights: Annotated[Tensor, "n"]  # alpha
    log_likelihood: Annotated[Tensor, ""]


class CoefficientField(nn.Module):
    """The posterior mean of coefficients that are random fields. See "The field estimator" in docs/methods.md.

    The columns of ``x`` are standardised inside. Each has a free constant, a field with the correlation
    ``cosh(d)^-decay``, one that is Gaussian in the tangent space, one that is so in the distance from the centroid,
    and an independent effect of each node. With ``terms=1``
    all columns share one set of parameters. ``fit`` sets them as ``lh.fit(estimator="field")`` does, or
    train them on ``log_likelihood``. Time grows with the cube of the rows, of which it takes at most 10,000.

    >>> import lhwr_torch as lh
    >>> z = lh.geometry.lift(torch.linspace(-1, 1, 9)[:, None])
    >>> x = torch.stack([torch.ones(9), torch.arange(9.0) % 2], 1)
    >>> CoefficientField(2)(x, x @ torch.tensor([1.0, 2.0]), z, at=z[:1]).detach().round(decimals=3)
    tensor([[1., 2.]])
    """

    per_unit: Tensor

    def __init__(self, terms: int = 1, metric: str = "lorentz", curvature: float = -1.0) -> None:
        super().__init__()
        check_metric(metric, None)
        inverse_length(curvature)
        self.terms, self.metric, self.curvature = check_count("terms", terms), metric, float(curvature)

        def logarithms(value: float, *shape: int) -> nn.Parameter:
            return nn.Parameter(torch.full(shape, math.log(value), dtype=torch.float64))

        # The rows belong to the geodesic, the flat and the radial fields.
        charts = 3 if metric == "lorentz" else 2
        self.log_variance = logarithms(0.3, charts, terms)
        self.log_decay = logarithms(0.5, charts, terms)
        self.log_node_variance = logarithms(0.01, terms)
        self.log_sigma2 = logarithms(0.3)
        self.register_buffer("per_unit", torch.ones((), dtype=torch.float64))

    def extra_repr(self) -> str:
        return f"terms={self.terms}, metric={self.metric!r}"

    @without_autocast()
    def forward(
        self,
        x: Annotated[Tensor, "n p"],
        y: Annotated[Tensor, "n"],
        z: Annotated[Tensor, "n d+1"],
        at: Annotated[Tensor, "m d+1"] | None = None,
        *,
        nodes: Annotated[Tensor, "n"] | None = None,
    ) -> Annotated[Tensor, "m p"]:
        """Coefficients at the targets ``at``, by default the rows. No intercept is added to ``x``.

        ``nodes`` numbers each row's node, where rows share one.
        """
        dtype, metric, x, y, z, at = self._checked(x, y, z, at)
        model = self._model(metric, x, y, z, nodes)
        with_signal = model.prior.with_signal(gaps(model.charts.sites(at), model.sites), model.x)
        return ((model.constants + with_signal @ model.weights) @ model.basis.mT).to(dtype)

    @without_autocast()
    def log_likelihood(
        self,
        x: Annotated[Tensor, "n p"],
        y: Annotated[Tensor, "n"],
        z: Annotated[Tensor, "n d+1"],
        *,
        nodes: Annotated[Tensor, "n"] | None = None,
    ) -> Annotated[Tensor, ""]:
        """The restricted one: the log-density of the responses' ``n - p`` orthonormal contrasts against ``x``."""
        dtype, metric, x, y, z, _ = self._checked(x, y, z, None)
        return self._model(metric, x, y, z, nodes).log_likelihood.to(dtype)

    @torch.no_grad()
    @without_autocast()
    def fit(
        self,
        x: Annotated[Tensor, "n p"],
        y: Annotated[Tensor, "n"],
        z: Annotated[Tensor, "n d+1"],
        *,
        nodes: Annotated[Tensor, "n"] | None = None,
    ) -> Self:
        """Set the parameters by penalised likelihood, in place."""
        x, y, z = (values.cpu() if isinstance(values, Tensor) else values for values in (x, y, z))
        _, metric, x, y, z, _ = self._checked(x, y, z, None)
        if x.shape[1] != self.terms:
            raise ValueError(f"fit gives each column of x its own scales. Use CoefficientField({x.shape[1]}).")
        constant, charts = constant_column(x), Charts.of(metric, z, curved=isinstance(metric, Lorentz))
        rows = Condensed.of(x @ standardising_basis(x, constant), y, _node_numbers(nodes, y))
        prior, _ = choose_prior(rows, FieldSpace(charts, charts.sites(z[rows.source])), constant != 0, field_effort())
        self.log_variance.copy_(prior.variance.clamp(min=_ABSENT * prior.sigma2).log())
        self.log_decay.copy_(prior.decay.log())
        self.log_node_variance.copy_(prior.node_variance.clamp(min=_ABSENT * prior.sigma2).log())
        self.log_sigma2.copy_(prior.sigma2.log())
        self.per_unit.fill_(charts.per_unit)
        return self

    def _checked(self, x: Any, y: Any, z: Any, at: Any) -> tuple[torch.dtype, Metric, Tensor, Tensor, Tensor, Tensor]:
        """The result's dtype, the metric, and the input in float64."""
        curvature = torch.tensor(self.curvature, dtype=torch.float64)
        metric, x, y, z, at = checked_tensors(x, y, z, at, self.metric, curvature)
        n, p = x.shape
        if self.terms not in (1, p):
            raise ValueError(f"This field has {self.terms} terms, but x has {p} columns. Use CoefficientField({p}).")
        if not p < n <= MOST_ROWS:
            raise ValueError(
                f"CoefficientField needs more rows than columns, and at most {MOST_ROWS}, but x has the shape "
                f"{[n, p]}. For more rows, pass a sample, or use lh.fit(..., estimator='field')."
            )
        dependent = global_least_squares(x.detach()).undetermined[0]
        if dependent.any():
            raise ValueError(
                f"The column(s) {some(dependent.nonzero()[:, 0])} of x are linear combinations of one another. "
                "Drop the redundant ones."
            )
        metric = type(metric)(self.curvature).centered_on(wide(z))
        return x.dtype, metric, wide(x), wide(y), wide(z), wide(at)

    def _model(self, metric: Metric, x: Tensor, y: Tensor, z: Tensor, nodes: Any) -> _Model:
        n, p = x.shape
        charts = Charts.of(metric, z, curved=isinstance(metric, Lorentz), per_unit=float(self.per_unit))
        basis = standardising_basis(x, constant_column(x))
        x, sites = x @ basis, charts.sites(z)
        prior = Prior(
            variance=self.log_variance.to(x).exp().expand(-1, p),
            decay=self.log_decay.to(x).exp().expand(-1, p),
            node_variance=self.log_node_variance.to(x).exp().expand(p),
            sigma2=self.log_sigma2.to(x).exp(),
        )
        covariance = prior.of_signal(gaps(sites, sites), x, x) + prior.of_noise(x, _node_numbers(nodes, y))
        root = torch.linalg.cholesky(covariance)
        solved_x = torch.cholesky_solve(x, root)
        information = x.mT @ solved_x
        constants = torch.linalg.solve(information, y @ solved_x)
        residuals = y - x @ constants
        weights = torch.cholesky_solve(residuals[:, None], root)[:, 0]
        determinants = 2 * root.diagonal().log().sum() + information.logdet() - (x.mT @ x).logdet()
        log_likelihood = -(determinants + residuals @ weights + (n - p) * math.log(2 * math.pi)) / 2
        return _Model(charts, basis, x, sites, prior, constants, weights, log_likelihood)


def _node_numbers(nodes: Any, y: Annotated[Tensor, "n"]) -> Annotated[Tensor, "n"]:
    if nodes is None:
        return torch.arange(len(y), device=y.device)
    numbers = torch.as_tensor(nodes, device=y.device)
    if numbers.shape != y.shape or numbers.is_floating_point():
        raise ValueError(f"nodes needs a whole number for each of the {len(y)} rows, not the shape {[*numbers.shape]}.")
    return numbers
