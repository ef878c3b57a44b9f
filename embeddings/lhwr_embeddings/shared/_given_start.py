"""A user's points as the start of training."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lhwr_torch import Embedding
from lhwr_torch.internal import among, find_ids, inverse_length, some, to_normal

from ..graphs._graph import Graph, binary
from ._manifolds import within_limit

_JITTER = 1e-3  # parts points that coincide, which no gradient would


def as_embedding(start: Any, nodes: pd.Index, curvature: float) -> Embedding:
    """Bare points belong to the source's ``nodes`` in their order, and a table to the ids of its index."""
    if isinstance(start, Embedding):
        return start
    if isinstance(start, pd.DataFrame) and (
        among(start.index, nodes).all() or not start.index.equals(pd.RangeIndex(len(start)))
    ):
        return Embedding(start, start.index, curvature)
    if len(getattr(start, "shape", ())) != 2 or len(start) != len(nodes):
        raise ValueError(
            f"start must be an Embedding, or a Lorentz point for each of the graph's {len(nodes)} nodes. "
            "For the points of some nodes, pass lh.Embedding(z, nodes)."
        )
    return Embedding(start, nodes, curvature)


def normal_start(
    start: Embedding, graph: Graph, dim: int | None, rng: np.random.Generator
) -> tuple[Annotated[Tensor, "N d"], list[str]]:
    """At unit curvature and in the graph's order, and notes. A node without a point starts among its neighbours."""
    own_dim = start.z.shape[1] - 1
    if dim is not None and dim != own_dim:
        raise ValueError(f"start has {own_dim} dimensions, but dim is {dim}. Pass dim={own_dim}.")
    position = find_ids(start.nodes, graph.nodes)
    is_known = position >= 0
    if not is_known.any():
        raise ValueError(
            f"start has a point for none of the graph's nodes: its ids are {some(start.nodes, 3)}, and the graph's "
            f"{some(graph.nodes, 3)}. Use the same ids."
        )
    given = within_limit(to_normal(start.z[:, 1:] * inverse_length(start.curvature))).numpy()
    q = np.where(is_known[:, None], given[position], 0)
    if is_known.all():
        return torch.from_numpy(q), []
    note = f"{int((~is_known).sum())} node(s) had no point in start, and began among their neighbours."
    links, is_placed = binary(graph.arcs + graph.arcs.T), is_known.copy()
    while (is_next := ~is_placed & ((counts := links @ is_placed) > 0)).any():
        q[is_next] = (links @ q)[is_next] / counts[is_next, None]
        is_placed |= is_next
    q[~is_known] += _JITTER * rng.standard_normal(q[~is_known].shape)
    return torch.from_numpy(q), [note]
