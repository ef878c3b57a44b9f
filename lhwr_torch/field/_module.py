"""The ``CoefficientField`` module: the field estimator as a layer."""

import math
from dataclasses import replace
from itertools import groupby
from typing import Annotated, Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from ..design._data import Data
from ..design._settings import check_metric
from ..design._tensors import check_targets, checked_outcome, checked_tensors, row_numbers
from ..geometry._checks import inverse_length
from ..geometry._metrics import Lorentz, Metric
from ..glm._family import as_family
from ..glm._least_squares import constant_column, global_least_squares
from ..glm._outcome import Outcome
from ..support._messages import check_count, some
from ..support._modes import wide, without_autocast
from ..support._untraced import untraced
from ._basis import Basis, standardised, standardising_basis
from ._dense import DenseField, unit_of
from ._fitted import FittedField
from ._prior import Component
from ._training import one_row_a_node
from .kernels._charts import FLAT, GEODESIC, RADIAL, Charts
from .kernels._kernels import CHART_NAMES, NODE, DifferentiableGeometric, Geometric, SameLevel, Sites
from .variances._choosing import field_effort

MOST_ROWS = 10_000
_ABSENT = 1e-30  # stands for a variance of zero, as a share of the noise's
# Before any fit: the decays of each chart's kernels, for points that lie about a curvature length or two apart.
_DECAYS = {GEODESIC: (0.15, 0.5, 1.5), FLAT: (0.01, 0.05, 0.2, 0.8, 3.0), RADIAL: (0.5,)}


class Table(NamedTuple):
    """Checked input, in float64."""

    dtype: torch.dtype  # of the results
    metric: Metric
    x: Annotated[Tensor, "n p"]
    outcome: Outcome
    z: Annotated[Tensor, "n D"]
    at: Annotated[Tensor, "m D"]
    nodes: Annotated[Tensor, "n"]


