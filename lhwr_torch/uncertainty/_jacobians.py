"""Derivatives of the local coefficients in the locations, by autograd, and the covariance that they carry."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import torch
from torch import Tensor

from ..geometry._checks import as_floating
from ..geometry._metrics import Metric, PoincareEuclidean, Precomputed, Tangent
from ..representation._covariance import LocationCovariance, check_covariances, factored
from ..representation._factored import FactoredCovariance, push
from ..smoothing._layer import LHWR, as_tensor, bind
from ..smoothing._least_squares import constant_column
from ..smoothing._neighborhoods import Neighborhoods
from ..smoothing._smoother import Smoother, in_target_order
from ..support._modes import differentiating, ordinary, wide
from ..support._progress import progress
from ..support._untraced import untraced
from ._reverse_mode import column_gradients


@differentiating()
def coefficient_jacobian(
    layer: LHWR,
    x: Annotated[Tensor, "n p"],
    y: Annotated[Tensor, "n"],
    z: Annotated[Tensor, "n d+1"],
    at: Annotated[Tensor, "m d+1"],
) -> Annotated[Tensor, "m p d"]:
    """``D``: the derivative of the coefficients as each target moves in ``frame(at)`` and the rows stay."""
    smoother, x, y, z, at = bind(layer, x, y, z, at)
    _check_movable(smoother)
    metric = smoother.metric
    motion = _chart_derivative(metric, at)
    blocks = [
        (wide(block.by_target) @ wide(motion[block.near.targets]), block.near.targets)
        for block in _gradients(smoother, x, y, metric.rows(z), metric.targets(at))
    ]
    return in_target_order(blocks, x.new_zeros(0, x.shape[1], motion.shape[2])).to(x)


@differentiating()
def target_covariance(
    layer: LHWR,
    x: Annotated[Tensor, "n p"],
    y: Annotated[Tensor, "n"],
    z: Annotated[Tensor, "n d+1"],
    at: Annotated[Tensor, "m d+1"],
    cov: Annotated[Tensor, "m d d"],
    cross: Annotated[Tensor, "m p d"] | None = None,
) -> Annotated[Tensor, "m p p"]:
    """``D cov D' + cross D' + D cross'``: what an uncertain target adds to the coefficients' covariance.

    ``cov`` is the covariance of the target's error, and ``cross`` that of the coefficients with it.
    """
    jacobian = coefficient_jacobian(layer, x, y, z, at)
    m, p, d = jacobian.shape
    dtype = jacobian.dtype
    jacobian = wide(jacobian)
    cov = _per_target(cov, "cov", (m, d, d), jacobian)
    check_covariances(cov, "cov")
    total = jacobian @ cov @ jacobian.mT
    if cross is not None:
        mixed = _per_target(cross, "cross", (m, p, d), jacobian) @ jacobian.mT
        total = total + mixed + mixed.mT
    return total.to(dtype)


@differentiating()
def representation_covariance(
    layer: LHWR,
    x: Annotated[Tensor, "n p"],
    y: Annotated[Tensor, "n"],
    z: Annotated[Tensor, "N d+1"],
    covariance: LocationCovariance,
    index: Annotated[Tensor, "n"] | None = None,
    at: Annotated[Tensor, "m"] | None = None,
) -> Annotated[Tensor, "m p p"]:
    """``J Sigma J'``, with ``J`` the derivative of the coefficients in all locations, the target's included.

    ``z`` and ``covariance`` cover all ``N`` nodes. ``index`` gives each row's node, by default row ``i`` at
    node ``i``, and ``at`` the target nodes, by default those of the rows. The rows of a node move together.
    """
    z = as_tensor(z)
    index = _node_numbers(range(len(z)) if index is None else index, "index", z)
    at = index if at is None else _node_numbers(at, "at", z)
    smoother, x, y, _, _ = bind(layer, x, y, z[index], z[at])
    return propagate(smoother, x, y, z.to(x), covariance, index, at, recentered=layer.reference is None)


@differentiating()
def propagate(
    smoother: Smoother,
    x: Annotated[Tensor, "n p"],
    y: Annotated[Tensor, "n"],
    z: Annotated[Tensor, "N D"],
    covariance: LocationCovariance,
    index: Annotated[Tensor, "n"],
    at: Annotated[Tensor, "m"],
    recentered: bool,
) -> Annotated[Tensor, "m p p"]:
    """``representation_covariance`` on clean input. ``recentered``: the reference follows the rows.

    See "The three parts of the error" in docs/methods.md.
    """
    _check_movable(smoother)
    metric = smoother.metric
    z, index, at = ordinary(z), ordinary(index), ordinary(at)
    held = factored(covariance, len(z), metric.dimension(z)).map(lambda part: ordinary(part).to(wide(z)))
    charts, motion = metric.rows(z), _chart_derivative(metric, z)
    drift = _Drift.of(metric, z, index, held) if recentered and isinstance(metric, Tangent) else None
    blocks = []
    for near, by_rows, by_target in _gradients(smoother, x, y, charts[index], charts[at]):
        nodes = torch.cat([near.gather(index), at[near.targets, None]], 1)
        by_chart = wide(torch.cat([by_rows, by_target[:, :, None]], 2))
        jacobian = torch.einsum("mpkf,mkfd->mpkd", by_chart, motion[nodes].to(by_chart))
        total = held.sandwich(jacobian, nodes)
        blocks.append((total if drift is None else total + drift.terms(by_chart, jacobian, nodes), near.targets))
    return in_target_order(blocks, x.new_zeros(0, x.shape[1], x.shape[1])).to(x)


@differentiating()
def propagate_sums(
    smoother: Smoother,
    x: Annotated[Tensor, "n p"],
    y: Annotated[Tensor, "n"],
    z: Annotated[Tensor, "N D"],
    covariance: LocationCovariance,
    index: Annotated[Tensor, "n"],
    weights: Annotated[Tensor, "G n"],
    recentered: bool,
) -> Annotated[Tensor, "G p"]:
    """The diagonal of ``J Sigma J'`` for weighted sums of the estimates at the rows."""
    _check_movable(smoother)
    metric, z, index, p = smoother.metric, ordinary(z), ordinary(index), x.shape[1]
    held = covariance.internal.map(ordinary)
    charts = metric.rows(z)
    (summed,) = weights.any(0).nonzero(as_tuple=True)
    by_chart = x.new_zeros(len(weights) * len(z), p, charts.shape[1])
    for near, by_rows, by_target in _gradients(smoother, x, y, charts[index], charts[index[summed]]):
        nodes = torch.cat([near.gather(index), index[summed[near.targets], None]], 1)
        gradients = torch.cat([by_rows, by_target[:, :, None]], 2).transpose(1, 2)
        of_block = weights[:, summed[near.targets]]
        sums, targets = of_block.nonzero(as_tuple=True)
        for some_sums, some_targets in zip(sums.split(len(nodes)), targets.split(len(nodes)), strict=True):
            terms = gradients[some_targets] * of_block[some_sums, some_targets, None, None, None]
            by_chart.index_add_(0, (some_sums[:, None] * len(z) + nodes[some_targets]).flatten(), terms.flatten(0, 1))
    by_chart = by_chart.unflatten(0, (len(weights), len(z)))
    jacobian = torch.einsum("gnpf,nfd->ndgp", by_chart, _chart_derivative(metric, z))
    if recentered and isinstance(metric, Tangent):
        drift = _Drift.of(metric, z, index, held)
        jacobian = jacobian + drift.by_nodes.matmul(
            torch.einsum("gnpf,nfa->agp", by_chart, drift.charts).flatten(1)
        ).view_as(jacobian)
    jacobian = jacobian.flatten(2)
    return (jacobian * held.times(jacobian)).sum((0, 1)).view(-1, p)


