"""The graph embedders: their settings, and the way from a graph to an ``Embedding``.

The objectives work at unit curvature, on nodes by position. Ids and the curvature are added here.
"""

from collections.abc import Collection, Hashable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
import pandas as pd
import torch

from lhwr_torch import Embedding
from lhwr_torch.internal import (
    among,
    check_choice,
    check_count,
    exact_index,
    find_ids,
    inverse_length,
    to_normal,
    warn,
)

from ._info import with_aliases
from ._labelling import labelled, lorentz_points, reordered, rescaled, unit_length
from ._objectives import OBJECTIVES, choose_objective
from .graphs._graph import Graph, read_graph, renumbered
from .graphs._hierarchy import tree_shape
from .graphs._namesakes import recognise
from .shared._given_prior import GivenPrior
from .shared._given_start import as_embedding, normal_start
from .shared._layout import Anchors, Request
from .shared._manifolds import Ball, Hyperboloid


@dataclass
class GraphEmbedder:
    dim: int | Literal["auto"] = 2
    objective: str = "auto"
    curvature: float = -1.0
    uncertainty: str | None = "auto"
    seed: int | None = None
    _: KW_ONLY
    restarts: int = 0
    draws: int | None = None
    n_jobs: int | None = None
    weighted: bool = False
    bipartite: bool = False
    _manifold: ClassVar[type[Hyperboloid]]

    def __post_init__(self) -> None:
        if not isinstance(self.dim, str):
            check_count("dim", self.dim)
        elif self.dim != "auto":
            raise ValueError(f"dim must be a whole number or 'auto', but is {self.dim!r}.")
        check_choice("objective", self.objective, ("auto", *OBJECTIVES))
        check_choice("uncertainty", self.uncertainty, ("auto", "laplace", "bootstrap", None))
        check_count("restarts", self.restarts, 0)
        if self.draws is not None:
            check_count("draws", self.draws, 2)
        inverse_length(self.curvature)
        if (self.weighted or self.bipartite) and self.objective not in ("auto", "likelihood"):
            raise ValueError("weighted and bipartite are models of the links. Pass objective='likelihood'.")

    def fit(
        self,
        source: Any,
        X: Any = None,
        y: Any = None,
        *,
        exclude: Collection[Hashable] = (),
        start: Any = None,
        prior: Embedding | None = None,
    ) -> Embedding:
        """Embed a graph, without the nodes in ``exclude``.

        ``source`` is a graph of networkx, igraph or PyTorch Geometric, an edge table, a list of pairs, an
        ``edge_index`` or an adjacency matrix. ``start`` is an ``Embedding``, or Lorentz points in the order of the
        source's nodes, which are then refined. ``prior`` is an ``Embedding`` with a covariance, such as one from node
        features. Each node is then drawn toward its point there, as far as that point's covariance says.

        ``X`` and ``y`` are ignored: they are no node features, but the regression's predictors
        and response, which ``cross_fit`` hands to every embedder, and which only a supervised one reads.
        """
        given = read_graph(source, self.weighted, self.bipartite)
        name = "likelihood" if self.weighted or self.bipartite else self.objective
        # The whole graph decides the objective, so that all folds of a cross-fit agree on it.
        objective, whole = choose_objective(name, given.in_natural_order(), self.dim == "auto")
        uncertainty = objective.uncertainty(self.uncertainty)
        if self.restarts and not objective.allows_restarts:
            raise ValueError("Restarts compare likelihoods. Pass restarts=0, or objective='likelihood'.")
        if prior is not None and (objective.name != "likelihood" or self.restarts):
            raise ValueError("A prior joins one run of the likelihood. Pass objective='likelihood' and restarts=0.")
        if start is not None and not objective.allows_start:
            raise ValueError(
                f"The {objective.name} objective builds the points from the tree. "
                "Leave out start, or pass objective='ranking'."
            )
        graph = whole.without(exclude)
        if not graph.arcs.nnz:
            raise ValueError(f"The graph's {len(graph.nodes)} node(s) have no edges to embed. Check the source.")

        rng = np.random.default_rng(self.seed)
        dim = None if self.dim == "auto" else self.dim
        points = given_prior = None
        if prior is not None:
            given_prior = GivenPrior.of(prior, graph.nodes, self.curvature, dim)
            start, dim = prior if start is None else start, given_prior.mean.shape[1]
        if start is not None:
            points, notes = normal_start(as_embedding(start, given.nodes, self.curvature), graph, dim, rng)
            dim, graph = points.shape[1], replace(graph, notes=(*graph.notes, *notes))
        request = Request(
            dim, self._manifold(), rng, uncertainty, self.draws, self.restarts, self.n_jobs, points, given_prior
        )
        layout, nodes = objective.embed(graph, request), given.without(exclude).nodes
        embedding = labelled(graph, layout, nodes, self.curvature, type(self).__name__, objective.name)
        # Only the distance objective's reading of the graph keeps the lengths.
        if shape := tree_shape(given.in_natural_order() if given.dated else whole):
            return replace(embedding, info={**embedding.info, "tree": shape})
        return embedding

    def place(self, embedding: Embedding, source: Any) -> Embedding:
        """Add the new nodes of ``source`` from their links to known nodes, which do not move.

        ``info["unplaced"]`` lists the new nodes without such a link; their locations are arbitrary. The nodes of
        ``hierarchy_graph`` are recognised by their lineage, and all others by their id.
        """
        if embedding.info.get("objective") not in tuple(OBJECTIVES):
            raise ValueError("This embedding was not made by a graph embedder. Place nodes with the one that made it.")
        graph = read_graph(source, bipartite="second_side" in embedding.info)
        if "weight_law" in embedding.info and set(graph.arcs.data) == {1.0}:
            warn("This embedding uses the links' weights, but each of these has the weight 1. Were theirs left out?")
        ids, aliases = recognise(graph, embedding)
        lineages = {}
        if graph.lineages:
            lineages = {own: graph.lineages[node] for node, own in zip(graph.nodes, ids, strict=True)}
        graph = replace(graph, nodes=ids, lineages=lineages)
        placed = self._extended(embedding, graph)

        # The source's nodes come first, in its order, and an alias repeats the row of the node that it names.
        rest = embedding.nodes[~among(embedding.nodes, ids)]
        order = torch.tensor(find_ids(placed.nodes, [*ids, *rest, *aliases.values()]))
        nodes = exact_index([*ids, *rest, *aliases]) if len(rest) or aliases else ids
        info = with_aliases(placed.info, aliases, lineages)
        return Embedding(placed.z[order], nodes, embedding.curvature, reordered(placed.covariance, order), info)

    def _extended(self, embedding: Embedding, given: Graph) -> Embedding:
        """The known nodes, followed by the new ones of the graph."""
        graph = given.in_natural_order()
        new = graph.nodes[~among(graph.nodes, embedding.nodes)]
        if not len(new):
            return embedding
        nodes = exact_index([*embedding.nodes, *new])
        objective = OBJECTIVES[embedding.info["objective"]]
        unit = unit_length(embedding.curvature)
        anchors = Anchors(
            q=to_normal(embedding.z[:, 1:] / unit),
            covariance=rescaled(embedding.covariance, 1 / unit),
            lengths={key: embedding.info[key] * (1 / unit) for key in objective.lengths},
            info=embedding.info,
        )
        placement = objective.place(graph, nodes, anchors, self._manifold(), np.random.default_rng(self.seed))

        z = torch.cat([embedding.z, lorentz_points(placement.q, embedding.curvature)])
        unplaced = placement.unplaced | _linked_only_to_arbitrary(embedding, graph, nodes)
        in_source_order = given.nodes[among(given.nodes, new[unplaced])].tolist()
        info = {**embedding.info, "unplaced": [*embedding.info["unplaced"], *in_source_order]}
        if placement.sides is not None:
            info["second_side"] = [*info["second_side"], *new[placement.sides]]
        return Embedding(z, nodes, embedding.curvature, rescaled(placement.covariance, unit), info)


