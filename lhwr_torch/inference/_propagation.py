"""The error of any function of the coefficients, or of the points. See "Joint errors" in docs/methods.md."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from ..representation._covariance import location_covariance
from ..representation._embedding import Embedding, covariance_of, moved_points, unlocated_nodes
from ..support._messages import warn
from ..support._modes import differentiating, ordinary
from ._draws import error_batches
from ._error_parts import check_interval_options, satterthwaite_df
from ._intervals import PARTS, critical_value
from ._result import Result
from ._sums import weighted_sums

_DRAWS, _DRAWS_FOR_CHECK, _PROBES = 2000, 64, 4
# A remainder of this many standard errors adds less than 5% to the error.
_LARGEST_REMAINDER = 0.3
_ROUNDING, _FAR, _MANY_DF = 1e-9, 1e4, 1e6
_MOST_SUMS, _MOST_CELLS = 2400, 20_000_000  # outputs times terms; and that times rows times terms
_SIZE_IS_GIVEN = (
    "This depends on the embedding's overall size, which its covariance takes as known. On a sparse graph with hubs "
    "the links hardly fix that size, and all distances can be too short by several standard errors. Compare "
    "distances with one another instead."
)
_COLUMNS = ("estimate", *PARTS, "se", "lower", "upper")


@dataclass(frozen=True, eq=False, repr=False)
class Propagated:
    """Each tensor has the shape of the function's value. ``note`` says what else a reader should know."""

    estimate: Tensor
    se_response: Tensor
    se_smoothing: Tensor
    se_representation: Tensor
    se: Tensor
    lower: Tensor
    upper: Tensor
    from_draws: bool = field(kw_only=True)
    note: str = field(kw_only=True)
    _covariance: Callable[[], Tensor] = field(kw_only=True)

    @cached_property
    def covariance(self) -> Annotated[Tensor, "G G"]:
        """That of the flattened values."""
        return self._covariance()

    def __getitem__(self, name: str) -> Tensor:
        if name not in (*_COLUMNS, "covariance"):
            raise KeyError(f"{name!r} is none of {(*_COLUMNS, 'covariance')}.")
        return getattr(self, name)

    def table(self) -> pd.DataFrame:
        """A row for each of the flattened values."""
        return pd.DataFrame({name: self[name].flatten().numpy() for name in _COLUMNS}, copy=True)

    def __repr__(self) -> str:
        return f"{self.table()}\n{self.note}".strip()


class _Errors(NamedTuple):
    """Of an ``[m, k]`` array. ``linear`` gives the three covariances of weighted sums, and their degrees of freedom."""

    se: Annotated[Tensor, "m k"]  # NaN where there is none
    df: Annotated[Tensor, "m k"]
    batches: Callable[[int, np.random.Generator], Iterator[Annotated[Tensor, "3 B m k"]]]
    linear: Callable[[Annotated[Tensor, "G m k"]], tuple[Annotated[Tensor, "3 G G"], Annotated[Tensor, "G"]]]
    most_outputs: int
    are_points: bool = False  # their draws are cheap, and a step far beyond those would overflow

    @property
    def undefined(self) -> Annotated[Tensor, "m k"]:
        return self.se.isnan()


class _Answer(NamedTuple):
    variances: Annotated[Tensor, "3 G"]
    limits: Annotated[Tensor, "2 G"]
    covariance: Callable[[], Annotated[Tensor, "G G"]]


class _NotLinear(Exception):
    """Why the delta method will not do."""


