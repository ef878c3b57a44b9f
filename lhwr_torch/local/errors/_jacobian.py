"""How local fits change when the nodes move, by autograd. See "The three parts of the error" in docs/methods.md."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ...geometry import _ball
from ...geometry._metrics import Lorentz, Metric, Precomputed, Tangent, check_oriented
from ...glm._least_squares import constant_column
from ...glm._outcome import Outcome
from ...inference._damping import LINEAR_DISTANCE, damping
from ...representation._factored import FactoredCovariance, push
from ...support._derivatives import column_gradients
from ...support._modes import differentiating, ordinary, wide
from ...support._progress import progress
from .._neighborhoods import Neighborhoods
from .._smoother import Smoother, in_target_order


class _Block(NamedTuple):
    """The rows of ``J`` for a block of targets. Beyond ``nodes`` it is zero, but for the drift of the reference."""

    targets: Annotated[Tensor, "m"]
    nodes: Annotated[Tensor, "m K"]  # the neighbours', and last the target's
    by_chart: Annotated[Tensor, "m p K F"]


class _CentroidJacobian(NamedTuple):
    """The tangent metric's centroid depends on every row, and so adds a term of rank ``d`` to ``J``."""

    charts: Annotated[Tensor, "N F D"]  # derivative of the charts in the reference
    by_nodes: Annotated[Tensor, "N d D"]  # derivative of the reference in the nodes

    @classmethod
    def of(cls, metric: Metric, z: Tensor, index: Tensor) -> "_CentroidJacobian":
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
        return cls(charts, jacobian)


class LocalJacobian:
    """``J``, the derivative of the local coefficients in all ``N`` nodes, each in its frame."""

    @differentiating()
    def __init__(
        self,
        smoother: Smoother,
        x: Annotated[Tensor, "n p"],
        outcome: Outcome,
        z: Annotated[Tensor, "N D"],
        index: Annotated[Tensor, "n"],
        recentered: bool,
    ) -> None:
        """``index`` gives each row's node. ``recentered``: the reference follows the rows."""
        check_movable(smoother)
        metric, z = smoother.metric, ordinary(z)
        self._smoother, self._x, self._outcome, self._index = smoother, x, outcome, ordinary(index)
        self._charts, self._motion = metric.rows(z), wide(chart_derivative(metric, z))
        self._drift = (
            _CentroidJacobian.of(metric, z, self._index) if recentered and isinstance(metric, Tangent) else None
        )

    @differentiating()
    def covariance(self, held: FactoredCovariance, at: Annotated[Tensor, "m"]) -> Annotated[Tensor, "m p p"]:
        """``J Sigma J'`` at the target nodes."""
        held, drift, p = held.map(lambda part: ordinary(part).to(self._motion)), self._drift, self._x.shape[1]
        if drift is not None:
            with_nodes = held.times(drift.by_nodes)  # the covariance of the nodes with the reference
            of_reference = drift.by_nodes.flatten(0, 1).mT @ with_nodes.flatten(0, 1)
        results = []
        for block in self._blocks(at):
            jacobian = self._in_frames(block)
            total = held.sandwich(jacobian, block.nodes)
            if drift is not None:
                by_reference = push(block.by_chart, block.nodes, drift.charts)
                mixed = push(jacobian, block.nodes, with_nodes) @ by_reference.mT
                total = total + mixed + mixed.mT + by_reference @ of_reference @ by_reference.mT
            results.append((total, block.targets))
        return in_target_order(results, self._x.new_zeros(0, p, p)).to(self._x)

    @differentiating()
    def changes(self, moves: Annotated[Tensor, "N d B"], at: Annotated[Tensor, "m"]) -> Annotated[Tensor, "m p B"]:
        """``J`` times the moves."""
        of_charts = self._motion @ moves
        if self._drift is not None:
            of_charts += self._drift.charts @ torch.einsum("nda,ndb->ab", self._drift.by_nodes, moves)
        results = [(push(block.by_chart, block.nodes, of_charts), block.targets) for block in self._blocks(at)]
        return in_target_order(results, self._x.new_zeros(0, self._x.shape[1], moves.shape[2]))

    @differentiating()
    def of_sums(
        self, weights: Annotated[Tensor, "G n p"], steps: Annotated[Tensor, "N d d"] | None = None
    ) -> Annotated[Tensor, "N d G p"]:
        """``J'`` for weighted sums of the estimates at the rows; with ``steps``, damped to hold for moves that long."""
        (count, _, d), p = self._motion.shape, self._x.shape[1]
        (summed,) = weights.any(2).any(0).nonzero(as_tuple=True)
        total = self._x.new_zeros(len(weights) * count, p, d)
        by_reference = self._x.new_zeros(len(weights), p, d + 1)
        for block in self._blocks(self._index[summed]):
            jacobian, of_block = self._in_frames(block), weights[:, summed[block.targets]]
            if steps is not None and isinstance(self._smoother.metric, Lorentz):
                jacobian = _damped(jacobian, self._charts[block.nodes], steps[block.nodes])
            for sums, targets in (part.unbind(1) for part in of_block.any(2).nonzero().split(len(block.targets))):
                terms = jacobian.transpose(1, 2)[targets] * of_block[sums, targets, None, :, None]
                total.index_add_(0, (sums[:, None] * count + block.nodes[targets]).flatten(), terms.flatten(0, 1))
            if self._drift is not None:
                by_reference += torch.einsum(
                    "gmp,mpa->gpa", of_block, push(block.by_chart, block.nodes, self._drift.charts)
                )
        jacobian = total.unflatten(0, (len(weights), count)).permute(1, 3, 0, 2)
        if self._drift is not None:
            return jacobian + torch.einsum("nda,gpa->ndgp", self._drift.by_nodes, by_reference)
        return jacobian

    def _blocks(self, at: Annotated[Tensor, "m"]) -> Iterator[_Block]:
        at, charts = ordinary(at), self._charts
        found = gradients(self._smoother, self._x, self._outcome, charts[self._index], charts[at])
        for near, by_rows, by_target in found:
            nodes = torch.cat([near.gather(self._index), at[near.targets, None]], 1)
            yield _Block(near.targets, nodes, wide(torch.cat([by_rows, by_target[:, :, None]], 2)))

    def _in_frames(self, block: _Block) -> Annotated[Tensor, "m p K d"]:
        return torch.einsum("mpkf,mkfd->mpkd", block.by_chart, self._motion[block.nodes])


