"""Starting positions for a network. The start decides which optimum is found, so there are two kinds."""

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np
import torch
from numpy import ndarray
from scipy import sparse, stats
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from lhwr_torch.simulate._points import radius_quantiles

_LANDMARKS = 300
_DENSE_UP_TO = 200


def spectral_start(
    links: Annotated[sparse.csr_array, "n n"], dim: int, rng: np.random.Generator
) -> Iterator[torch.Tensor]:
    """Directions from the graph's slowest modes and radii from the rank of the degree, at several sizes.

    This suits graphs with hubs, where nearly all short paths pass the centre.
    """
    degree, core, direction = _prepare(links, dim, rng)
    modes = slowest_modes(links[core][:, core], dim, rng)
    direction[core, : modes.shape[1]] = modes + 1e-3 * modes.std() * direction[core, : modes.shape[1]]
    if dim == 2:
        angle = 2 * np.pi * stats.rankdata(np.arctan2(direction[core, 1], direction[core, 0])) / len(core)
        direction[core] = np.stack([np.cos(angle), np.sin(angle)], 1)
    levels = (stats.rankdata(-degree) - 0.5) / len(degree)
    for size in np.geomspace(2, max(3, 2 * math.log(len(degree))), 5):
        yield _positions(radius_quantiles(levels, size, dim), direction)


def strain_start(
    links: Annotated[sparse.csr_array, "n n"], dim: int, rng: np.random.Generator
) -> Iterator[torch.Tensor]:
    """Eigenvectors of the cosh of the path lengths to some landmarks, for several lengths of a link.

    This suits graphs whose links are short beside their extent (Keller-Ressel and Nargang's strain method).
    """
    _, core, direction = _prepare(links, dim, rng)
    marks = rng.permutation(len(core))[: _LANDMARKS if len(core) <= 5000 else _LANDMARKS // 4]
    hops = csgraph.shortest_path(links[core][:, core], unweighted=True, indices=marks).T
    for diameter in (2.0, 4.0, 7.0, 12.0):
        products = np.cosh(hops * diameter / max(hops.max(), 1))
        values, vectors = np.linalg.eigh(products[marks])
        spatial = (products @ vectors[:, :dim]) / np.sqrt(np.maximum(-values[:dim], 1e-6))
        direction[core, : spatial.shape[1]] = spatial + 1e-3 * rng.standard_normal(spatial.shape)
        radii = np.full(len(direction), np.arcsinh(np.linalg.norm(spatial, axis=1).max()) + 1)
        radii[core] = np.arcsinh(np.linalg.norm(direction[core], axis=1))
        yield _positions(radii, direction)


def _prepare(links: sparse.csr_array, dim: int, rng: np.random.Generator) -> tuple[ndarray, ndarray, ndarray]:
    """Degrees, the largest component, and a random direction for each other component."""
    count, labels = csgraph.connected_components(links, directed=False)
    core = np.flatnonzero(labels == np.bincount(labels).argmax())
    direction = rng.standard_normal((count, dim))[labels] + 0.05 * rng.standard_normal((len(labels), dim))
    direction[core] = 1e-2 * rng.standard_normal((len(core), dim))
    return np.diff(links.indptr), core, direction


def slowest_modes(links: sparse.csr_array, count: int, rng: np.random.Generator) -> Annotated[ndarray, "n count"]:
    """The leading eigenvectors of the normalised adjacency matrix, after the first."""
    n, scaled = links.shape[0], sparse.diags_array(np.maximum(np.diff(links.indptr), 1) ** -0.5)
    matrix = scaled @ links @ scaled
    if n <= max(_DENSE_UP_TO, 2 * count + 2):
        vectors = np.linalg.eigh(matrix.toarray())[1]
    else:
        start, basis = rng.standard_normal(n), min(n, 42 + 2 * count)
        vectors = eigsh(matrix, count + 1, which="LA", v0=start, tol=1e-6, ncv=basis)[1]
    return vectors[:, ::-1][:, 1 : count + 1]


def _positions(radii: Annotated[ndarray, "n"], direction: Annotated[ndarray, "n d"]) -> Annotated[torch.Tensor, "n d"]:
    q = direction * (np.minimum(radii, 18) / np.linalg.norm(direction, axis=1))[:, None]
    # Eigensolvers round differently on different numbers of threads, and the optimiser would amplify it.
    return torch.from_numpy(np.round(q, 5))
