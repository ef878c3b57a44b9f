"""The posterior of the coefficients. See "The field estimator" and "Large tables" in docs/methods.md.

The features' weights are estimated from all rows. What the features leave of a field is predicted from the rows of
one block. In a small table the only features are the constants and one block holds all rows, which is exact.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..fields._space import FieldSpace, many_gaps
from ..support._progress import progress
from ._condensed import Condensed
from ._features import Features
from ._layout import Block, Layout
from ._prior import Prior

_CELLS_PER_CHUNK = 1 << 22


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

    def __init__(self, rows: Condensed, space: FieldSpace, prior: Prior) -> None:
        self.rows, self.sites, self.prior = rows, space.rows, prior
        self.features = Features.of(prior, space)
        self.layout = Layout(space.rows, rows.nodes)
        self.design = rows.x.new_empty(len(rows.y), len(self.features.terms))  # Phi
        for part in torch.arange(len(rows.y)).split(2000):
            self.design[part] = self.features.values(self.sites[part]) * rows.x[part][:, self.features.terms]
        self._last_root: tuple[int, Tensor] | None = None
        self.weight_covariance, self.to_weights = self._estimator_of_weights()
        self.weights = rows.y @ self.to_weights

    def _estimator_of_weights(self) -> tuple[Annotated[Tensor, "R R"], Annotated[Tensor, "r R"]]:
        """Their posterior covariance, and ``W'``. Each block's rows are whitened given its earlier neighbours."""
        precision = torch.diag(self.features.is_random.to(self.design))
        solved = torch.zeros_like(self.design)
        for number, block in enumerate(progress(self.layout.blocks, "Fields", len(self.layout.blocks))):
            stop = block.own.stop
            rows, root = block.rows[:stop], self.root(number)[:stop, :stop]
            whitened = torch.linalg.solve_triangular(root, self.design[rows], upper=False)
            whitened[: block.own.start] = 0
            precision += whitened[block.own].mT @ whitened[block.own]
            solved[rows] += torch.linalg.solve_triangular(root.mT, whitened, upper=True)
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision))
        for part in solved.split(2000):
            part.copy_(part @ covariance)
        return covariance, solved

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
        parts = [
            self.prior.of_signal(many_gaps(self.sites[part], self.sites[right]), x[part], x[right])
            for part in left.split(max(1, _CELLS_PER_CHUNK // (16 * len(right))))
        ]
        return torch.cat(parts).addmm_(self.design[left, p:], self.design[right, p:].mT, alpha=-1)

    @cached_property
    def row_weights(self) -> list[Annotated[Tensor, "K"]]:
        """``alpha``, for the rows of each block."""
        remaining = self.rows.y - self.design @ self.weights
        return [
            torch.cholesky_solve(remaining[block.rows, None], self.root(number))[:, 0]
            for number, block in enumerate(progress(self.layout.blocks, "Fields", len(self.layout.blocks)))
        ]

    def feature_weights_in(self, number: int) -> Annotated[Tensor, "R"]:
        """The weights, less what the block's rows bring to the features through the whole covariance."""
        rows = self.layout.blocks[number].rows
        return self.weights - (self.row_weights[number] @ self.design[rows]) * self.features.is_random

    def chunks(self, sites: Annotated[Tensor, "m 2 F"], task: str) -> Iterator[Chunk]:
        """The targets in sets that one block serves, each small enough for memory."""
        p = self.rows.x.shape[1]
        found = [
            Chunk(number, part)
            for number, served in self.layout.targets_by_block(sites)
            for part in served.split(max(1, _CELLS_PER_CHUNK // (p * len(self.layout.blocks[number].rows))))
        ]
        return progress(found, task, len(sites), lambda chunk: len(chunk.targets))

    def mean(self, sites: Annotated[Tensor, "m 2 F"]) -> Annotated[Tensor, "m p"]:
        mean = sites.new_empty(len(sites), self.rows.x.shape[1])
        for number, targets in self.chunks(sites, "Estimates"):
            rows = self.layout.blocks[number].rows
            with_signal = self.prior.with_signal(many_gaps(sites[targets], self.sites[rows]), self.rows.x[rows])
            features = self.features.by_term(self.features.values(sites[targets]))
            mean[targets] = with_signal @ self.row_weights[number] + features @ self.feature_weights_in(number)
        return mean

    def of_coefficients(
        self, number: int, sites: Annotated[Tensor, "m 2 F"]
    ) -> tuple[Operator, Annotated[Tensor, "m p p"]]:
        """The operator, ``[m, p, ...]``, and the posterior covariance."""
        rows, p = self.layout.blocks[number].rows, self.rows.x.shape[1]
        features = self.features.by_term(self.features.values(sites))
        with_rows = self.prior.with_signal(many_gaps(sites, self.sites[rows]), self.rows.x[rows])
        with_rows -= features[..., p:] @ self.design[rows, p:].mT
        operator = self._operator(number, with_rows, features)
        remaining = torch.diag_embed(self.prior.variance.sum(0) - features[..., p:].square().sum(2))
        from_weights = operator.broad @ self.weight_covariance @ operator.broad.mT
        return operator, remaining - operator.near @ with_rows.mT + from_weights

    def of_fitted_values(self, number: int) -> Operator:
        """The rows of ``S`` for a block's own rows."""
        block: Block = self.layout.blocks[number]
        own = block.rows[block.own]
        return self._operator(number, self._remaining_signal(own, block.rows), self.design[own])

    def _operator(self, number: int, with_rows: Tensor, features: Tensor) -> Operator:
        rows = self.layout.blocks[number].rows
        near = torch.cholesky_solve(with_rows.flatten(0, -2).mT, self.root(number)).mT.reshape(with_rows.shape)
        return Operator(rows, near, features - near @ self.design[rows], with_rows)

    def at_own_rows(self, operator: Operator) -> Annotated[Tensor, "... K"]:
        """The columns of ``A`` that belong to the operator's block."""
        return operator.near + operator.broad @ self.to_weights[operator.rows].mT
