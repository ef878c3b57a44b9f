"""The ``CoefficientField`` module: the field estimator as plain dense algebra that autograd can follow."""

import math
from itertools import groupby
from typing import Annotated, Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..design._data import Data
from ..design._settings import check_metric
from ..design._tensors import checked_tensors
from ..geometry._checks import inverse_length
from ..geometry._metrics import Lorentz, Metric
from ..glm._least_squares import constant_column, global_least_squares
from ..glm._outcome import Outcome
from ..support._messages import check_count, some
from ..support._modes import wide, without_autocast
from ._basis import Basis, robust_variance, standardised, standardising_basis
from ._fitted import FittedField
from ._prior import Component, covariance_of_rows
from .kernels._charts import FLAT, GEODESIC, RADIAL, Charts
from .kernels._kernels import CHART_NAMES, NODE, Geometric, SameLevel, Sites
from .variances._choosing import field_effort
from .variances._gls import Gls

MOST_ROWS = 10_000
_ABSENT = 1e-30  # stands for a variance of zero, as a share of the noise's
# Before any fit: the decays of each chart's kernels, for points that lie about a curvature length or two apart.
_DECAYS = {GEODESIC: (0.15, 0.5, 1.5), FLAT: (0.01, 0.05, 0.2, 0.8, 3.0), RADIAL: (0.5,)}


class _Model(NamedTuple):
    """What the responses say under the prior. Variances are in units of the responses' own."""

    charts: Charts
    sites: Sites
    fields: list[Component]
    gls: Gls


