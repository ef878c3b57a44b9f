"""Embed a tree so that its path lengths are kept. See "The distance objective" in docs/methods.md."""

from typing import Annotated, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..graphs._graph import Graph
from ..shared._layout import Findings, Layout, Request
from ._forest import Forest
from ._half_space import log_cosh_distance, normal_coordinates
from ._steps import fit_positions

# The level of the deepest node. Its radius is larger by log 2, and stays within the limit of 20.
_DEEPEST = 18.0
_DIMENSIONS = (4, 8, 16, 32)
_GOOD_CORRELATION, _GOOD_NEAR_ERROR, _POOR_NEAR_ERROR = 0.995, 0.02, 0.1
_CHECKED_PAIRS = 50_000


class Fidelity(NamedTuple):
    correlation: float  # of distances and path lengths, over all pairs
    near_error: float  # the rms relative error of log cosh d, over pairs from clades of every size


def embed_tree(graph: Graph, request: Request) -> Layout:
    """See "The distance objective" in docs/methods.md."""
    if request.dim == 1:
        raise ValueError("A line cannot hold the path lengths of a tree. Pass dim='auto', or at least dim=2.")
    # A node that is left out stays as a branching point, if the paths between the others run through it.
    whole = graph.whole or graph
    forest = Forest.of(whole, height=-np.diff(whole.arcs.indptr))
    position = graph.nodes.get_indexer(whole.nodes)
    forest = forest.subset(forest.above(position[forest.source] >= 0))
    if not forest.depth.max() > 0:
        raise ValueError("All branches of the tree have length zero. Check the source.")
    if forest.root.any():
        forest = forest.joined(forest.depth.max() / 2)
    scale = _DEEPEST / forest.depth.max()
    level = scale * forest.depth

    for dim in _DIMENSIONS if request.dim is None else (request.dim,):
        u = fit_positions(forest, scale, level, forest.parent < 0, np.zeros((len(forest), dim - 1)), request.rng)
        fidelity = _fidelity(forest, scale, u, request.rng)
        if fidelity.correlation >= _GOOD_CORRELATION and fidelity.near_error <= _GOOD_NEAR_ERROR:
            break

    position = np.append(position, -1)[forest.source]
    shown = np.flatnonzero(position >= 0)
    q = normal_coordinates(u, torch.from_numpy(level))[shown[position[shown].argsort()]]
    note = (
        f"The embedding's distances correlate with the tree's path lengths at {fidelity.correlation:.4f}, "
        f"and those within clades are off by about {fidelity.near_error:.1%}."
    )
    if fidelity.near_error > _POOR_NEAR_ERROR and request.dim is not None:
        note += " More dimensions keep them better: pass dim='auto'."
    findings = Findings(
        path_correlation=fidelity.correlation,
        path_error=fidelity.near_error,
        has_lengths=graph.dated or graph.weighted,
    )
    return Layout(q, None, {"branch_scale": float(scale)}, findings, [note])


def _fidelity(forest: Forest, scale: float, u: Annotated[Tensor, "N e"], rng: np.random.Generator) -> Fidelity:
    level = torch.from_numpy(scale * forest.depth)

    def kept_and_true(a: ndarray, b: ndarray) -> tuple[ndarray, ndarray]:
        return log_cosh_distance(u[a] - u[b], level[a], level[b]).numpy(), scale * forest.paths(a, b)

    a, b = rng.integers(len(forest), size=(2, _CHECKED_PAIRS))
    kept, true = kept_and_true(a[a != b], b[a != b])
    correlation = np.corrcoef(np.arccosh(np.exp(kept)), true)[0, 1] if np.ptp(true) > 0 else 1.0
    kept, true = kept_and_true(*forest.partners(a, rng))
    apart = true > 1e-9
    return Fidelity(float(correlation), float(np.sqrt(np.mean((kept[apart] / true[apart] - 1) ** 2))))