def propagate(f: Callable[[Tensor], Any], embedding: Embedding, level: float = 0.95, *, seed: int = 0) -> Propagated:
    """The error of a torch function of an embedding's points, such as a distance. See ``Fit.propagate``.

    >>> import torch, lhwr_torch as lh
    >>> covariance = lh.LocationCovariance.from_blocks(0.01 * torch.eye(2).repeat(2, 1, 1))
    >>> embedding = lh.Embedding(lh.geometry.lift([[-1.0, 0.0], [1.0, 0.0]]), ["a", "b"], covariance=covariance)
    >>> round(float(lh.propagate(lambda z: lh.geometry.dist(z[0], z[1]), embedding).se), 4)
    0.1414
    """
    if not isinstance(embedding, Embedding):
        raise TypeError(f"propagate needs an Embedding, not a {type(embedding).__name__}. A fit has fit.propagate(f).")
    critical_value(level, 1)
    covariance = covariance_of(embedding)
    (nodes, dim), only_last = covariance.shape, torch.tensor([0.0, 0.0, 1.0], dtype=torch.float64)

    def batches(count: int, rng: np.random.Generator) -> Iterator[Tensor]:
        size = max(1, _MOST_CELLS // (3 * nodes * dim))
        for start in range(0, count, size):
            yield only_last[:, None, None, None] * covariance.sample(min(size, count - start), rng).permute(2, 0, 1)

    def linear(weights: Tensor) -> tuple[Tensor, Tensor]:
        total = weights.flatten(1) @ covariance.times(weights.permute(1, 2, 0)).flatten(0, 1)
        return only_last[:, None, None] * total, total.new_full((len(total),), torch.inf)

    se = location_covariance(covariance).blocks().diagonal(0, 1, 2).sqrt()
    se[torch.from_numpy(unlocated_nodes(embedding))] = torch.nan
    errors = _Errors(
        se,
        torch.full_like(se, torch.inf),
        batches,
        linear,
        min(_MOST_SUMS, _MOST_CELLS // (nodes * dim)),
        are_points=True,
    )
    found = _propagated(lambda steps: f(moved_points(embedding, steps)), errors, level, seed)
    if embedding.info.get("objective") == "likelihood" and _follows_size(f, embedding, found):
        return replace(found, note=f"{found.note} {_SIZE_IS_GIVEN}".strip())
    return found


def _follows_size(f: Callable[[Tensor], Any], embedding: Embedding, found: Propagated) -> bool:
    """Whether a value changes by a standard error when all points move outwards by a curvature length."""
    outwards = torch.nn.functional.normalize(embedding.z[:, 1:]) * (-embedding.curvature) ** -0.5
    return bool(((_value(f(moved_points(embedding, outwards))) - found.estimate).abs() > found.se).any())


def propagate_fit(
    f: Callable[[Tensor], Any], result: Result, level: float, method: str, errors: str, seed: int
) -> Propagated:
    check_interval_options(level, method, errors)
    coef = result.estimator.row_estimates.coef
    n, p = coef.shape

    def linear(weights: Tensor) -> tuple[Tensor, Tensor]:
        sums = weighted_sums(result, weights, method, errors)
        covariances = sums.covariances.view(3, len(weights), p, len(weights), p).sum((2, 4))
        variances = covariances.diagonal(0, 1, 2)
        fewest = sums.response_df.nan_to_num(torch.inf, torch.inf).amin(1)  # of the terms that enter
        return covariances, satterthwaite_df(variances[0], variances.sum(0), fewest, result.estimator.df)

    parts = result.own_targets.parts(method, errors)
    se = torch.from_numpy(parts.covariances).sum(0).diagonal(0, 1, 2).abs().sqrt()
    batches = partial(error_batches, result, method=method, errors=errors)
    most_outputs = max(1, min(_MOST_SUMS // p, _MOST_CELLS // (n * p * p)))
    return _propagated(
        lambda steps: f(ordinary(coef) + steps),
        _Errors(se, torch.from_numpy(parts.df), batches, linear, most_outputs),
        level,
        seed,
    )


@differentiating()
def _propagated(function: Callable[[Tensor], Any], errors: _Errors, level: float, seed: int) -> Propagated:
    """``function`` takes the departures from the estimates."""
    rng = np.random.default_rng(seed)
    estimate = _value(function(torch.zeros_like(errors.se))).detach()
    is_known = estimate.flatten().isfinite()
    if errors.undefined.any():
        far = (
            (1 if errors.are_points else _FAR)
            * torch.from_numpy(rng.standard_normal(errors.se.shape))
            * errors.undefined
        )
        is_known &= (_values_at(function, torch.stack([far, -far]), estimate) == estimate.flatten()).all(0)
    try:
        answer, note = _by_delta_method(function, estimate, is_known, errors, level, rng), ""
    except _NotLinear as reason:
        answer, note = (
            _from_draws(function, estimate, errors, level, rng),
            f"{reason}, so this comes from {_DRAWS} draws.",
        )
    is_known &= answer.variances.sum(0).isfinite()
    if count := int((~is_known).sum()):
        warn(
            f"{count} value(s) of the function have no standard error. Either it is not finite within the errors, or "
            "it uses singular fits or nodes without links. Select the other rows in the function."
        )
    parts = *answer.variances.sqrt(), answer.variances.sum(0).sqrt(), *answer.limits
    return Propagated(
        estimate,
        *(torch.where(is_known, part, torch.nan).view(estimate.shape) for part in parts),
        from_draws=bool(note),
        note=note,
        _covariance=lambda: torch.where(is_known[:, None] & is_known, answer.covariance(), torch.nan),
    )


def _value(output: Any) -> Tensor:
    if isinstance(output, list | tuple) and output and all(isinstance(part, Tensor) for part in output):
        output = torch.stack(list(output))
    try:
        value = output.double() if isinstance(output, Tensor) else torch.tensor(np.asarray(output, float))
    except (TypeError, ValueError):
        value = None
    if value is None or output is None or not value.numel():
        raise TypeError(f"The function must return a number or a tensor with values, but it gave {output!r:.80}.")
    return value.cpu()


def _by_delta_method(
    function: Callable[[Tensor], Any],
    estimate: Tensor,
    is_known: Annotated[Tensor, "G"],
    errors: _Errors,
    level: float,
    rng: np.random.Generator,
) -> _Answer:
    if estimate.numel() > errors.most_outputs:
        raise _NotLinear("The function has many values")
    jacobian, values = _jacobian(function, errors.se.shape), estimate.flatten()
    jacobian = torch.where(is_known[:, None, None] & ~errors.undefined, jacobian, 0)
    if not jacobian.isfinite().all():
        raise _NotLinear("The function's derivative is not finite")
    covariances, df = errors.linear(jacobian)
    variances = covariances.diagonal(0, 1, 2).clamp(min=0)
    se = variances.sum(0).sqrt()

    def is_near(steps: Annotated[Tensor, "B m k"], tolerance: Annotated[Tensor, "G"]) -> bool:
        steps = steps.masked_fill(errors.undefined, 0)
        remainders = _values_at(function, steps, estimate) - values - steps.flatten(1) @ jacobian.flatten(1).mT
        return bool((remainders.square().mean(0).sqrt() <= tolerance + _ROUNDING * values.abs())[is_known].all())

    # A function that is exactly linear shows that without joint draws, which are dear. Far probes find its kinks.
    probes = errors.se * torch.from_numpy(rng.standard_normal((_PROBES, *errors.se.shape)))
    if errors.are_points or not all(is_near(size * probes, abs(size) * _ROUNDING * se) for size in (1, _FAR, -_FAR)):
        draws = torch.cat([batch.sum(0) for batch in errors.batches(_DRAWS_FOR_CHECK, rng)])
        if not is_near(draws, _LARGEST_REMAINDER * se):
            raise _NotLinear("The function is far from linear over the errors")
    half_width = torch.as_tensor(critical_value(level, df.numpy())) * se
    return _Answer(variances, torch.stack([values - half_width, values + half_width]), lambda: covariances.sum(0))


@torch.enable_grad()
def _jacobian(function: Callable[[Tensor], Any], shape: torch.Size) -> Annotated[Tensor, "G m k"]:
    steps = torch.zeros(shape, dtype=torch.float64, requires_grad=True)
    try:
        values = _value(function(steps)).flatten()
        return torch.stack([torch.autograd.grad(value, steps, retain_graph=True)[0] for value in values])
    except (RuntimeError, TypeError):  # it ran without gradients, so it left torch or has no derivative
        raise _NotLinear("The function has no derivative in torch") from None


def _values_at(
    function: Callable[[Tensor], Any], steps: Annotated[Tensor, "B m k"], estimate: Tensor
) -> Annotated[Tensor, "B G"]:
    values = [_value(function(step)).detach() for step in steps]
    if any(value.shape != estimate.shape for value in values):
        raise ValueError("The shape of the function's value changes with its input. Select rows by a fixed mask.")
    return torch.stack(values).view(len(steps), -1)


def _from_draws(
    function: Callable[[Tensor], Any], estimate: Tensor, errors: _Errors, level: float, rng: np.random.Generator
) -> _Answer:
    """The parts share the variance as they would each by itself. The limits are quantiles of Student's errors."""
    normal, students, sums = [], [], estimate.new_zeros(2, 3, estimate.numel())
    for batch in errors.batches(_DRAWS, rng):
        batch = batch.masked_fill(errors.undefined, 0)
        normal.append(_values_at(function, -batch.sum(0), estimate))
        students.append(_values_at(function, -batch.sum(0) * _to_students(errors.df, batch.shape[1], rng), estimate))
        for number, part in enumerate(batch):
            if part.any():
                changes = _values_at(function, -part, estimate) - estimate.flatten()
                sums[:, number] += torch.stack([changes.sum(0), changes.square().sum(0)])
    draws, alone = torch.cat(normal), (sums[1] - sums[0].square() / _DRAWS).clamp(min=0)
    alone = torch.where(alone.sum(0) > 0, alone, 1)  # only the parts together may move the function
    limits = np.quantile(torch.cat(students).nan_to_num().numpy(), [(1 - level) / 2, (1 + level) / 2], axis=0)
    return _Answer(
        draws.var(0) * alone / alone.sum(0), torch.from_numpy(limits), lambda: torch.atleast_2d(draws.mT.cov())
    )


def _to_students(df: Annotated[Tensor, "m k"], count: int, rng: np.random.Generator) -> Annotated[Tensor, "B m k"]:
    """The factors that turn normal draws into those of a t distribution. All of a draw's are of one quantile."""
    rounded = df.nan_to_num(_MANY_DF).clamp(max=_MANY_DF).log().round(decimals=1).exp()
    distinct, position = rounded.unique(return_inverse=True)
    squares = special.chdtri(distinct.numpy(), rng.random((count, 1)))
    return (distinct / torch.from_numpy(squares)).sqrt()[:, position]
