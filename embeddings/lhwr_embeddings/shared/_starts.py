"""Starting positions for a network. The start decides which optimum is found, so there are two kinds.

Each yields one layout at several sizes, in normal coordinates. See "The link likelihood" in docs/methods.md.
"""

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from numpy import ndarray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from lhwr_torch.internal import radius_quantiles

_SPECTRAL_SIZES = 5
_STRAIN_DIAMETERS = (2.0, 4.0, 7.0, 12.0)
# Each landmark costs one search of the graph, so a large component gets a quarter as many.
_LANDMARKS, _LARGE_COMPONENT = 300, 5000
_DENSE_UP_TO = 200  # nodes, for the eigensolver
_JITTER = 1e-3  # parts nodes that have the same links
_LARGEST_RADIUS = 18  # leaves room below the manifolds' limit


def spectral_start(
    links: Annotated[sparse.csr_array, "n n"], dim: int, rng: np.random.Generator
) -> Iterator[Annotated[torch.Tensor, "n dim"]]:
    """Directions from the graph's slowest modes and radii from the rank of the degree, at several sizes.

    This suits graphs with hubs, where nearly all short paths pass the centre.
    """
    core, direction = _core_and_random_directions(links, dim, rng)
    modes = slowest_modes(links[core][:, core], dim, rng)
    found = modes.shape[1]  # a tiny component has fewer than ``dim``
    direction[core, :found] = modes + _JITTER * modes.std() * direction[core, :found]
    if dim == 2:
        # Keep the order round the circle, and space the nodes evenly.
        angle = np.arctan2(direction[core, 1], direction[core, 0])
        even_angle = 2 * np.pi * pd.Series(angle).rank().to_numpy() / len(core)
        direction[core] = np.stack([np.cos(even_angle), np.sin(even_angle)], 1)

    # The radii are the quantiles of points uniform in a ball, with the highest degree innermost.
    degree = np.diff(links.indptr)
    levels = (pd.Series(-degree).rank().to_numpy() - 0.5) / len(degree)
    largest_ball = max(3, 2 * math.log(len(degree)))  # 2 log N is the radius of a sparse hyperbolic random graph
    for ball_radius in np.geomspace(2, largest_ball, _SPECTRAL_SIZES):
        yield _positions(radius_quantiles(levels, ball_radius, dim), direction)


def strain_start(
    links: Annotated[sparse.csr_array, "n n"], dim: int, rng: np.random.Generator
) -> Iterator[Annotated[torch.Tensor, "n dim"]]:
    """Eigenvectors of the cosh of the path lengths to some landmarks, for several lengths of a link.

    This suits graphs whose links are short beside their extent (Keller-Ressel and Nargang's strain method).
    As ``cosh d_ij = t_i t_j - x_i'x_j``, the negative eigenvalues belong to the spatial coordinates ``x``.
    """
    core, direction = _core_and_random_directions(links, dim, rng)
    count = _LANDMARKS if len(core) <= _LARGE_COMPONENT else _LANDMARKS // 4
    landmarks = rng.permutation(len(core))[:count]
    hops = csgraph.shortest_path(links[core][:, core], unweighted=True, indices=landmarks).T
    for diameter in _STRAIN_DIAMETERS:
        cosh_distance = np.cosh(hops * diameter / max(hops.max(), 1))
        values, vectors = np.linalg.eigh(cosh_distance[landmarks])  # ascending
        spatial = (cosh_distance @ vectors[:, :dim]) / np.sqrt(np.maximum(-values[:dim], 1e-6))
        direction[core, : spatial.shape[1]] = spatial + _JITTER * rng.standard_normal(spatial.shape)
        # A point's radius is asinh |x|. The other components start beyond the outermost.
        outermost = np.arcsinh(np.linalg.norm(spatial, axis=1).max())
        radii = np.full(len(direction), outermost + 1)
        radii[core] = np.arcsinh(np.linalg.norm(direction[core], axis=1))
        yield _positions(radii, direction)


def _core_and_random_directions(
    links: sparse.csr_array, dim: int, rng: np.random.Generator
) -> tuple[Annotated[ndarray, "core"], Annotated[ndarray, "n dim"]]:
    """The nodes of the largest component, which get only slight noise. Each other component gets one direction."""
    count, labels = csgraph.connected_components(links, directed=False)
    core = np.flatnonzero(labels == np.bincount(labels).argmax())
    of_component = rng.standard_normal((count, dim))
    direction = of_component[labels] + 0.05 * rng.standard_normal((len(labels), dim))
    direction[core] = 1e-2 * rng.standard_normal((len(core), dim))
    return core, direction


def slowest_modes(links: sparse.csr_array, count: int, rng: np.random.Generator) -> Annotated[ndarray, "n count"]:
    """The leading eigenvectors of ``D^-1/2 Y D^-1/2``, after the first. ``D`` holds the degrees."""
    n = links.shape[0]
    scale = sparse.diags_array(np.maximum(np.diff(links.indptr), 1) ** -0.5)
    normalised = scale @ links @ scale
    if n <= max(_DENSE_UP_TO, 2 * count + 2):
        ascending = np.linalg.eigh(normalised.toarray())[1]
    else:
        # The leading eigenvalues lie close together, so Lanczos gets 40 vectors beyond twice those asked for.
        basis = min(n, 2 * (count + 1) + 40)
        ascending = eigsh(normalised, count + 1, which="LA", v0=rng.standard_normal(n), tol=1e-6, ncv=basis)[1]
    descending = ascending[:, ::-1]
    return descending[:, 1 : count + 1]


def _positions(radii: Annotated[ndarray, "n"], direction: Annotated[ndarray, "n d"]) -> Annotated[torch.Tensor, "n d"]:
    q = direction * (np.minimum(radii, _LARGEST_RADIUS) / np.linalg.norm(direction, axis=1))[:, None]
    # Eigensolvers round differently on different numbers of threads, and the optimiser would amplify it.
    return torch.from_numpy(np.round(q, 5))