class LorentzEmbedder(GraphEmbedder):
    """Embed a graph in hyperbolic space, with geoopt's optimisers.

    ``objective`` is ``"likelihood"``, for the model ``P(i ~ j) = sigmoid((r0 - d_ij) / T)``, ``"ranking"``,
    the loss of Nickel and Kiela, or ``"distance"``, which keeps a tree's path lengths. ``"auto"`` takes the last for
    dated trees, and under ``dim="auto"`` for unweighted forests. Otherwise it ranks forests, transitively closed
    DAGs and the output of ``hierarchy_graph``, and fits the likelihood to all else. ``uncertainty`` is ``"laplace"``,
    ``"bootstrap"`` or None; ``"auto"`` is Laplace for the likelihood and none otherwise. ``draws`` counts the
    bootstrap's graphs (64), which ``n_jobs`` processes share, or the draws of a large Laplace covariance (128).
    The likelihood runs from a few starts; ``restarts`` adds more, and ``info["runs"]`` compares them.
    ``dim="auto"`` chooses the dimension from the graph alone, and ``info["dim"]`` gives it.
    With ``weighted``, the likelihood also takes a heavier link to be a shorter one. With ``bipartite`` it counts only
    the pairs across the graph's two sides, and a rectangular matrix links its rows to its columns.

    >>> import networkx as nx
    >>> LorentzEmbedder(seed=0).fit(nx.karate_club_graph())
    Embedding(34 nodes, dim=2, curvature=-1, with covariance)
    """

    _manifold = Hyperboloid


class PoincareEmbedder(GraphEmbedder):
    """As ``LorentzEmbedder``, but a ranking is optimised in the Poincaré ball. The result holds Lorentz points."""

    _manifold = Ball


def _linked_only_to_arbitrary(embedding: Embedding, graph: Graph, nodes: pd.Index) -> Annotated[np.ndarray, "m"]:
    """For each new node. A link to a node whose own location is arbitrary places nothing."""
    n = len(embedding.nodes)
    arbitrary = among(embedding.nodes, [*embedding.info["isolated"], *embedding.info["unplaced"]])
    to_known = renumbered(graph.arcs + graph.arcs.T, graph.nodes, nodes)[n:, :n]
    return (to_known @ arbitrary > 0) & (to_known @ ~arbitrary == 0)
