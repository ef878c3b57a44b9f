"""Place new nodes by the likelihood of their links. See "Placing new nodes" in docs/methods.md."""

from collections.abc import Hashable
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

from lhwr_torch import LocationCovariance
from lhwr_torch.internal import among, find_ids, some, stretch_matrix

from ..graphs._graph import Graph, binary, renumbered
from ..shared._layout import Anchors, Placement
from ..shared._manifolds import Hyperboloid
from ._ascent import ascend, improve
from ._information import information_root
from ._model import Likelihood, State
from ._pairs import PairSource
from ._weights import WeightLaw, Weights

_ROUNDS, _LAST_STEPS = 4, 40


def place_in_network(
    graph: Graph, nodes: pd.Index, known: Anchors, manifold: Hyperboloid, rng: np.random.Generator
) -> Placement:
    """The posterior mode of each new node, given its links and its non-links to the known nodes.

    See "Placing new nodes" in docs/methods.md.
    """
    n = len(known.q)
    law = known.info.get("weight_law")
    arcs = renumbered(graph.links()[0] if law is None else graph.weights(), graph.nodes, nodes)
    links = binary(arcs[n:, :n])  # from the new nodes to the known ones
    sides = _sides(graph, arcs, nodes, n, known.info["second_side"]) if "second_side" in known.info else None
    source = PairSource(links, False, None if sides is None else sides[:n])
    weights = None if law is None else Weights.of(arcs[n:, :n], WeightLaw(**law))
    likelihood = Likelihood(source, rng, anchors=known.q, weights=weights)
    r0, T = known.lengths["r0"], known.lengths["T"]
    state = State(_start(links, known.q, rng), a=r0 / T, b=1 / T)
    state = improve(likelihood, state, _ROUNDS)
    state = ascend(likelihood, state, _LAST_STEPS)
    covariance = None if known.covariance is None else _joint_covariance(likelihood, state, known.q, known.covariance)
    return Placement(state.q, covariance, np.diff(links.indptr) == 0, None if sides is None else sides[n:])


def _sides(
    graph: Graph, arcs: Annotated[sparse.csr_array, "n+m n+m"], nodes: pd.Index, n: int, second_side: list[Hashable]
) -> Annotated[np.ndarray, "n+m"]:
    """A new node is opposite its known partners. One without any has its side in the ``graph``."""
    assert graph.sides is not None
    sides = among(nodes[:n], second_side)
    to_first, to_second = arcs[:, :n] @ ~sides > 0, arcs[:, :n] @ sides > 0
    to_first[:n] |= sides
    to_second[:n] |= ~sides
    if (to_first & to_second).any():
        raise ValueError(
            f"The embedding is bipartite, but the links of {some(nodes[to_first & to_second])} do not all run across "
            "its sides. Check their ids. A matrix needs labels here, or new rows would take the columns' numbers."
        )
    in_graph, is_known = find_ids(nodes, graph.nodes), among(graph.nodes, nodes[:n])
    is_reversed = 2 * (graph.sides[is_known] != sides[in_graph[is_known]]).sum() > is_known.sum()
    stated = np.isin(np.arange(len(nodes)), in_graph[graph.sides != is_reversed])
    return np.where(to_first | to_second, to_first, stated)


def _start(
    links: Annotated[sparse.csr_array, "m n"], anchors: Annotated[Tensor, "n d"], rng: np.random.Generator
) -> Annotated[Tensor, "m d"]:
    """Toward the sum of a node's neighbours, at the median radius. The noise gives a lone node some direction."""
    noise = 1e-3 * rng.standard_normal((links.shape[0], anchors.shape[1]))
    direction = torch.nn.functional.normalize(torch.from_numpy(links @ anchors.numpy() + noise))
    return direction * anchors.norm(dim=1).median()


def _joint_covariance(
    likelihood: Likelihood, state: State, anchors: Annotated[Tensor, "n d"], known: LocationCovariance
) -> LocationCovariance:
    """Of the anchors, then the placed points. See "Placing new nodes" in docs/methods.md.

    A placed point follows the anchors' errors by ``-H_ii^-1 sum_j H_ij dq_j``, and adds an error of its own, with
    the covariance ``H_ii^-1``.
    """
    m, d = state.q.shape
    own_inverse = torch.linalg.inv(likelihood.precision_blocks(state.q, likelihood.score(state)))
    at_placed, at_anchors = information_root(
        state, anchors, likelihood.terms(state).pairs, likelihood.weight_information
    )
    cross_information = at_placed.T @ at_anchors  # the blocks H_ij

    # Each column of the anchors' factor is one pattern of their errors, in frame coordinates.
    anchor_factor = known.internal.root()
    anchor_errors = (stretch_matrix(anchors, -1) @ anchor_factor).flatten(0, 1)  # dq_j
    pull = torch.from_numpy(cross_information @ anchor_errors.numpy()).unflatten(0, (m, d))

    to_frame = stretch_matrix(state.q)
    followed = -to_frame @ own_inverse @ pull
    own = to_frame @ own_inverse @ to_frame
    factor = torch.cat([anchor_factor, followed])
    blocks = torch.cat([own.new_zeros(len(anchors), d, d), own])
    return LocationCovariance(factor, blocks, known.internal.draws)
