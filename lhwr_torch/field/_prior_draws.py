"""Random coefficients from the prior. See "Joint errors" in docs/methods.md."""

from dataclasses import replace
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from ..support._progress import progress
from ._prior import Component
from .kernels._kernels import SameLevel, Sites, first_rows
from .kernels._space import FieldSpace
from .solvers._layout import Layout, approximation_for
from .solvers._tree_posterior import steps_on_branches

_JITTER = 1e-9  # a share of each variance, which keeps the smoothest kernels positive definite
_CELLS_PER_CHUNK = 25_000_000
_ROWS_PER_CHUNK = 200


def normals(rng: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.standard_normal(shape))


def level_draws(component: Component, sites: Sites, count: int, rng: np.random.Generator) -> Annotated[Tensor, "m p B"]:
    """Of a component that gives each node, or each group, an effect of its own."""
    assert isinstance(component.kernels, SameLevel)
    levels, position = sites.levels[:, component.kernels.column].unique(return_inverse=True)
    loadings = component.basis.matrix * component.variances.sqrt()
    return (loadings @ normals(rng, len(levels), loadings.shape[1], count))[position]


def located_draws(
    components: list[Component], sites: Sites, count: int, rng: np.random.Generator
) -> Annotated[Tensor, "m p B"]:
    """Of the sum of the components that follow the nodes' places."""
    on_branches = [each for each in components if each.is_of_steps]
    others = [each for each in components if not each.is_of_steps]
    parts = [draw(own, sites, count, rng) for draw, own in ((_along_tree, on_branches), (_in_blocks, others)) if own]
    return components[0].basis.matrix @ sum(parts[1:], parts[0])


def _along_tree(
    components: list[Component], sites: Sites, count: int, rng: np.random.Generator
) -> Annotated[Tensor, "m q B"]:
    assert sites.tree is not None
    sds, parts = steps_on_branches(components, sites.tree).sqrt().numpy()[..., None], []
    size = max(1, _CELLS_PER_CHUNK // sds.size)
    for start in range(0, count, size):
        steps = sds * rng.standard_normal((*sds.shape[:2], min(size, count - start)))
        parts.append(torch.from_numpy(sites.tree.sums_above(steps))[sites.places])
    return torch.cat(parts, 2)


def _in_blocks(
    components: list[Component], sites: Sites, count: int, rng: np.random.Generator
) -> Annotated[Tensor, "m q B"]:
    """In a large table, each block of nodes is drawn given some landmarks and its earlier neighbours."""
    nodes, position = sites[first_rows(sites.nodes)], sites.nodes.unique(return_inverse=True)[1]
    sizes, basis = approximation_for(sites.network is not None), components[0].basis.matrix
    blocks = Layout(nodes, sizes).blocks
    steps = [block.rows[: block.own.stop] for block in blocks]
    landmarks = FieldSpace(nodes.charts).spread_rows(sizes.landmarks)
    if len(blocks) > 1:
        steps = [landmarks, *(torch.cat([landmarks, rows]).unique() for rows in steps)]
    values, is_drawn = basis.new_zeros(basis.shape[1], len(nodes), count), torch.zeros(len(nodes), dtype=torch.bool)
    for rows in progress(steps, "Draws", len(steps)):
        given, new = rows[is_drawn[rows]], rows[~is_drawn[rows]]
        for terms in torch.arange(len(values)).split(max(1, _CELLS_PER_CHUNK // len(rows) ** 2)):
            root = _root(components, terms, nodes[torch.cat([given, new])])
            known = values[terms[:, None], given]
            whitened = torch.linalg.solve_triangular(root[:, : len(given), : len(given)], known, upper=False)
            whitened = torch.cat([whitened, normals(rng, len(terms), len(new), count)], 1)
            values[terms[:, None], new] = root[:, len(given) :] @ whitened
        is_drawn[new] = True
    return values.transpose(0, 1)[position]


def _root(components: list[Component], terms: Annotated[Tensor, "q"], sites: Sites) -> Annotated[Tensor, "q m m"]:
    """The Cholesky factor of the covariance of each of these standardised terms."""
    lower = sites.charts.new_zeros(len(terms), len(sites), len(sites))
    for component in components:
        of_terms = replace(component, variances=component.variances[:, terms])
        for start in range(0, len(sites), _ROWS_PER_CHUNK):
            stop = start + _ROWS_PER_CHUNK
            lower[:, start:stop, :stop] += of_terms.between(sites[start:stop], sites[:stop])
    lower.diagonal(0, 1, 2).mul_(1 + _JITTER)
    return torch.linalg.cholesky(lower)
