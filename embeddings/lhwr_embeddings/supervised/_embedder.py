"""An embedder that also reads the response.

Nodes that moved freely would each fit their own response, and teach nothing about any other node. So the
normal coordinates move by one linear map of *features*: the base coordinates, and the mean over a node's
neighbours of the graph's slowest modes. The same map then serves new nodes.
"""

import copy
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor

import lhwr_torch as lh
from lhwr_torch.internal import (
    among,
    find_ids,
    from_normal,
    inverse_length,
    location_covariance,
    node_positions,
    read_rows,
    stretch_matrix,
    to_normal,
)

from .._embedders import GraphEmbedder
from ..graphs._graph import binary, read_graph, renumbered
from ..shared._starts import slowest_modes
from ._training import train

_MODES = 12
_OWN = ("description", "supervised_nodes", "supervision", "response_derivative")
_INHERITED = ("dim", "hidden_link_auc", "notes", "caveats", "tree", "isolated", "unplaced", "n_nodes", "n_links")
# A new node's features are then about as large as a known node's. At exactly 1, isolated links would tie.
_LEAST_SHARE_OF_CHANCE = 0.9


@dataclass
class SupervisedEmbedder:
    """Fine-tune the embedding of ``base`` through the leave-one-out loss of an ``LHWR`` layer with this ``k``.

    ``X`` is indexed by node. The responses then shape the locations, so a fit on the same rows flatters
    itself, though its intervals allow for that. Judge it by ``lh.cross_fit``.
    It helps where the graph holds more than ``dim`` directions, or mostly noise.
    """

    base: lh.Embedder
    k: int | None = None
    supervised: ClassVar[bool] = True

    @property
    def seed(self) -> int | None:
        return getattr(self.base, "seed", 0)

    @seed.setter
    def seed(self, value: int | None) -> None:
        self.base = copy.copy(self.base)
        self.base.seed = value  # type: ignore[attr-defined]

    def fit(
        self, source: Any, X: Any = None, y: Any = None, *, exclude: Collection[Hashable] = (), start: Any = None
    ) -> lh.Embedding:
        """``start`` goes to the base."""
        if X is None or y is None:
            raise ValueError("SupervisedEmbedder needs X and y. Pass them to fit, or use it within lh.cross_fit.")
        rows = read_rows(X, y, intercept=True)
        rows = rows.subset(np.flatnonzero(~among(rows.x.index, exclude)))
        options = {} if start is None else {"start": start}
        base = self.base.fit(source, exclude=exclude, **options)
        index = torch.tensor(node_positions(base.nodes, rows.x.index, "the index of X"))
        averaging = self._averaging(source, base.nodes, base.nodes, exclude)
        modes = _modes(averaging, np.random.default_rng(self.seed))
        trained = train(_normal(base), torch.from_numpy(averaging @ modes.numpy()), rows, index, self.k)
        info = {
            "description": f"{base.info.get('description', 'an embedding')}, fine-tuned on the response",
            "supervised_nodes": base.nodes[index.numpy()].unique().tolist(),
            "supervision": {"base": base, "modes": modes, "weights": trained.weights},
            "response_derivative": {
                "nodes": base.nodes[index.numpy()].tolist(),
                "y": torch.tensor(rows.y.to_numpy()),
                "by_response": trained.by_response.flatten(0, 1),
            },
        }
        return _deformed(base, averaging, info)

    def place(self, embedding: lh.Embedding, source: Any) -> lh.Embedding:
        if "supervision" not in embedding.info:
            raise ValueError(
                "This embedding was not made by SupervisedEmbedder. Place nodes with the one that made it."
            )
        known = embedding.info["supervision"]["base"]
        base = self.base.place(known, source)
        info = {key: embedding.info[key] for key in _OWN if key in embedding.info}
        placed = _deformed(base, self._averaging(source, base.nodes, known.nodes), info)
        # Known nodes stay, even where the source gives them other links than in training.
        z = placed.z.clone()
        old = torch.tensor(find_ids(embedding.nodes, placed.nodes))
        z[old >= 0] = embedding.z[old[old >= 0]]
        return replace(placed, z=z)

    def _averaging(
        self, source: Any, nodes: pd.Index, known: pd.Index, exclude: Collection[Hashable] = ()
    ) -> Annotated[sparse.csr_array, "N n"]:
        """The mean over each node's known neighbours. A source that is no graph gives none."""
        if not isinstance(self.base, GraphEmbedder):
            return sparse.csr_array((len(nodes), len(known)))
        graph = read_graph(source).without(exclude)
        everyone = nodes.append(graph.nodes[~among(graph.nodes, nodes)])
        respelled = everyone[find_ids(everyone, graph.nodes)]
        links = renumbered(graph.links()[0], respelled, everyone)[: len(nodes)][:, find_ids(everyone, known)]
        return (sparse.diags_array(1 / np.maximum(links.sum(1), 1)) @ links).tocsr()