class CoefficientField(nn.Module):
    """The posterior mean of coefficients that are random fields. See "The field" in docs/methods.md.

    The columns of ``x`` and the responses are standardised inside, so the parameters have no unit. Each column has a
    free constant, a variance for each kernel, and an independent effect of each node. With ``terms=1`` all columns
    share one set of variances. ``fit`` sets them as ``lh.fit(estimator="field")`` does, or train them on
    ``log_likelihood``. ``family`` is as in ``LHWR``.
    Time grows with the cube of the rows, of which it takes at most 10,000.

    >>> import lhwr_torch as lh
    >>> z = lh.geometry.lift(torch.linspace(-1, 1, 9)[:, None])
    >>> x = torch.stack([torch.ones(9), torch.arange(9.0) % 2], 1)
    >>> CoefficientField(2)(x, x @ torch.tensor([1.0, 2.0]), z, at=z[:1]).detach().round(decimals=3)
    tensor([[1., 2.]])
    """

    per_unit: Tensor
    charts: Tensor  # of each kernel
    is_standardised: Tensor  # false for a state from before the parameters were, whose meaning is kept
    family = "gaussian"  # that of a module which was pickled without one

    def __init__(
        self, terms: int = 1, metric: str = "lorentz", curvature: float = -1.0, family: str = "gaussian"
    ) -> None:
        super().__init__()
        self.family = as_family(family).name
        check_metric(metric, None)
        inverse_length(curvature)
        self.terms, self.metric, self.curvature = check_count("terms", terms), metric, float(curvature)
        charts, decays = self._usual_kernels()

        def logarithms(value: float, *shape: int) -> nn.Parameter:
            return nn.Parameter(torch.full(shape, math.log(value), dtype=torch.float64))

        self.log_variance = logarithms(0.05, len(charts), terms)
        self.log_decay = nn.Parameter(torch.tensor(decays, dtype=torch.float64).log())
        self.log_node_variance = logarithms(0.01, terms)
        self.log_sigma2 = logarithms(_ABSENT if self.family == "binomial" else 0.3)  # a single yes or no has no noise
        self.register_buffer("per_unit", torch.ones((), dtype=torch.float64))
        self.register_buffer("charts", torch.tensor(charts))
        self.register_buffer("is_standardised", torch.tensor(True))

    def _usual_kernels(self) -> tuple[list[int], list[float]]:
        charts = [chart for chart in _DECAYS if chart != RADIAL or self.metric == "lorentz"]
        return [chart for chart in charts for _ in _DECAYS[chart]], [
            decay for chart in charts for decay in _DECAYS[chart]
        ]

    def extra_repr(self) -> str:
        family = "" if self.family == "gaussian" else f", family={self.family!r}"
        return f"terms={self.terms}, metric={self.metric!r}{family}"

    @without_autocast()
    def forward(
        self,
        x: Annotated[Tensor, "n p"],
        y: Annotated[Tensor, "n"],
        z: Annotated[Tensor, "n d+1"],
        at: Annotated[Tensor, "m d+1"] | None = None,
        leave_one_out: bool = False,
        *,
        nodes: Annotated[Tensor, "n"] | None = None,
        rows: Annotated[Tensor, "m"] | None = None,
        offset: Annotated[Tensor, "n"] | None = None,
        weights: Annotated[Tensor, "n"] | None = None,
    ) -> Annotated[Tensor, "m p"]:
        """Coefficients at the targets ``at``, or at a minibatch of ``rows``; by default at all rows, as in ``LHWR``.

        ``nodes`` numbers each row's node, where rows share one. ``leave_one_out`` then leaves out all rows of a node.
        For a binary or count response, such a fit is one Newton step from that with all rows.
        """
        check_targets(at, leave_one_out, rows)
        table = checked_table(self, x, y, z, at, nodes, offset, weights)
        charts, model = dense_model(self, table)
        batch = row_numbers(slice(None) if rows is None else rows, len(table.x), table.x.device)
        if leave_one_out:
            return model.left_out(batch).to(table.dtype)
        return model.at(model.sites[batch] if at is None else target_sites(charts, table.at)).to(table.dtype)

    @without_autocast()
    def log_likelihood(
        self,
        x: Annotated[Tensor, "n p"],
        y: Annotated[Tensor, "n"],
        z: Annotated[Tensor, "n d+1"],
        *,
        nodes: Annotated[Tensor, "n"] | None = None,
        offset: Annotated[Tensor, "n"] | None = None,
        weights: Annotated[Tensor, "n"] | None = None,
    ) -> Annotated[Tensor, ""]:
        """The restricted one: the log-density of the responses' ``n - p`` orthonormal contrasts against ``x``.

        For a binary or count response it is Laplace's approximation.
        """
        table = checked_table(self, x, y, z, None, nodes, offset, weights)
        unit = unit_of(table.x, table.outcome) if self.is_standardised else torch.ones_like(table.x[0, 0])
        return dense_model(self, table)[1].log_likelihood(unit).to(table.dtype)

    @torch.no_grad()
    @without_autocast()
    def fit(
        self,
        x: Annotated[Tensor, "n p"],
        y: Annotated[Tensor, "n"],
        z: Annotated[Tensor, "n d+1"],
        *,
        nodes: Annotated[Tensor, "n"] | None = None,
        offset: Annotated[Tensor, "n"] | None = None,
        weights: Annotated[Tensor, "n"] | None = None,
    ) -> Self:
        """Set the parameters by penalised likelihood, in place. The search runs on the CPU."""
        x, y, z = (values.cpu() if isinstance(values, Tensor) else values for values in (x, y, z))
        with torch.device("cpu"):
            self.load_state_dict(self._fitted_state(checked_table(self, x, y, z, None, nodes, offset, weights)))
        return self

    def _fitted_state(self, table: Table) -> dict[str, Tensor]:
        x, outcome = table.x, table.outcome
        if x.shape[1] != self.terms:
            raise ValueError(f"fit gives each column of x its own scales. Use CoefficientField({x.shape[1]}).")
        charts = _charts(table, None, by_node=True)
        found = FittedField.of(Data.plain(x, outcome, table.z, table.nodes, table.metric), charts, field_effort())
        kernel_charts, decays = (torch.tensor(part, dtype=torch.float64) for part in self._usual_kernels())
        variances, of_nodes = x.new_zeros(len(decays), self.terms), x.new_zeros(self.terms)
        for component in found.prior.components:
            if isinstance(component.kernels, Geometric):
                own = kernel_charts == component.kernels.chart
                variances[own], decays[own] = component.variances, component.kernels.decays
            else:
                of_nodes[component.basis.terms] = component.variances[0]
        noise = found.noise.row_variance
        if outcome.is_gaussian:
            noise = found.noise.dispersion / float(outcome.row_weights[outcome.counted].mean())
        least = _ABSENT * (noise or 1.0)
        unit = max(float(unit_of(x, outcome)), least)
        return {
            "log_variance": (variances.clamp(min=least) / unit).log(),
            "log_decay": decays.log(),
            "log_node_variance": (of_nodes.clamp(min=least) / unit).log(),
            "log_sigma2": x.new_tensor(max(noise, least) / unit).log(),
            "per_unit": x.new_tensor(charts.per_unit),
            "charts": kernel_charts.long(),
            "is_standardised": torch.tensor(True),
        }

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *arguments: Any) -> None:
        """A state may have other kernels than this module."""
        if f"{prefix}charts" not in state and all(f"{prefix}{name}" in state for name in ("log_variance", "log_decay")):
            state |= {f"{prefix}{name}": value for name, value in _from_one_kernel_a_term(state, prefix).items()}
        count = len(state.get(f"{prefix}charts", self.charts))
        for values in (self.log_variance, self.log_decay, self.charts):
            if len(values) != count:
                values.data, values.grad = values.new_zeros(count, *values.shape[1:]), None
        super()._load_from_state_dict(state, prefix, *arguments)


