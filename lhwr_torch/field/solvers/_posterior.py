"""The posterior of the coefficients. See "The field" and "Large tables" in docs/methods.md.

The features' weights are estimated from all rows. What the features leave of a component is predicted from the rows of
one block. In a small table the only features are the constants and one block holds all rows, which is exact.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Annotated, NamedTuple

import torch
from scipy import sparse
from torch import Tensor

from ...support._progress import progress
from .._prior import Component, Prior
from ..kernels._kernels import Sites
from ..kernels._matrices import add_kernels
from ._condensed import Condensed
from ._features import Features
from ._layout import Approximation, Block, Layout
from ._sandwich import Operator, Sandwich, shares_by_node
from ._solver import ByNode, Pointwise

_CELLS_PER_CHUNK, _PAIRS_IN_CACHE, _ROWS_PER_CHUNK = 1 << 22, 1 << 18, 2000
_KEPT_CELLS = 1 << 25  # a quarter of a gigabyte


class Chunk(NamedTuple):
    block: int
    targets: Annotated[Tensor, "m"]


class Posterior:
    """A ``Solver`` for any components."""

    def __init__(self, rows: Condensed, prior: Prior, layout: Layout, sizes: Approximation) -> None:
        self.rows, self.sites, self.prior, self.layout = rows, rows.sites, prior, layout
        self.features = Features.of(prior, rows, sizes)
        self._values = rows.x.new_empty(len(rows.y), len(self.features.loadings))
        for start in range(0, len(rows.y), _ROWS_PER_CHUNK):
            part = slice(start, start + _ROWS_PER_CHUNK)
            self._values[part] = self.features.values(self.sites[part])
        # The roots of the first blocks are kept, as far as memory allows.
        self._kept_blocks = sum(
            cells <= _KEPT_CELLS for cells in accumulate(len(each.rows) ** 2 for each in layout.blocks)
        )
        self._kept_roots: dict[int, Tensor] = {}
        self._last_root: tuple[int, Tensor] | None = None
        self._estimate_weights()

    @property
    def is_exact(self) -> bool:
        return len(self.layout.blocks) == 1

    def _estimate_weights(self) -> None:
        """Each block is conditioned on its earlier neighbours."""
        solved, half_log_determinant = torch.zeros_like(self._values), 0.0
        products = solved.new_zeros(solved.shape[1] + 1, solved.shape[1] + 1)  # of the features, and then of y
        for block, rows, root in self._in_order():
            # Only the block's own rows of the inverse root are needed, unless those are all.
            table = torch.column_stack([self.design(rows), self.rows.y[rows]])
            if block.own.start:
                own = torch.eye(len(rows), dtype=root.dtype)[block.own]
                whitening = torch.linalg.solve_triangular(root, own, upper=False, left=False)
                whitened = whitening @ table
                solved.index_add_(0, rows, whitening.mT @ whitened[:, :-1])
            else:
                whitened = torch.linalg.solve_triangular(root, table, upper=False)
                solved.index_add_(0, rows, torch.linalg.solve_triangular(root.mT, whitened[:, :-1], upper=True))
            products += whitened.mT @ whitened
            half_log_determinant += float(root.diagonal()[block.own].log().sum())
        root = torch.linalg.cholesky(products[:-1, :-1] + torch.diag(self.features.is_random))
        self.weight_covariance: Annotated[Tensor, "R R"] = torch.cholesky_inverse(root)
        for part in solved.split(_ROWS_PER_CHUNK):
            part.copy_(part @ self.weight_covariance)
        self.to_weights: Annotated[Tensor, "r R"] = solved  # W'
        self.weights: Annotated[Tensor, "R"] = self.rows.y @ self.to_weights
        # (log |C| + log |X' C^-1 X| + y' P y) / 2
        of_constants = self.features.loadings[: self.prior.terms].diagonal().abs().log().sum()
        squares = products[-1, -1] - products[-1, :-1] @ self.weights + self.rows.within_cell_residuals.square().sum()
        self.restricted_loss = half_log_determinant + float(root.diagonal().log().sum() - of_constants + squares / 2)

    def design(self, rows: Annotated[Tensor, "K"]) -> Annotated[Tensor, "K R"]:
        """``Phi``: what a unit weight on each feature adds to these responses."""
        return self._values.index_select(0, rows).mul_(self.rows.x[rows] @ self.features.loadings.mT)

    def inner_products(self, values: Annotated[sparse.csr_array, "r B"]) -> Annotated[Tensor, "B B"]:
        width = values.shape[1]
        total = self._values.new_zeros(width, width + len(self.weights))
        for block, rows, root in self._in_order():
            columns = torch.cat([torch.from_numpy(values[rows.numpy()].toarray()), self.design(rows)], 1)
            whitened = torch.linalg.solve_triangular(root, columns, upper=False)[block.own]
            total += whitened[:, :width].mT @ whitened
        return total[:, :width] - total[:, width:] @ self.weight_covariance @ total[:, width:].mT

    def _in_order(self) -> Iterator[tuple[Block, Annotated[Tensor, "K"], Annotated[Tensor, "K K"]]]:
        """Each block, with its earlier neighbours and its own rows, and the root that whitens these."""
        for number, block in self.numbered_blocks("Fields"):
            rows = block.rows[: block.own.stop]
            if number < self._kept_blocks or len(rows) == len(block.rows):
                yield block, rows, self.root(number)[: len(rows), : len(rows)]
            else:
                yield block, rows, self._root_of(rows)

    def numbered_blocks(self, task: str) -> Iterator[tuple[int, Block]]:
        return enumerate(progress(self.layout.blocks, task, len(self.layout.blocks)))

    def root(self, number: int) -> Annotated[Tensor, "K K"]:
        """The Cholesky factor of the covariance of a block's responses, given the features' weights."""
        if number < self._kept_blocks:
            if number not in self._kept_roots:
                self._kept_roots[number] = self._root_of(self.layout.blocks[number].rows)
            return self._kept_roots[number]
        last = self._last_root  # read once, since another thread may replace it
        if last is None or last[0] != number:
            last = self._last_root = number, self._root_of(self.layout.blocks[number].rows)
        return last[1]

    def _root_of(self, rows: Annotated[Tensor, "K"]) -> Annotated[Tensor, "K K"]:
        sites, x, random = self.sites[rows], self.rows.x[rows], self.design(rows)[:, self.prior.terms :]
        lower = torch.eye(len(rows), dtype=x.dtype).addmm_(random, random.mT, alpha=-1)
        for component in self.prior.components:
            add_kernels(lower, component.kernels, sites, x @ component.basis.matrix, component.variances)
        return torch.linalg.cholesky(lower)

    def _solve(self, number: int, values: Annotated[Tensor, "K B"]) -> Annotated[Tensor, "K B"]:
        root = self.root(number)
        whitened = torch.linalg.solve_triangular(root, values, upper=False)
        return torch.linalg.solve_triangular(root.mT, whitened, upper=True)

    @cached_property
    def row_weights(self) -> list[Annotated[Tensor, "K"]]:
        """``alpha``, for the rows of each block."""
        return [
            self._solve(number, (self.rows.y[block.rows] - self.design(block.rows) @ self.weights)[:, None])[:, 0]
            for number, block in self.numbered_blocks("Fields")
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
        return weights - (self.design(rows).mT @ row_weights) * self.features.is_random[:, None]

    def chunks(self, sites: Sites, task: str) -> Iterator[Chunk]:
        """The targets in sets that one block serves, each small enough for memory."""
        width = max(1, self.prior.directions.shape[1])
        found = [
            Chunk(number, part)
            for number, served in self.layout.targets_by_block(sites)
            for part in served.split(max(1, _CELLS_PER_CHUNK // (width * len(self.layout.blocks[number].rows))))
        ]
        return progress(found, task, len(sites), lambda chunk: len(chunk.targets))

    def mean(self, sites: Sites) -> Annotated[Tensor, "m p"]:
        return self._estimates(sites, self.weights[:, None], lambda number: self.row_weights[number][:, None])[..., 0]

    def apply(self, responses: Annotated[Tensor, "r B"], sites: Sites) -> Annotated[Tensor, "m p B"]:
        weights = self.to_weights.mT @ responses

        @lru_cache(1)
        def row_weights(number: int) -> Annotated[Tensor, "K B"]:
            rows = self.layout.blocks[number].rows
            return self._solve(number, responses[rows] - self.design(rows) @ weights)

        return self._estimates(sites, weights, row_weights)

    def _estimates(
        self, sites: Sites, weights: Annotated[Tensor, "R B"], row_weights: Callable[[int], Tensor]
    ) -> Annotated[Tensor, "m p B"]:
        estimates = weights.new_empty(len(sites), self.prior.terms, weights.shape[1])
        for number, targets in self.chunks(sites, "Estimates"):
            rows, of_rows, here = self.layout.blocks[number].rows, row_weights(number), sites[targets]
            near = self.prior.directions @ (self._with_rows(here, rows, self.prior.estimated) @ of_rows)
            estimates[targets] = near + self._of_features(here, self.prior.estimated) @ self.beyond_block(
                number, weights, of_rows
            )
        return estimates

    def _with_rows(
        self, sites: Sites, rows: Annotated[Tensor, "K"], components: list[Component]
    ) -> Annotated[Tensor, "m Q K"]:
        """``k``: the covariance of the ``components`` at some targets with these responses."""
        there = self.sites[rows]
        total = self._values.new_zeros(len(sites), self.prior.directions.shape[1], len(rows))
        for component in components:
            for part in _cached_ranges(len(sites), len(rows)):
                covariances = component.between(sites[part], there)
                total[part].index_add_(1, self.prior.positions(component), covariances.transpose(0, 1))
        return total.mul_((self.rows.x[rows] @ self.prior.directions).mT)

    def _of_features(self, sites: Sites, components: list[Component]) -> Annotated[Tensor, "m p R"]:
        """``phi``: what a unit weight on each feature adds to the coefficients."""
        return self.features.values(sites, components)[:, None] * self.features.loadings.mT

    def _beyond_features(
        self, number: int, sites: Sites, components: list[Component]
    ) -> tuple[Annotated[Tensor, "m Q K"], Annotated[Tensor, "m R"]]:
        """The covariance with the block's rows beyond the features', and the features' values."""
        rows = self.layout.blocks[number].rows
        with_rows, values = self._with_rows(sites, rows, components), self.features.values(sites, components)
        design = self.design(rows)
        for each in self.features.sets:
            position = self.prior.positions(each.component)[each.term]
            with_rows[:, position] -= values[:, each.columns] @ design[:, each.columns].mT
        return with_rows, values

    def pointwise(self, sites: Sites, assumed: ByNode, observed: ByNode | None) -> Pointwise:
        p, of_assumed = self.prior.terms, Sandwich(self.to_weights, assumed)
        of_observed = None if observed is None else Sandwich(self.to_weights, observed)
        covariance, by_model, by_residuals, from_own_node = self._values.new_zeros(4, len(sites), p, p)
        df = self._values.new_full((len(sites), p), torch.inf)
        for number, targets in self.chunks(sites, "Intervals"):
            operator, covariance[targets] = self._of_coefficients(number, sites[targets])
            by_model[targets] = of_assumed(operator)
            if self.prior.of_nodes is not None:
                from_own_node[targets] = self._from_own_node(operator, sites.nodes[targets])
            if of_observed is not None:
                by_residuals[targets], rows = of_observed(operator), operator.rows.numpy()
                shares = shares_by_node(self._at_block_rows(operator), assumed[rows][:, rows], self.sites.nodes[rows])
                # In a large table the rest comes from so many nodes that it is as good as known.
                total = torch.maximum(by_model[targets].diagonal(0, 1, 2), shares.sum(2))
                df[targets] = total.square() / shares.square().sum(2)
        return Pointwise(covariance, by_model, by_model if observed is None else by_residuals, df, from_own_node)

    def _from_own_node(self, operator: Operator, nodes: Annotated[Tensor, "m"]) -> Annotated[Tensor, "m p p"]:
        targets, places = (nodes[:, None] == self.sites.nodes[operator.rows]).nonzero(as_tuple=True)
        rows = operator.rows[places]
        columns = operator.near[targets, :, places] @ operator.directions.mT
        columns += (operator.broad[targets] * self.to_weights[rows, None]).sum(2)
        products = columns[:, :, None] * self.rows.x[rows, None]
        return products.new_zeros(len(nodes), *products.shape[1:]).index_add_(0, targets, products)

    def _of_coefficients(self, number: int, sites: Sites) -> tuple[Operator, Annotated[Tensor, "m p p"]]:
        """The operator, and the posterior covariance."""
        rows, directions = self.layout.blocks[number].rows, self.prior.directions
        with_rows, values = self._beyond_features(number, sites, self.prior.estimated)
        near = self._solve(number, with_rows.flatten(0, 1).mT).mT.reshape(with_rows.shape)
        loadings = self.features.loadings.mT.contiguous()  # else the products with broad go target by target
        broad = values[:, None] * loadings - directions @ (near @ self.design(rows))
        remaining = torch.zeros_like(with_rows[..., 0])
        for component in self.prior.estimated:
            remaining.index_add_(1, self.prior.positions(component), component.at(sites))
        for each in self.features.sets:
            remaining[:, self.prior.positions(each.component)[each.term]] -= values[:, each.columns].square().sum(1)
        given_weights = directions @ (torch.diag_embed(remaining) - near @ with_rows.mT) @ directions.mT
        return Operator(rows, directions, near, broad), given_weights + broad @ self.weight_covariance @ broad.mT

    def _at_block_rows(self, operator: Operator) -> Annotated[Tensor, "m p K"]:
        """The columns of ``A`` that belong to the operator's block."""
        return operator.directions @ operator.near + operator.broad @ self.to_weights[operator.rows].mT

    def summed_operators(
        self, sites: Sites, weights: Annotated[Tensor, "G m p"], components: list[Component]
    ) -> Annotated[Tensor, "G p r"]:
        count, _, p = weights.shape
        total, broad = weights.new_zeros(count, p, len(self.rows.y)), weights.new_zeros(count, p, len(self.weights))
        (used,) = weights.any(2).any(0).nonzero(as_tuple=True)
        for number, targets in self.chunks(sites[used], "Averages"):
            (sums,) = weights[:, used[targets]].flatten(1).any(1).nonzero(as_tuple=True)
            rows, own = self.layout.blocks[number].rows, weights[sums][:, used[targets]].mT
            with_rows, values = self._beyond_features(number, sites[used[targets]], components)
            summed = (own[..., None] * self.prior.directions[:, None]).flatten(2) @ with_rows.flatten(0, 1)
            near = self._solve(number, summed.flatten(0, 1).mT).mT.reshape(summed.shape)
            total[sums[:, None, None], torch.arange(p)[:, None], rows] += near
            broad[sums] += own @ values * self.features.loadings.mT - near @ self.design(rows)
        return total + broad @ self.to_weights.mT

    def prior_covariance(self, component: Component, weights: Annotated[Tensor, "q r B"]) -> Annotated[Tensor, "B B"]:
        if component.is_of_steps:
            return component.of_sums(self.sites, weights)
        sets = [each for each in self.features.sets if each.component is component]
        total = weights.new_zeros(weights.shape[2], weights.shape[2])
        for each in sets:
            of_features = self._values[:, each.columns].mT @ weights[each.term]
            total += of_features.mT @ of_features
        # Beyond the features, each pair of a block's row and an earlier neighbour counts for both its orders.
        for _, block in self.numbered_blocks("Averages"):
            for part in _cached_ranges(block.own.stop - block.own.start, block.own.stop):
                start = block.own.start + part.start
                own, rows = block.rows[block.own][part], block.rows[: min(block.own.start + part.stop, block.own.stop)]
                covariances = component.between(self.sites[own], self.sites[rows])
                for each in sets:
                    covariances[each.term] -= self._values[own, each.columns] @ self._values[rows, each.columns].mT
                covariances[..., :start] *= 2
                total += (weights[:, own].mT @ (covariances @ weights[:, rows])).sum(0)
        return (total + total.mT) / 2

    def hat_by_node(self, noise: ByNode) -> tuple[ByNode, float]:
        nodes, unit_noise = self.sites.nodes, Sandwich(self.to_weights, sparse.eye_array(len(self.sites), format="csr"))
        entries, squares = [], 0.0
        for number, block in self.numbered_blocks("Residuals"):
            own, operator = block.rows[block.own], self._hat_rows(number, noise)
            first, second = (nodes[own, None] == nodes[own]).nonzero(as_tuple=True)
            of_features = (operator.broad[first, 0] * self.to_weights[own[second]]).sum(1)
            entries.append((operator.near[first, 0, block.own.start + second] + of_features, own[first], own[second]))
            squares += float(unit_noise(operator).sum())
        values, i, j = (torch.cat(parts).numpy() for parts in zip(*entries, strict=True))
        return sparse.csr_array((values, (i, j)), shape=noise.shape), squares

    def _hat_rows(self, number: int, noise: ByNode) -> Operator:
        """The rows of ``S`` for a block's own rows."""
        block = self.layout.blocks[number]
        own, inverse = block.rows[block.own], torch.cholesky_inverse(self.root(number))
        inverse = inverse if inverse.is_contiguous() else inverse.mT  # it is symmetric
        near = torch.from_numpy(-noise[own.numpy()][:, own.numpy()] @ inverse[block.own].numpy())
        near[:, block.own].diagonal().add_(1)
        broad = self.design(own) - near @ self.design(block.rows)
        return Operator(block.rows, near.new_ones(1, 1), near[:, None], broad[:, None])


def _cached_ranges(count: int, width: int) -> list[slice]:
    """Of a matrix's rows, each so short that its part stays in the processor's cache."""
    size = max(1, _PAIRS_IN_CACHE // width)
    return [slice(start, start + size) for start in range(0, count, size)]