def _damped(
    jacobian: Annotated[Tensor, "m p K d"], charts: Annotated[Tensor, "m K F"], steps: Annotated[Tensor, "m K d d"]
) -> Annotated[Tensor, "m p K d"]:
    """Less of what passes through each distance to the target, the last node, that the steps would change too much."""
    target, neighbors = charts[:, -1:], charts[:, :-1]
    to_target = torch.nn.functional.normalize(_ball.log(neighbors, target), dim=2)
    to_neighbor = torch.nn.functional.normalize(_ball.log(target, neighbors), dim=2)
    changes = torch.cat([(to_target[..., None] * steps[:, :-1]).sum(2), to_neighbor @ steps[:, -1]], 2)
    excess = torch.einsum("mpkd,mkd->mpk", jacobian[:, :, :-1], to_target)
    excess *= 1 - damping(changes.norm(dim=2), LINEAR_DISTANCE)[:, None]
    return jacobian - torch.cat([excess[..., None] * to_target[:, None], (excess @ to_neighbor)[:, :, None]], 2)


def check_differentiable(smoother: Smoother) -> None:
    if smoother.kernel.exponent == 0:
        raise ValueError(
            "The boxcar kernel's derivative is zero, so it would report no location error. "
            "Use kernel='bisquare', or conditional intervals."
        )
    check_oriented(smoother.metric)


def check_movable(smoother: Smoother) -> None:
    check_differentiable(smoother)
    if isinstance(smoother.metric, Precomputed):
        raise ValueError("Precomputed distances have no locations to move. Use weighted_score, or pass coordinates.")


class _Gradients(NamedTuple):
    near: Neighborhoods
    by_rows: Annotated[Tensor, "m p K F"]
    by_target: Annotated[Tensor, "m p F"]


def gradients(smoother: Smoother, x: Tensor, outcome: Outcome, rows: Tensor, targets: Tensor) -> Iterator[_Gradients]:
    """Each target has its own copy of its neighbours, so ``p`` backward passes give a block's whole Jacobian."""
    constant, units = constant_column(x), torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    found = smoother.neighborhoods(rows, targets)
    for near in progress(found, "Derivatives", len(targets), lambda near: len(near.targets)):

        def coefficients(rows: Tensor, targets: Tensor, near: Neighborhoods = near) -> tuple[Tensor, Tensor]:
            fits = smoother.local_fits(near, near.gather(x), outcome.map(near.gather), rows, targets, constant)
            return fits.system.solve(fits.working.responses), fits.empty | fits.system.singular

        value, pull_back, irregular = torch.func.vjp(  # type: ignore[misc]
            coefficients, near.gather(rows), targets[near.targets], has_aux=True
        )
        by_rows, by_target = zip(*(pull_back(unit.expand_as(value)) for unit in units), strict=True)
        undefined = irregular[:, None, None]
        yield _Gradients(near, torch.stack(by_rows, 1), torch.stack(by_target, 1).masked_fill(undefined, torch.nan))


def chart_derivative(metric: Metric, z: Annotated[Tensor, "N D"]) -> Annotated[Tensor, "N F d"]:
    return column_gradients(lambda steps: metric.rows(metric.nudge(z, steps)), z.new_zeros(len(z), metric.dimension(z)))
