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
    Lorentz,
    Rows,
    among,
    collected_warnings,
    differentiating,
    find_ids,
    from_normal,
    inverse_length,
    local_coefficients,
    location_covariance,
    node_positions,
    ordinary,
    progress,
    reachable_k,
    read_rows,
    stretch_matrix,
    to_normal,
)

from .._embedders import GraphEmbedder
from ..graphs._graph import binary, read_graph, renumbered
from ..shared._manifolds import chart_of
from ..shared._starts import slowest_modes

_MODES, _STEPS, _RATE = 12, 40, 0.02
_CHANGE = 0.1
_INHERITED = ("dim", "hidden_link_auc", "notes", "caveats", "tree", "isolated", "unplaced", "n_nodes", "n_links")
# A new node's features are then about as large as a known node's. At exactly 1, isolated links would tie.
_LEAST_SHARE_OF_CHANCE = 0.9


@dataclass
class SupervisedEmbedder:
    """Fine-tune the embedding of ``base`` through the leave-one-out loss of an ``LHWR`` layer with this ``k``.

    ``X`` is indexed by node. The responses then shape the locations, so a fit on the same rows flatters
    itself: use ``lh.cross_fit``. It helps where the graph holds more than ``dim`` directions, or mostly noise.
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

    def fit(self, source: Any, X: Any = None, y: Any = None, *, exclude: Collection[Hashable] = ()) -> lh.Embedding:
        if X is None or y is None:
            raise ValueError("SupervisedEmbedder needs X and y. Pass them to fit, or use it within lh.cross_fit.")
        rows = read_rows(X, y, intercept=True)
        rows = rows.subset(np.flatnonzero(~among(rows.x.index, exclude)))
        base = self.base.fit(source, exclude=exclude)
        index = torch.tensor(node_positions(base.nodes, rows.x.index, "the index of X"))
        averaging = self._averaging(source, base.nodes, base.nodes, exclude)
        modes = _modes(averaging, np.random.default_rng(self.seed))
        weights = _train(_normal(base), torch.from_numpy(averaging @ modes.numpy()), rows, index, self.k)
        info = {
            "description": f"{base.info.get('description', 'an embedding')}, fine-tuned on the response",
            "supervised_nodes": base.nodes[index.numpy()].unique().tolist(),
            "supervision": {"base": base, "modes": modes, "weights": weights},
        }
        return _deformed(base, averaging, info)

    def place(self, embedding: lh.Embedding, source: Any) -> lh.Embedding:
        if "supervision" not in embedding.info:
            raise ValueError(
                "This embedding was not made by SupervisedEmbedder. Place nodes with the one that made it."
            )
        known = embedding.info["supervision"]["base"]
        base = self.base.place(known, source)
        info = {key: embedding.info[key] for key in ("description", "supervised_nodes", "supervision")}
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


@differentiating()
def _train(q: Tensor, averages: Tensor, rows: Rows, index: Tensor, k: int | None) -> Annotated[Tensor, "d+f d"]:
    """Minimise the Gaussian loss of the errors made when each node's rows are left out, plus a prior on the change."""
    index = ordinary(index)
    x, y, size = torch.tensor(rows.x.to_numpy()), torch.tensor(rows.y.to_numpy()), q.square().mean().sqrt()
    # Rows coincide where they share a node, and where the base puts two nodes with the same links at one point.
    charts = chart_of(q[index])
    k = k or reachable_k(Lorentz(), charts, charts, max(min(len(y) // 6, 150), 8 * x.shape[1]))
    layer, features = lh.LHWR(k=k), torch.cat([q / size, averages], 1)[index]

    def loss(weights: Tensor) -> Tensor:
        beta = local_coefficients(layer, x, y, lh.geometry.lift(from_normal(features @ weights)), None, index)
        return len(y) / 2 * ((y - (x * beta).sum(1)).nan_to_num().square().sum() + 1e-300).log()

    # A passing singular fit during training is no concern of the user's.
    with torch.enable_grad(), collected_warnings():
        unchanged = torch.eye(features.shape[1], q.shape[1], dtype=q.dtype)
        start = min(size * unchanged, _linear_start(features, x, y, unchanged), key=loss)
        change, unit = torch.zeros_like(start, requires_grad=True), (features @ start).square().mean().sqrt()
        optimizer = torch.optim.Adam([change])
        for step in progress(range(_STEPS), "Fine-tuning", _STEPS):
            total = loss(start + unit * change) + change.square().sum() / (2 * _CHANGE**2)
            change.grad = torch.autograd.grad(total, change)[0].nan_to_num(0, 0, 0)
            optimizer.param_groups[0]["lr"] = _RATE * min(1, 2 * (1 - step / _STEPS))
            optimizer.step()
    weights = start + unit * change.detach()
    weights[: q.shape[1]] /= size
    return weights


def _linear_start(features: Tensor, x: Tensor, y: Tensor, unchanged: Tensor) -> Annotated[Tensor, "d+f d"]:
    """The directions along which coefficients that are linear in the features vary most.

    The leave-one-out loss is flat, to first order, toward a direction that the base does not use at all.
    """
    varying = torch.where(x.std(0) > 0, (x - x.mean(0)) / x.std(0), x)
    design = (features[..., None] * varying[:, None]).flatten(1)
    rest = torch.cat([design, y[:, None]], 1)
    rest = rest - x @ (torch.linalg.pinv(x) @ rest)
    left, values, right = torch.linalg.svd(rest[:, :-1], full_matrices=False)
    # The ridge is chosen by generalised cross-validation.
    shrinkages = [values**2 / (values**2 + len(y) * 10 ** (power / 2)) for power in range(-6, 4)]
    seen = left.mT @ rest[:, -1]
    best = min(shrinkages, key=lambda s: (rest[:, -1] - left @ (s * seen)).norm() / max(len(y) - s.sum(), 1))
    slopes = (right.mT @ (best * seen / values.clamp(min=1e-12))).view(features.shape[1], -1)
    slopes = slopes / (features @ slopes).square().mean().sqrt().clamp(min=1e-300)
    both = torch.cat([slopes, 0.2 * unchanged], 1)
    return both @ torch.linalg.svd(features @ both, full_matrices=False).Vh[: unchanged.shape[1]].mT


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
    z = lh.geometry.lift(from_normal(q) * unit, base.curvature)
    inherited = {key: base.info[key] for key in _INHERITED if key in base.info}
    return lh.Embedding(z, base.nodes, base.curvature, covariance, inherited | info)
