"""The posterior of the coefficients. See "The field estimator" and "Large tables" in docs/methods.md.

The features' weights are estimated from all rows. What the features leave of a field is predicted from the rows of
one block. In a small table the only features are the constants and one block holds all rows, which is exact.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import Annotated, NamedTuple

import torch
from scipy import sparse
from torch import Tensor

from ...support._progress import progress
from .._prior import Prior
from ..kernels._space import FieldSpace, many_gaps
from ._condensed import Condensed
from ._features import Features
from ._layout import Approximation, Block, Layout

_CELLS_PER_CHUNK, _PAIRS_IN_CACHE = 1 << 21, 1 << 16


class Operator(NamedTuple):
    """Some linear functions of the coefficients are estimated by ``A y = near @ y[rows] + broad @ (W y)``."""

    rows: Annotated[Tensor, "K"]
    near: Annotated[Tensor, "... K"]
    broad: Annotated[Tensor, "... R"]
    with_rows: Annotated[Tensor, "... K"]  # their covariance with those rows, beyond the features'


class Chunk(NamedTuple):
    block: int
    targets: Annotated[Tensor, "m"]


class Posterior:
    """Everything here is in standardised terms and condensed rows."""

    def __init__(self, rows: Condensed, space: FieldSpace, prior: Prior, sizes: Approximation) -> None:
        self.rows, self.sites, self.prior = rows, space.rows, prior
        self.features = Features.of(prior, space, sizes)
        self.layout = Layout(space.rows, rows.nodes, sizes)
        self.design = rows.x.new_empty(len(rows.y), len(self.features.terms))  # Phi
        for part in torch.arange(len(rows.y)).split(2000):
            self.design[part] = self.features.values(self.sites[part]) * rows.x[part][:, self.features.terms]
        self._last_root: tuple[int, Tensor] | None = None
        self.weight_covariance, self.to_weights = self._estimator_of_weights()
        self.weights = rows.y @ self.to_weights

    def _estimator_of_weights(self) -> tuple[Annotated[Tensor, "R R"], Annotated[Tensor, "r R"]]:
        """Their posterior covariance, and ``W'``."""
        precision = torch.diag(self.features.is_random.to(self.design))
        solved = torch.zeros_like(self.design)
        for block, rows, root in self._in_order():
            whitened = torch.linalg.solve_triangular(root, self.design[rows], upper=False)
            whitened[: block.own.start] = 0
            precision += whitened[block.own].mT @ whitened[block.own]
            solved[rows] += torch.linalg.solve_triangular(root.mT, whitened, upper=True)
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision))
        for part in solved.split(2000):
            part.copy_(part @ covariance)
        return covariance, solved

    def inner_products(self, values: Annotated[sparse.csr_array, "r B"]) -> Annotated[Tensor, "B B"]:
        """``values' P values``."""
        width = values.shape[1]
        total = self.design.new_zeros(width, width + self.design.shape[1])
        for block, rows, root in self._in_order():
            columns = torch.cat([torch.from_numpy(values[rows.numpy()].toarray()), self.design[rows]], 1)
            whitened = torch.linalg.solve_triangular(root, columns, upper=False)[block.own]
            total += whitened[:, :width].mT @ whitened
        return total[:, :width] - total[:, width:] @ self.weight_covariance @ total[:, width:].mT

    def _in_order(self) -> Iterator[tuple[Block, Annotated[Tensor, "K"], Annotated[Tensor, "K K"]]]:
        """Each block, with its earlier neighbours and its own rows, and the root that whitens these."""
        for number, block in enumerate(progress(self.layout.blocks, "Fields", len(self.layout.blocks))):
            stop = block.own.stop
            yield block, block.rows[:stop], self.root(number)[:stop, :stop]

    def root(self, number: int) -> Annotated[Tensor, "K K"]:
        """The Cholesky factor of the covariance of a block's responses, given the features' weights."""
        last = self._last_root  # read once, since another thread may replace it
        if last is None or last[0] != number:
            rows = self.layout.blocks[number].rows
            noise = self.prior.of_noise(self.rows.x[rows], self.rows.nodes[rows])
            last = self._last_root = number, torch.linalg.cholesky(self._remaining_signal(rows, rows).add_(noise))
        return last[1]

    def _remaining_signal(
        self, left: Annotated[Tensor, "m"], right: Annotated[Tensor, "K"]
    ) -> Annotated[Tensor, "m K"]:
        """The covariance of ``x' beta(z)`` between two sets of rows, beyond the features'."""
        x, p = self.rows.x, self.rows.x.shape[1]
        there, x_there = self.sites[right], x[right]
        result = x.new_empty(len(left), len(right))
        for part in _cached_ranges(len(left), len(right)):
            result[part] = self.prior.of_signal(many_gaps(self.sites[left[part]], there), x[left[part]], x_there)
        return result.addmm_(self.design[left, p:], self.design[right, p:].mT, alpha=-1)

    @cached_property
    def row_weights(self) -> list[Annotated[Tensor, "K"]]:
        """``alpha``, for the rows of each block."""
        remaining = self.rows.y - self.design @ self.weights
        return [
            self._solve(number, remaining[block.rows, None])[:, 0]
            for number, block in enumerate(progress(self.layout.blocks, "Fields", len(self.layout.blocks)))
        ]

    def all_row_weights(self) -> Annotated[Tensor, "r"]:
        """``alpha``, with each row's from its own block."""
        total = torch.empty_like(self.rows.y)
        for block, weights in zip(self.layout.blocks, self.row_weights, strict=True):
            total[block.rows[block.own]] = weights[block.own]
        return total

    def beyond_block(
        self, number: int, weights: Annotated[Tensor, "R B"], row_weights: Annotated[Tensor, "K B"]
    ) -> Annotated[Tensor, "R B"]:
        """The features' weights, less what the block's rows bring to them through the whole covariance."""
        rows = self.layout.blocks[number].rows
        return weights - (self.design[rows].mT @ row_weights) * self.features.is_random[:, None]

    def chunks(self, sites: Annotated[Tensor, "m c F"], task: str) -> Iterator[Chunk]:
        """The targets in sets that one block serves, each small enough for memory."""
        p = self.rows.x.shape[1]
        found = [
            Chunk(number, part)
            for number, served in self.layout.targets_by_block(sites)
            for part in served.split(max(1, _CELLS_PER_CHUNK // (p * len(self.layout.blocks[number].rows))))
        ]
        return progress(found, task, len(sites), lambda chunk: len(chunk.targets))

    def mean(self, sites: Annotated[Tensor, "m c F"]) -> Annotated[Tensor, "m p"]:
        return self._estimates(sites, self.weights[:, None], lambda number: self.row_weights[number][:, None])[..., 0]

    def apply(
        self, responses: Annotated[Tensor, "r B"], sites: Annotated[Tensor, "m c F"]
    ) -> Annotated[Tensor, "m p B"]:
        """``A`` times other responses."""
        weights = self.to_weights.mT @ responses

        @lru_cache(1)
        def row_weights(number: int) -> Annotated[Tensor, "K B"]:
            rows = self.layout.blocks[number].rows
            return self._solve(number, responses[rows] - self.design[rows] @ weights)

        return self._estimates(sites, weights, row_weights)

    def _estimates(
        self, sites: Annotated[Tensor, "m c F"], weights: Annotated[Tensor, "R B"], row_weights: Callable[[int], Tensor]
    ) -> Annotated[Tensor, "m p B"]:
        estimates = sites.new_empty(len(sites), self.rows.x.shape[1], weights.shape[1])
        for number, targets in self.chunks(sites, "Estimates"):
            rows, of_rows = self.layout.blocks[number].rows, row_weights(number)
            features = self.features.by_term(self.features.values(sites[targets]))
            of_features = self.beyond_block(number, weights, of_rows)
            estimates[targets] = self._with_signal(sites[targets], rows) @ of_rows + features @ of_features
        return estimates

    def _with_signal(
        self, sites: Annotated[Tensor, "m c F"], rows: Annotated[Tensor, "K"]
    ) -> Annotated[Tensor, "m p K"]:
        there, x = self.sites[rows], self.rows.x[rows]
        result = x.new_empty(len(sites), x.shape[1], len(rows))
        for part in _cached_ranges(len(sites), len(rows)):
            result[part] = self.prior.with_signal(many_gaps(sites[part], there), x)
        return result

    def _solve(self, number: int, values: Annotated[Tensor, "K B"]) -> Annotated[Tensor, "K B"]:
        root = self.root(number)
        whitened = torch.linalg.solve_triangular(root, values, upper=False)
        return torch.linalg.solve_triangular(root.mT, whitened, upper=True)

    def of_coefficients(
        self, number: int, sites: Annotated[Tensor, "m c F"]
    ) -> tuple[Operator, Annotated[Tensor, "m p p"]]:
        """The operator, ``[m, p, ...]``, and the posterior covariance."""
        p = self.rows.x.shape[1]
        with_rows, features = self._beyond_features(number, sites)
        operator = self._operator(number, with_rows, features)
        remaining = torch.diag_embed(self.prior.variance.sum(0) - features[..., p:].square().sum(2))
        from_weights = operator.broad @ self.weight_covariance @ operator.broad.mT
        return operator, remaining - operator.near @ with_rows.mT + from_weights

    def summed_operators(
        self, sites: Annotated[Tensor, "m c F"], weights: Annotated[Tensor, "G m"]
    ) -> Annotated[Tensor, "G p r"]:
        """Weighted sums of ``A`` over the targets."""
        p = self.rows.x.shape[1]
        total = weights.new_zeros(len(weights), p, len(self.rows.y))
        broad = weights.new_zeros(len(weights), p, len(self.weights))
        for number, targets in self.chunks(sites, "Averages"):
            (sums,) = weights[:, targets].any(1).nonzero(as_tuple=True)
            if len(sums):
                parts = self._beyond_features(number, sites[targets])
                summed = (torch.einsum("gm,mpk->gpk", weights[sums][:, targets], part) for part in parts)
                operator = self._operator(number, *summed)
                total[sums[:, None, None], torch.arange(p)[:, None], operator.rows] += operator.near
                broad[sums] += operator.broad
        return total + broad @ self.to_weights.mT

    def _beyond_features(
        self, number: int, sites: Annotated[Tensor, "m c F"]
    ) -> tuple[Annotated[Tensor, "m p K"], Annotated[Tensor, "m p R"]]:
        """The coefficients' covariance with the block's rows beyond the features', and their features."""
        rows = self.layout.blocks[number].rows
        features = self.features.by_term(self.features.values(sites))
        with_rows = self._with_signal(sites, rows)
        for group in self.features.groups:
            with_rows[:, group.term] -= features[:, group.term, group.columns] @ self.design[rows, group.columns].mT
        return with_rows, features

    def of_fitted_values(self, number: int) -> Operator:
        """The rows of ``S`` for a block's own rows."""
        block: Block = self.layout.blocks[number]
        own = block.rows[block.own]
        return self._operator(number, self._remaining_signal(own, block.rows), self.design[own])

    def _operator(self, number: int, with_rows: Tensor, features: Tensor) -> Operator:
        rows = self.layout.blocks[number].rows
        near = self._solve(number, with_rows.flatten(0, -2).mT).mT.reshape(with_rows.shape)
        return Operator(rows, near, features - near @ self.design[rows], with_rows)

    def at_own_rows(self, operator: Operator) -> Annotated[Tensor, "... K"]:
        """The columns of ``A`` that belong to the operator's block."""
        return operator.near + operator.broad @ self.to_weights[operator.rows].mT


def _cached_ranges(count: int, width: int) -> list[slice]:
    """Of a matrix's rows, each so short that its part stays in the processor's cache."""
    size = max(1, _PAIRS_IN_CACHE // width)
    return [slice(start, start + size) for start in range(0, count, size)]
