"""Two first stages that users bring along: a small graph convolutional network, and gensim's Poincaré model."""

import networkx as nx
import numpy as np
import torch
from torch import Tensor

import lhwr_torch as lh
from lhwr_embeddings import LinkModel

_WIDTH, _RATE = 32, 0.02


def gcn_points(graph: nx.Graph, rng: np.random.Generator, steps: int) -> Tensor:
    """Two layers on the nodes' identities, trained on the likelihood of the links."""
    adjacency = torch.tensor(nx.to_numpy_array(graph)) + torch.eye(len(graph))
    scale = adjacency.sum(1).rsqrt()
    mixing, model = scale[:, None] * adjacency * scale, LinkModel(graph)
    first, second = (torch.tensor(rng.standard_normal(shape)) for shape in ((len(graph), _WIDTH), (_WIDTH, 2)))
    optimizer = torch.optim.Adam([first.requires_grad_(), second.requires_grad_(), model.r0, model.log_T], _RATE)

    def points() -> Tensor:
        return lh.geometry.lift(mixing @ (mixing @ first).relu() @ second)

    for _ in range(steps):
        optimizer.zero_grad()
        model.loss(points()).backward()
        optimizer.step()
    return points().detach()


def gensim_points(graph: nx.Graph, rng: np.random.Generator, epochs: int) -> Tensor:
    """A node without links lies at the origin."""
    from gensim.models.poincare import PoincareModel

    pairs = [(str(a), str(b)) for a, b in graph.to_directed().edges]
    model = PoincareModel(pairs, size=2, negative=5, burn_in=1, seed=int(rng.integers(2**31)))
    model.train(epochs, batch_size=100)
    return lh.geometry.from_poincare([model.kv[str(node)] if graph.degree[node] else [0, 0] for node in graph])