def _normal(embedding: lh.Embedding) -> Annotated[Tensor, "N d"]:
    return to_normal(embedding.z[:, 1:] * inverse_length(embedding.curvature))


def _modes(averaging: sparse.csr_array, rng: np.random.Generator) -> Annotated[Tensor, "N f"]:
    """The slowest modes of a random walk on the graph, scaled so that their averages are of size 1.

    A mode's average over a known node's neighbours is the mode times its eigenvalue. Where that is near zero, the
    average cancels for these nodes alone, and a new node's would be many times larger. Such modes are left out.
    """
    if not averaging.nnz:
        return torch.zeros(averaging.shape[1], 0, dtype=torch.float64)
    modes = slowest_modes(binary(averaging), _MODES, rng) / np.sqrt(np.diff(averaging.indptr).clip(1))[:, None]
    size = np.sqrt(np.mean((averaging @ modes) ** 2, 0))
    size_by_chance = np.sqrt(np.mean(averaging.power(2) @ modes**2, 0))  # over as many unrelated nodes
    kept = size > np.maximum(_LEAST_SHARE_OF_CHANCE * size_by_chance, 1e-8)
    # Eigensolvers round differently on different numbers of threads, and the optimiser would amplify it.
    return torch.from_numpy(np.round(modes[:, kept] / size[kept], 5))


def _deformed(base: lh.Embedding, averaging: sparse.csr_array, info: dict[str, Any]) -> lh.Embedding:
    """The mapped points. Their error is the base's, mapped, plus the sampling error of the neighbours' mean."""
    start, unit, supervision = _normal(base), 1 / float(inverse_length(base.curvature)), info["supervision"]
    own, others = supervision["weights"].tensor_split([start.shape[1]])
    pulls = supervision["modes"] @ others
    mean = torch.from_numpy(averaging @ pulls.numpy())
    q, covariance = start @ own + mean, base.covariance
    if covariance is not None:
        scale = stretch_matrix(q)
        carry = scale @ own.mT @ stretch_matrix(start, -1)
        held = covariance.internal.transformed(carry)
        second = torch.from_numpy(averaging @ (pulls[..., None] * pulls[:, None]).flatten(1).numpy()).view_as(scale)
        count = torch.from_numpy(np.maximum(np.diff(averaging.indptr) - 1, 1))[:, None, None]
        blocks = unit**2 * scale @ (second - mean[..., None] * mean[:, None]) @ scale / count
        covariance = location_covariance(replace(held, blocks=blocks + (0 if held.blocks is None else held.blocks)))
    if "response_derivative" in info:
        features = torch.cat([start, torch.from_numpy(averaging @ supervision["modes"].numpy())], 1)
        motion = unit * torch.einsum("nab,nf->nafb", stretch_matrix(q), features).flatten(2)
        info = info | {
            "response_derivative": info["response_derivative"] | {"moved": base.nodes.tolist(), "motion": motion}
        }
    z = lh.geometry.lift(from_normal(q) * unit, base.curvature)
    inherited = {key: base.info[key] for key in _INHERITED if key in base.info}
    return lh.Embedding(z, base.nodes, base.curvature, covariance, inherited | info)