class CoefficientField(nn.Module):
    """The posterior mean of coefficients that are random fields. See "The field" in docs/methods.md.

    The columns of ``x`` and the responses are standardised inside, so the parameters have no unit. Each column has a
    free constant, a variance for each kernel, and an independent effect of each node. With ``terms=1`` all columns
    share one set of variances. ``fit`` sets them as ``lh.fit(estimator="field")`` does, or train them on
    ``log_likelihood``. Time grows with the cube of the rows, of which it takes at most 10,000.

    >>> import lhwr_torch as lh
    >>> z = lh.geometry.lift(torch.linspace(-1, 1, 9)[:, None])
    >>> x = torch.stack([torch.ones(9), torch.arange(9.0) % 2], 1)
    >>> CoefficientField(2)(x, x @ torch.tensor([1.0, 2.0]), z, at=z[:1]).detach().round(decimals=3)
    tensor([[1., 2.]])
    """

    per_unit: Tensor
    charts: Tensor  # of each kernel
    is_standardised: Tensor  # false for a state from before the parameters were, whose meaning is kept

    def __init__(self, terms: int = 1, metric: str = "lorentz", curvature: float = -1.0) -> None:
        super().__init__()
        check_metric(metric, None)
        inverse_length(curvature)
        self.terms, self.metric, self.curvature = check_count("terms", terms), metric, float(curvature)
        charts, decays = self._usual_kernels()

        def logarithms(value: float, *shape: int) -> nn.Parameter:
            return nn.Parameter(torch.full(shape, math.log(value), dtype=torch.float64))

        self.log_variance = logarithms(0.05, len(charts), terms)
        self.log_decay = nn.Parameter(torch.tensor(decays, dtype=torch.float64).log())
        self.log_node_variance = logarithms(0.01, terms)
        self.log_sigma2 = logarithms(0.3)
        self.register_buffer("per_unit", torch.ones((), dtype=torch.float64))
        self.register_buffer("charts", torch.tensor(charts))
        self.register_buffer("is_standardised", torch.tensor(True))

    def _usual_kernels(self) -> tuple[list[int], list[float]]:
        charts = [chart for chart in _DECAYS if chart != RADIAL or self.metric == "lorentz"]
        return [chart for chart in charts for _ in _DECAYS[chart]], [
            decay for chart in charts for decay in _DECAYS[chart]
        ]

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
        targets = Sites(model.charts.sites(at), model.sites.levels.new_zeros(len(at), 0))
        coefficients = model.gls.constants.expand(len(at), -1)
        for field in model.fields:
            weights = (x @ field.basis.matrix * model.gls.weights[:, None]).expand(len(field.kernels), -1, -1)
            of_terms = (field.kernels.between(targets, model.sites) @ weights * field.variances[:, None]).sum(0)
            coefficients = coefficients + of_terms @ field.basis.matrix.mT
        return coefficients.to(dtype)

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
        gls, (n, p) = self._model(metric, x, y, z, nodes).gls, x.shape
        unit = _unit(x, y) if self.is_standardised else torch.ones_like(gls.squares)
        of_terms = torch.linalg.qr(x).R.diagonal().abs().log().sum()
        misfit = gls.squares / unit + (n - p) * (2 * math.pi * unit).log()
        return (of_terms - gls.half_log_determinant(restricted=True) - misfit / 2).to(dtype)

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
        charts = Charts.of(metric, z, curved=isinstance(metric, Lorentz))
        found = FittedField.of(Data.plain(x, Outcome(y), z, _node_numbers(nodes, y), metric), charts, field_effort())
        kernel_charts, decays = (torch.tensor(part, dtype=torch.float64) for part in self._usual_kernels())
        variances, of_nodes = x.new_zeros(len(decays), self.terms), x.new_zeros(self.terms)
        for component in found.prior.components:
            if isinstance(component.kernels, Geometric):
                own = kernel_charts == component.kernels.chart
                variances[own], decays[own] = component.variances, component.kernels.decays
            else:
                of_nodes[component.basis.terms] = component.variances[0]
        noise = found.noise.dispersion
        unit = max(float(_unit(x, y)), _ABSENT * noise)
        state = {
            "log_variance": (variances.clamp(min=_ABSENT * noise) / unit).log(),
            "log_decay": decays.log(),
            "log_node_variance": (of_nodes.clamp(min=_ABSENT * noise) / unit).log(),
            "log_sigma2": x.new_tensor(noise / unit).log(),
            "per_unit": x.new_tensor(charts.per_unit),
            "charts": kernel_charts.long(),
            "is_standardised": torch.tensor(True),
        }
        self.load_state_dict(state)
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """A state may have other kernels than this module."""
        if f"{prefix}charts" not in state and all(f"{prefix}{name}" in state for name in ("log_variance", "log_decay")):
            state |= {f"{prefix}{name}": value for name, value in _from_one_kernel_a_term(state, prefix).items()}
        count = len(state.get(f"{prefix}charts", self.charts))
        for values in (self.log_variance, self.log_decay, self.charts):
            if len(values) != count:
                values.data, values.grad = values.new_zeros(count, *values.shape[1:]), None
        super()._load_from_state_dict(state, prefix, *arguments)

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
        terms = list(range(x.shape[1]))
        charts = Charts.of(metric, z, curved=isinstance(metric, Lorentz), per_unit=float(self.per_unit))
        sites = Sites(charts.sites(z), _node_numbers(nodes, y)[:, None])
        if self.is_standardised:
            basis = standardised(x, terms, torch.ones_like(y))
        else:
            basis = Basis(standardising_basis(x, constant_column(x)), terms, terms)
        variances, decays = self.log_variance.to(x).exp().expand(-1, len(terms)), self.log_decay.to(x).exp()
        fields = []
        for chart, of_chart in groupby(enumerate(self.charts.tolist()), lambda kernel: kernel[1]):
            own = [number for number, _ in of_chart]
            fields.append(Component(CHART_NAMES[chart], Geometric(chart, decays[own]), basis, variances[own]))
        of_nodes = Component("node", SameLevel(NODE), basis, self.log_node_variance.to(x).exp().expand(1, len(terms)))
        noise = torch.diag(self.log_sigma2.to(x).exp().expand(len(x)))
        return _Model(
            charts, sites, fields, Gls.of(covariance_of_rows([*fields, of_nodes], sites, x, sites, x) + noise, x, y)
        )


def _unit(x: Annotated[Tensor, "n p"], y: Annotated[Tensor, "n"]) -> Annotated[Tensor, ""]:
    return robust_variance(y - x @ global_least_squares(x).solve(y[None])[0])


def _from_one_kernel_a_term(state: dict[str, Any], prefix: str) -> dict[str, Tensor]:
    """An earlier release's state had a variance and a decay for each chart and term, in the responses' units."""
    log_variance, log_decay = state[f"{prefix}log_variance"], state[f"{prefix}log_decay"]
    charts, terms = log_variance.shape
    is_own = torch.eye(terms, dtype=torch.bool, device=log_variance.device).repeat(charts, 1)
    return {
        "log_variance": torch.where(is_own, log_variance.reshape(-1, 1), log_variance.min() + math.log(_ABSENT)),
        "log_decay": log_decay.flatten(),
        "charts": torch.arange(charts).repeat_interleave(terms),
        "is_standardised": torch.tensor(False),
    }


def _node_numbers(nodes: Any, y: Annotated[Tensor, "n"]) -> Annotated[Tensor, "n"]:
    if nodes is None:
        return torch.arange(len(y), device=y.device)
    numbers = torch.as_tensor(nodes, device=y.device)
    if numbers.shape != y.shape or numbers.is_floating_point():
        raise ValueError(f"nodes needs a whole number for each of the {len(y)} rows, not the shape {[*numbers.shape]}.")
    return numbers