def checked_table(
    field: CoefficientField, x: Any, y: Any, z: Any, at: Any, nodes: Any, offset: Any, weights: Any
) -> Table:
    curvature = torch.tensor(field.curvature, dtype=torch.float64, device="cpu")
    metric, x, y, z, at = checked_tensors(x, y, z, at, field.metric, curvature)
    n, p = x.shape
    if field.terms not in (1, p):
        raise ValueError(f"This field has {field.terms} terms, but x has {p} columns. Use CoefficientField({p}).")
    if not p < n <= MOST_ROWS:
        raise ValueError(
            f"CoefficientField needs more rows than columns, and at most {MOST_ROWS}, but x has the shape "
            f"{[n, p]}. For more rows, pass a sample, or use lh.fit(..., estimator='field')."
        )
    outcome = checked_outcome(field.family, wide(x), wide(y), offset, weights)
    untraced(_check_rank, x * outcome.counted[:, None])
    metric = type(metric)(field.curvature)
    return Table(x.dtype, metric, wide(x), outcome, wide(z), wide(at), _node_numbers(nodes, y))


def _check_rank(x: Annotated[Tensor, "n p"]) -> tuple[Tensor, ...]:
    dependent = global_least_squares(x).undetermined[0]
    if dependent.any():
        raise ValueError(
            f"The column(s) {some(dependent.nonzero()[:, 0])} of x are linear combinations of one another. "
            "Drop the redundant ones."
        )
    return ()


def dense_model(field: CoefficientField, table: Table) -> tuple[Charts, DenseField]:
    x, outcome, terms = table.x, table.outcome, list(range(table.x.shape[1]))
    charts = _charts(table, float(field.per_unit), by_node=bool(field.is_standardised))
    if field.is_standardised:
        basis = standardised(x, terms, outcome.counted.to(x) if outcome.is_gaussian else outcome.row_weights)
    else:
        basis = Basis(standardising_basis(x, constant_column(x)), terms, terms)
    variances, decays = field.log_variance.to(x).exp().expand(-1, len(terms)), field.log_decay.to(x).exp()
    located = []
    for chart, of_chart in groupby(enumerate(field.charts.tolist()), lambda kernel: kernel[1]):
        numbers = [number for number, _ in of_chart]
        own = slice(numbers[0], numbers[-1] + 1)
        located.append(
            Component(CHART_NAMES[chart], DifferentiableGeometric(chart, decays[own]), basis, variances[own])
        )
    of_nodes = Component("node", SameLevel(NODE), basis, field.log_node_variance.to(x).exp().expand(1, len(terms)))
    sites = Sites(charts.sites(table.z), table.nodes[:, None])
    return charts, DenseField(x, outcome, sites, located, of_nodes, field.log_sigma2.to(x).exp())


def _charts(table: Table, per_unit: float | None, by_node: bool) -> Charts:
    rows = torch.ones_like(table.nodes, dtype=torch.bool)
    rows = one_row_a_node(table.nodes, rows) if by_node else rows
    metric = replace(table.metric, reference=None).centered_on(table.z[rows])
    return Charts.of(metric, table.z, rows, curved=isinstance(metric, Lorentz), per_unit=per_unit)


def target_sites(charts: Charts, at: Annotated[Tensor, "m D"]) -> Sites:
    """On no node of the rows."""
    return Sites(charts.sites(at), at.new_zeros(len(at), 0, dtype=torch.long))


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