def check_differentiable(smoother: Smoother) -> None:
    if smoother.kernel.exponent == 0:
        raise ValueError(
            "The boxcar kernel's derivative is zero, so it would report no location error. "
            "Use kernel='bisquare', or conditional intervals."
        )
    check_oriented(smoother.metric)


def check_oriented(metric: Metric) -> None:
    if isinstance(metric, PoincareEuclidean):
        raise ValueError(
            "metric='poincare_euclidean' depends on the embedding's arbitrary orientation, so location error "
            "cannot be propagated. Use metric='lorentz' or 'tangent', or conditional intervals."
        )


def _check_movable(smoother: Smoother) -> None:
    check_differentiable(smoother)
    if isinstance(smoother.metric, Precomputed):
        raise ValueError("Precomputed distances have no locations to move. Use weighted_score, or pass coordinates.")


class _Gradients(NamedTuple):
    near: Neighborhoods
    by_rows: Annotated[Tensor, "m p K F"]
    by_target: Annotated[Tensor, "m p F"]


def _gradients(smoother: Smoother, x: Tensor, y: Tensor, rows: Tensor, targets: Tensor) -> Iterator[_Gradients]:
    """Each target has its own copy of its neighbours, so ``p`` backward passes give a block's whole Jacobian."""
    constant, units = constant_column(x), torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    found = smoother.neighborhoods(rows, targets)
    for near in progress(found, "Derivatives", len(targets), lambda near: len(near.targets)):

        def coefficients(rows: Tensor, targets: Tensor, near: Neighborhoods = near) -> tuple[Tensor, Tensor]:
            fits = smoother.local_fits(near, near.gather(x), rows, targets, constant)
            return fits.system.solve(near.gather(y)), fits.empty | fits.system.singular

        value, pull_back, irregular = torch.func.vjp(  # type: ignore[misc]
            coefficients, near.gather(rows), targets[near.targets], has_aux=True
        )
        by_rows, by_target = zip(*(pull_back(unit.expand_as(value)) for unit in units), strict=True)
        undefined = irregular[:, None, None]
        yield _Gradients(near, torch.stack(by_rows, 1), torch.stack(by_target, 1).masked_fill(undefined, torch.nan))


