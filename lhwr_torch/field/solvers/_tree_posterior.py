"""The exact posterior on a tree, in linear time. See "Trees" in docs/methods.md.

The filter's state is the standardised coefficients, less the constants. A node's own effects are a step on one more
branch, from which its rows hang. The constants and the groups' effects are features ``Phi``, with
the weights ``w = W y``. Given those, the responses have the covariance ``C``. An estimate is the filter's, plus
``broad @ w``, where ``broad`` is the target's features less the filter's estimate of them.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Annotated

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ...geometry._branches import Branches
from ...support._progress import progress
from .._prior import Component, Prior
from ..kernels._kernels import SameLevel, Sites
from ..kernels._on_branches import OnBranches
from ._condensed import Condensed, times
from ._features import Features
from ._solver import ByNode, Pointwise
from ._tree_filter import Smoothed, TreeFilter

_CELLS_PER_CHUNK = 1 << 22
# Each group's effect is a column in every pass, so the time grows with the square of their number.
MOST_GROUP_EFFECTS, _MOST_GROUP_CELLS = 2000, 30_000_000
_PROBES = 64


def suits_tree_solver(prior: Prior, sites: Sites) -> bool:
    if sites.tree is None or not prior.located or not all(each.is_of_steps for each in prior.components):
        return False
    effects = sum(
        len(sites.levels[:, each.kernels.column].unique()) * len(each.basis.terms)
        for each in prior.components
        if each.is_of_groups and isinstance(each.kernels, SameLevel)
    )
    cells = effects * (len(sites.tree) + len(sites)) * len(prior.located[0].basis.terms)
    return effects <= MOST_GROUP_EFFECTS and cells <= _MOST_GROUP_CELLS


def steps_on_branches(components: list[Component], tree: Branches) -> Annotated[Tensor, "N q"]:
    """The variances of the steps of all located ``components`` together."""
    found = [each.kernels.steps(tree) @ each.variances for each in components if isinstance(each.kernels, OnBranches)]
    return torch.stack(found).sum(0)


class TreePosterior:
    """A ``Solver`` for a prior that ``suits_tree_solver``."""

    is_exact = True

    def __init__(self, rows: Condensed, prior: Prior) -> None:
        assert rows.sites.tree is not None
        self.rows, self.sites, self.prior, self.tree = rows, rows.sites, prior, rows.sites.tree
        self._basis = prior.located[0].basis
        self._filter = self._new_filter()
        self.features = Features.of_all_groups(prior, rows)
        self.design = self.features.values(self.sites) * (rows.x @ self.features.loadings.mT)  # Phi
        self._estimate_weights()

    def _new_filter(self) -> TreeFilter:
        parent, steps, nodes = self.tree.parent, steps_on_branches(self.prior.located, self.tree), self.sites.places
        if (of_nodes := self.prior.of_nodes) is not None:
            places, numbers = nodes.unique_consecutive(return_inverse=True)
            own = steps.new_zeros(len(places), steps.shape[1])
            own[:, self._columns_of(of_nodes)] = of_nodes.variances
            parent, steps, nodes = np.append(parent, places.numpy()), torch.cat([steps, own]), len(parent) + numbers
        return TreeFilter(parent, steps, nodes, self.rows.x @ self._basis.matrix)

    def _columns_of(self, component: Component) -> list[int]:
        return [self._basis.terms.index(term) for term in component.basis.terms]

    def _estimate_weights(self) -> None:
        """``v' C^-1 v`` is summed from the squares of the residuals and of the steps, so that nothing cancels."""
        table = torch.column_stack([self.design, self.rows.y])
        states, scores = self._smoothed(table)
        residuals = table - self._filter.at_rows(states)
        whitened = torch.cat([residuals, (self._filter.steps.sqrt()[:, :, None] * scores).flatten(0, 1)])
        products, is_random = whitened.mT @ whitened, self.features.is_random
        self._gram = products[:-1, :-1]  # Phi' C^-1 Phi
        root = torch.linalg.cholesky(self._gram + torch.diag(is_random))
        self._weight_covariance = torch.cholesky_inverse(root)
        self._weights = self._weight_covariance @ products[:-1, -1]
        self._of_features = Smoothed(states[..., :-1], scores[..., :-1])
        self._solved_design = residuals[:, :-1]  # C^-1 Phi
        self._to_weights = self._solved_design @ self._weight_covariance  # W'

        to_residual = torch.cat([-self._weights, self._weights.new_ones(1)])
        self._states, self._scores, self._row_weights = (
            states @ to_residual,
            scores @ to_residual,
            residuals @ to_residual,
        )
        self.squares = float(
            (whitened @ to_residual).square().sum() + self._weights[is_random].square().sum()
        )  # y' P y
        of_constants = self.features.loadings[: self.prior.terms].diagonal().abs().log().sum()
        self._half_log_determinant_of_weights = float(root.diagonal().log().sum() - of_constants)
        within = float(self.rows.within_cell_residuals.square().sum())
        self.restricted_loss = self.half_log_determinant(True) + (self.squares + within) / 2

    def _smoothed(self, values: Annotated[Tensor, "r B"]) -> Smoothed:
        return self._filter.smoothed(self._filter.loads(values))

    def _column_chunks(self, count: int) -> list[slice]:
        size = max(1, _CELLS_PER_CHUNK // self._filter.steps.numel())
        return [slice(start, start + size) for start in range(0, count, size)]

    # The likelihood's parts. Unless it is ``restricted``, the inverse of the covariance takes the place of ``P``.

    def half_log_determinant(self, restricted: bool) -> float:
        of_weights = (
            self._half_log_determinant_of_weights if restricted else float(self._root_of_groups.diagonal().log().sum())
        )
        return self._filter.half_log_determinant + of_weights

    @cached_property
    def _root_of_groups(self) -> Annotated[Tensor, "R-p R-p"]:
        gram = self._gram[self.prior.terms :, self.prior.terms :]
        return torch.linalg.cholesky(gram + torch.eye(len(gram), dtype=gram.dtype))

    def _covariance_of_weights(self, restricted: bool) -> Annotated[Tensor, "R R"]:
        if restricted:
            return self._weight_covariance
        known = self._gram.new_zeros(self.prior.terms, self.prior.terms)
        return torch.block_diag(known, torch.cholesky_inverse(self._root_of_groups))

    def on_branches(self, restricted: bool = True) -> tuple[Annotated[Tensor, "N q"], Annotated[Tensor, "N q q"]]:
        """``Z' P y`` and ``Z' P Z``, for the columns ``Z`` that are the standardised terms below each branch."""
        scores = self._of_features.scores
        return self._scores, self._filter.information - scores @ self._covariance_of_weights(restricted) @ scores.mT

    def traces(self, restricted: bool) -> list[Annotated[Tensor, "k q"]]:
        """``x' (P * K) x`` for each component, kernel and standardised term."""
        of_tree, of_nodes = self.on_branches(restricted)[1].diagonal(0, 1, 2).tensor_split([len(self.tree)])
        of_features = self._gram.diagonal() - (self._gram @ self._covariance_of_weights(restricted) * self._gram).sum(1)

        def of(component: Component) -> Annotated[Tensor, "k q"]:
            if isinstance(component.kernels, OnBranches):
                return component.kernels.steps(self.tree).mT @ of_tree
            if component.is_of_nodes:
                return of_nodes.sum(0)[None, self._columns_of(component)]
            sums = [of_features[each.columns].sum() for each in self.features.sets if each.component is component]
            return torch.stack(sums) / component.variances

        return [of(component) for component in self.prior.components]

    def inverse_blocks(self, rows: Annotated[Tensor, "nodes w"], restricted: bool) -> Annotated[Tensor, "nodes w w"]:
        """Of ``P``, among rows that share their node."""
        z, solved = self._filter.z[rows], self._solved_design[rows]
        of_states = z @ self._filter.covariances[self._filter.nodes[rows[:, 0]]] @ z.mT
        of_weights = solved @ self._covariance_of_weights(restricted) @ solved.mT
        return torch.eye(rows.shape[1], dtype=z.dtype) - of_states - of_weights

    def projected(self, values: Annotated[Tensor, "r B"]) -> Annotated[Tensor, "r B"]:
        """``P`` times the values."""
        chunks = self._column_chunks(values.shape[1])
        explained = torch.cat([self._filter.at_rows(self._smoothed(values[:, part]).states) for part in chunks], 1)
        return values - explained - self._solved_design @ (self._to_weights.mT @ values)

    # What a ``Solver`` gives.

    def all_row_weights(self) -> Annotated[Tensor, "r"]:
        return self._row_weights

    def inner_products(self, values: Annotated[sparse.csr_array, "r B"]) -> Annotated[Tensor, "B B"]:
        parts = (torch.from_numpy(values[:, part].toarray()) for part in self._column_chunks(values.shape[1]))
        return torch.cat([times(values.T, self.projected(part)) for part in parts], 1)

    def mean(self, sites: Sites) -> Annotated[Tensor, "m p"]:
        of_features = (self.features.values(sites) * self._weights) @ self.features.loadings
        return of_features + self._states[sites.places] @ self._basis.matrix.mT

    def apply(self, responses: Annotated[Tensor, "r B"], sites: Sites) -> Annotated[Tensor, "m p B"]:
        weights, values = self._to_weights.mT @ responses, self.features.values(sites)
        estimates = torch.stack([(values * loadings) @ weights for loadings in self.features.loadings.unbind(1)], 1)
        for part in self._column_chunks(responses.shape[1]):
            states = self._smoothed(responses[:, part] - self.design @ weights[:, part]).states
            estimates[..., part] += self._basis.matrix @ states[sites.places]
        return estimates

    def _broad(self, sites: Sites) -> Iterator[tuple[slice, Annotated[Tensor, "m"], Annotated[Tensor, "m p R"]]]:
        """Some targets at a time, with their places, and what a unit weight on each feature adds to their estimates."""
        size = max(1, _CELLS_PER_CHUNK // self.features.loadings.numel())
        for part in (slice(start, start + size) for start in range(0, len(sites), size)):
            places, direct = sites[part].places, self.features.values(sites[part])[:, None] * self.features.loadings.mT
            yield part, places, direct - self._basis.matrix @ self._of_features.states[places]

    def pointwise(self, sites: Sites, assumed: ByNode, observed: ByNode | None) -> Pointwise:
        by_model = self._sandwich(sites, assumed)
        by_residuals, df = by_model, torch.full_like(by_model[..., 0], torch.inf)
        if observed is not None:
            by_residuals = self._sandwich(sites, observed)
            df = by_model.diagonal(0, 1, 2).square() / self._squared_shares(sites, assumed)
        return Pointwise(self._covariance(sites), by_model, by_residuals, df, self._from_own_node(sites))

    def _covariance(self, sites: Sites) -> Annotated[Tensor, "m p p"]:
        total = self._basis.matrix @ self._filter.covariances[sites.places] @ self._basis.matrix.mT
        for part, _, broad in self._broad(sites):
            total[part] += broad @ self._weight_covariance @ broad.mT
        for each in self.prior.estimated:
            if isinstance(each.kernels, SameLevel):  # a new group has no feature
                is_new = ~torch.isin(sites.levels[:, each.kernels.column], self.sites.levels[:, each.kernels.column])
                total[is_new] += each.basis.matrix * each.variances @ each.basis.matrix.mT
        return total

    def _sandwich(self, sites: Sites, noise: ByNode) -> Annotated[Tensor, "m p p"]:
        """``A M A'``."""
        basis, weighted = self._basis.matrix, times(noise, self._to_weights)
        of_states = self._filter.covariances_of_states(self._filter.loads(times(noise, self._filter.z)))
        with_weights, of_weights = self._smoothed(weighted).states, self._to_weights.mT @ weighted
        total = basis @ of_states[sites.places] @ basis.mT
        for part, places, broad in self._broad(sites):
            mixed = basis @ with_weights[places] @ broad.mT
            total[part] += mixed + mixed.mT + broad @ of_weights @ broad.mT
        return total

    def _squared_shares(self, sites: Sites, noise: ByNode) -> Annotated[Tensor, "m p"]:
        """The sum of the squares of what each node adds to a variance: the mean square of their sum with any signs."""
        rng, numbers = np.random.default_rng(0), self.sites.nodes.unique(return_inverse=True)[1].numpy()
        total = self._weights.new_zeros(len(sites), self.prior.terms)
        for _ in progress(range(_PROBES), "Intervals", _PROBES):
            signs = sparse.diags_array(rng.choice([-1.0, 1.0], numbers.max() + 1)[numbers])
            total += self._sandwich(sites, signs @ noise).diagonal(0, 1, 2).square() / _PROBES
        return total

    def _from_own_node(self, sites: Sites) -> Annotated[Tensor, "m p p"]:
        """It matters only for node effects. The covariance of a state with its child's is ``V G``."""
        total, x = self._weights.new_zeros(len(sites), self.prior.terms, self.prior.terms), self.rows.x
        if self.prior.of_nodes is None:
            return total
        places, passed_up = self.sites.places, self._filter.gains[self._filter.nodes] @ self._filter.z[:, :, None]
        for term, column in enumerate(x.unbind(1)):
            of_states, of_weights = (
                each.new_zeros(len(self.tree), each.shape[1]).index_add_(0, places, column[:, None] * each)[..., None]
                for each in (passed_up[..., 0], self._to_weights)
            )
            for part, there, broad in self._broad(sites):
                near = self._basis.matrix @ (self._filter.covariances[there] @ of_states[there])
                total[part, :, term] = (near + broad @ of_weights[there])[..., 0]
        return total

    def summed_operators(
        self, sites: Sites, weights: Annotated[Tensor, "G m p"], components: list[Component]
    ) -> Annotated[Tensor, "G p r"]:
        """The ``components`` hold all that are on the branches, or none of them."""
        count, _, p = weights.shape
        broad = weights.mT @ self.features.values(sites, components) * self.features.loadings.mT
        near = weights.new_zeros(len(self.rows.y), count * p)
        if self.prior.located[0] in components:
            flat, columns = weights.transpose(0, 1).flatten(1), self._basis.matrix.mT.repeat(1, count)
            for part in self._column_chunks(count * p):
                loads = weights.new_zeros(len(self._filter.steps), *columns[:, part].shape)
                loads.index_add_(0, sites.places, flat[:, None, part] * columns[:, part])
                near[:, part] = self._filter.at_rows(self._filter.smoothed(loads).states)
        operators = near.mT + (broad.flatten(0, 1) - near.mT @ self.design) @ self._to_weights.mT
        return operators.unflatten(0, (count, p))

    def prior_covariance(self, component: Component, weights: Annotated[Tensor, "q r B"]) -> Annotated[Tensor, "B B"]:
        return component.of_sums(self.sites, weights)

    def hat_by_node(self, noise: ByNode) -> tuple[ByNode, float]:
        """``S = I - N P``."""
        cells, identity, x = self.rows.cells, sparse.eye_array(len(self.sites), format="csr"), self.rows.x
        inverse = cells.block_diagonal([self.inverse_blocks(rows, True) for rows in cells.by_node])
        squares = x[:, None] @ self._sandwich(self.sites, identity) @ x[:, :, None]
        return identity - noise @ inverse, float(squares.sum())

    def covariance_over_rows(self) -> Annotated[Tensor, "q q"]:
        """The covariance of the states over the rows, as the posterior expects it."""
        places, q = self.sites.places, len(self._basis.terms)
        loads = torch.zeros_like(self._filter.gains)
        loads.index_add_(0, places, torch.eye(q, dtype=loads.dtype).expand(len(places), q, q) / len(places))
        of_mean = self._filter.smoothed(loads).states[places].mean(0)
        states, features = (each - each.mean(0) for each in (self._states[places], self._of_features.states[places]))
        of_each = self._filter.covariances[places] + features @ self._weight_covariance @ features.mT
        return states.mT @ states / len(places) + of_each.mean(0) - of_mean