class _Drift(NamedTuple):
    """The tangent metric's centroid depends on every row, and so adds a term of rank ``d`` to ``J``."""

    charts: Annotated[Tensor, "N F D"]  # derivative of the charts in the reference
    by_nodes: Annotated[Tensor, "N d D"]  # derivative of the reference in the nodes
    with_nodes: Annotated[Tensor, "N d D"]  # covariance of the nodes with the reference
    variance: Annotated[Tensor, "D D"]

    @classmethod
    def of(cls, metric: Metric, z: Tensor, index: Tensor, covariance: FactoredCovariance) -> "_Drift":
        free = replace(metric, reference=None)

        def centroid(steps: Annotated[Tensor, "N d"]) -> Annotated[Tensor, "D"]:
            reference = free.centered_on(free.nudge(z, steps)[index]).reference
            assert reference is not None
            return reference

        def charts_about(references: Annotated[Tensor, "N D"]) -> Annotated[Tensor, "N F"]:
            return replace(metric, reference=references).rows(z)

        assert metric.reference is not None
        jacobian = wide(column_gradients(centroid, torch.zeros_like(z[:, 1:])).mT)
        charts = wide(column_gradients(charts_about, metric.reference.repeat(len(z), 1)))
        with_nodes = covariance.times(jacobian)
        return cls(charts, jacobian, with_nodes, jacobian.flatten(0, 1).mT @ with_nodes.flatten(0, 1))

    def terms(self, by_chart: Tensor, jacobian: Tensor, nodes: Tensor) -> Annotated[Tensor, "m p p"]:
        by_reference = push(by_chart, nodes, self.charts)
        mixed = push(jacobian, nodes, self.with_nodes) @ by_reference.mT
        return mixed + mixed.mT + by_reference @ self.variance @ by_reference.mT


def _chart_derivative(metric: Metric, z: Annotated[Tensor, "N D"]) -> Annotated[Tensor, "N F d"]:
    return column_gradients(lambda steps: metric.rows(metric.nudge(z, steps)), z.new_zeros(len(z), metric.dimension(z)))


def _node_numbers(values: Any, name: str, z: Tensor) -> Annotated[Tensor, "m"]:
    numbers = (values if isinstance(values, Tensor) else torch.tensor(list(values))).to(z.device)

    def check(numbers: Tensor) -> tuple[Tensor, ...]:
        whole = not (numbers.is_floating_point() or numbers.dtype == torch.bool) or not numbers.numel()
        if numbers.ndim != 1 or not whole or ((numbers < 0) | (numbers >= len(z))).any():
            raise ValueError(f"{name} must be a vector of node numbers from 0 to {len(z) - 1}: positions in z.")
        return ()

    untraced(check, numbers)
    return ordinary(numbers).long()


def _per_target(values: Any, name: str, shape: tuple[int, ...], like: Tensor) -> Tensor:
    values = ordinary(as_floating(values)).to(like)
    if values.shape not in (shape, shape[1:]):
        raise ValueError(f"{name} needs the shape {list(shape)}, but it has {list(values.shape)}.")
    return values.expand(shape)
