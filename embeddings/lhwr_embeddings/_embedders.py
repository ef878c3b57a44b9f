"""The graph embedders: settings, the choice of objective, and the way from a graph to an ``Embedding``."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.sparse import csgraph

from lhwr_torch import Embedding, geometry
from lhwr_torch.geometry._checks import inverse_length
from lhwr_torch.graphs._spellings import exact_index
from lhwr_torch.representation._covariance import location_covariance
from lhwr_torch.representation._normal import from_normal, to_normal
from lhwr_torch.support._ids import among, find_ids
from lhwr_torch.support._messages import check_choice, check_count

from ._graph import Graph, read_graph, renumbered
from ._hierarchy import upward_arcs
from ._layout import Layout, Request
from ._manifolds import RADIUS_LIMIT, Ball, Hyperboloid
from ._namesakes import ancestry, recognise
from ._network import embed_network, place_in_network
from ._ranked import embed_ranked, place_ranked


@dataclass
class _GraphEmbedder:
    dim: int = 2
    objective: str = "auto"
    curvature: float = -1.0
    uncertainty: str | None = "auto"
    seed: int | None = None
    _: KW_ONLY
    restarts: int = 0
    draws: int | None = None
    n_jobs: int | None = None
    _manifold: ClassVar[type[Hyperboloid]]

    def __post_init__(self) -> None:
        check_count("dim", self.dim)
        check_choice("objective", self.objective, ("auto", "likelihood", "ranking"))
        check_choice("uncertainty", self.uncertainty, ("auto", "laplace", "bootstrap", None))
        check_count("restarts", self.restarts, 0)
        check_count("draws", 2 if self.draws is None else self.draws, 2)
        inverse_length(self.curvature)

    def fit(self, source: Any, X: Any = None, y: Any = None, *, exclude: Collection[Hashable] = ()) -> Embedding:
        """Embed a graph, without the nodes in ``exclude``.

        ``source`` is a graph of networkx, igraph or PyTorch Geometric, an edge table, a list of pairs, an
        ``edge_index`` or an adjacency matrix.
        """
        given = read_graph(source)
        whole = given.in_natural_order()
        # The whole graph decides the objective, so that all folds of a cross-fit agree on it.
        upward = None if self.objective == "likelihood" else upward_arcs(whole)
        ranking = self.objective == "ranking" or upward is not None
        if ranking and self.uncertainty == "laplace":
            raise ValueError(
                "The ranking loss is no likelihood, so it has no Laplace covariance. "
                "Pass uncertainty='bootstrap' or None, or objective='likelihood'."
            )
        if ranking and self.restarts:
            raise ValueError("Restarts compare likelihoods. Pass restarts=0, or objective='likelihood'.")
        if upward is not None:
            whole = replace(whole, arcs=upward.arcs, notes=(*whole.notes, *upward.notes))
        graph = whole.without(exclude)
        if not graph.arcs.nnz:
            raise ValueError(f"The graph's {len(graph.nodes)} node(s) have no edges to embed. Check the source.")
        rng = np.random.default_rng(self.seed)
        request = Request(self.dim, self._manifold(), rng, self.uncertainty, self.draws, self.restarts, self.n_jobs)
        graph, unit = replace(graph, hierarchy=upward is not None), 1 / float(inverse_length(self.curvature))
        layout = (embed_ranked if ranking else embed_network)(graph, request)
        info = _describe(graph, layout, f"{type(self).__name__}, {self.dim} dimensions", unit)
        covariance = layout.covariance and location_covariance(layout.covariance.internal.rescaled(unit))
        z = geometry.lift(from_normal(layout.q) * unit, self.curvature)
        nodes = given.without(exclude).nodes
        order = torch.tensor(graph.nodes.get_indexer(nodes))
        covariance = (
            None if covariance is None else location_covariance(covariance.internal.map(lambda part: part[order]))
        )
        for key in ("isolated", "at_radius_limit"):
            info[key] = nodes[nodes.isin(info[key])].tolist()
        return Embedding(z[order], nodes, self.curvature, covariance, info)

    def place(self, embedding: Embedding, source: Any) -> Embedding:
        """Add the new nodes of ``source`` from their links to known nodes, which do not move.

        ``info["unplaced"]`` lists the new nodes without such a link; their locations are arbitrary. The nodes of
        ``hierarchy_graph`` are recognised by their lineage, and all others by their id.
        """
        if embedding.info.get("objective") not in ("likelihood", "ranking"):
            raise ValueError("This embedding was not made by a graph embedder. Place nodes with the one that made it.")
        graph = read_graph(source)
        ids, aliases = recognise(graph, embedding)
        lineages = {own: graph.lineages[node] for node, own in zip(graph.nodes, ids, strict=True) if graph.lineages}
        graph = replace(graph, nodes=ids, lineages=lineages)
        placed = self._extended(embedding, graph.in_natural_order())
        # The source's nodes come first, in its order, and an alias repeats the row of the node that it stands for.
        rest = embedding.nodes[~among(embedding.nodes, ids)]
        order = torch.tensor(find_ids(placed.nodes, [*ids, *rest, *aliases.values()]))
        nodes = exact_index([*ids, *rest, *aliases]) if len(rest) or aliases else ids
        info = dict(placed.info)
        for key in ("isolated", "unplaced"):
            info[key] = [*info[key], *(alias for alias, node in aliases.items() if node in info[key])]
        if "lineages" in info:
            info["lineages"] = {**info["lineages"], **lineages, **{a: lineages[node] for a, node in aliases.items()}}
        covariance = (
            None
            if placed.covariance is None
            else location_covariance(placed.covariance.internal.map(lambda part: part[order]))
        )
        return Embedding(placed.z[order], nodes, embedding.curvature, covariance, info)

    def _extended(self, embedding: Embedding, graph: Graph) -> Embedding:
        """The known nodes, followed by the new ones of the graph."""
        known = embedding.nodes
        new = graph.nodes[~among(graph.nodes, known)]
        if not len(new):
            return embedding
        nodes = exact_index([*known, *new])
        unit = 1 / float(inverse_length(embedding.curvature))
        info = {**embedding.info, **_lengths(embedding.info, 1 / unit)}
        covariance = (
            None
            if embedding.covariance is None
            else location_covariance(embedding.covariance.internal.rescaled(1 / unit))
        )
        anchors = Layout(to_normal(embedding.z[:, 1:] / unit), covariance, info)
        place = place_ranked if info["objective"] == "ranking" else place_in_network
        layout = place(graph, nodes, anchors, self._manifold(), np.random.default_rng(self.seed))
        z = torch.cat([embedding.z, geometry.lift(from_normal(layout.q) * unit, embedding.curvature)])
        covariance = (
            None if layout.covariance is None else location_covariance(layout.covariance.internal.rescaled(unit))
        )
        # A link to a node whose own location is arbitrary places nothing.
        arbitrary = among(known, [*embedding.info["isolated"], *embedding.info["unplaced"]])
        links = renumbered(graph.arcs + graph.arcs.T, graph.nodes, nodes)[len(known) :, : len(known)]
        misled = (links @ arbitrary > 0) & (links @ ~arbitrary == 0)
        unplaced = [*embedding.info["unplaced"], *new[layout.info["unplaced"] | misled].tolist()]
        return Embedding(z, nodes, embedding.curvature, covariance, {**embedding.info, "unplaced": unplaced})


class LorentzEmbedder(_GraphEmbedder):
    """Embed a graph in hyperbolic space, with geoopt's optimisers working on the hyperboloid.

    ``objective`` is ``"likelihood"``, for the model ``P(i ~ j) = sigmoid((r0 - d_ij) / T)``, or ``"ranking"``,
    the loss of Nickel and Kiela. ``"auto"`` ranks forests, transitively closed DAGs and the output of
    ``hierarchy_graph``, and fits the likelihood to all else. ``uncertainty`` is ``"laplace"``,
    ``"bootstrap"`` or None; ``"auto"`` is Laplace for the likelihood and none for ranking. ``draws`` counts the
    bootstrap's graphs (64), which ``n_jobs`` processes share, or the draws of a large Laplace covariance (128).
    The likelihood runs from two starts; ``restarts`` adds more, and ``info["runs"]`` compares them.

    >>> import networkx as nx
    >>> LorentzEmbedder(seed=0).fit(nx.karate_club_graph())
    Embedding(34 nodes, dim=2, curvature=-1, with covariance)
    """

    _manifold = Hyperboloid


class PoincareEmbedder(_GraphEmbedder):
    """As ``LorentzEmbedder``, with the optimisers working in the Poincaré ball. The result holds Lorentz points."""

    _manifold = Ball


def _describe(graph: Graph, layout: Layout, name: str, unit: float) -> dict[str, Any]:
    components = int(csgraph.connected_components(graph.arcs, directed=False)[0])
    isolated = graph.nodes[np.diff((graph.arcs + graph.arcs.T).tocsr().indptr) == 0].tolist()
    at_limit = graph.nodes[layout.info["at_radius_limit"]].tolist()
    notes = [*graph.notes, *layout.info["notes"]]
    if components > 1:
        notes.append(
            f"The graph has {components} components, {len(isolated)} of them single nodes. "
            "No edge says where they lie relative to one another."
        )
    if at_limit:
        notes.append(f"{len(at_limit)} node(s) reached the radius limit of {RADIUS_LIMIT * unit:g} in training.")
    lengths = _lengths(layout.info, unit)
    found = "".join(f", {key} = {value:.3g}" for key, value in lengths.items())
    return {
        **layout.info,
        **lengths,
        "description": f"{name}, {layout.info['objective']} objective{found}",
        **ancestry(graph),
        "n_nodes": len(graph.nodes),
        "n_links": graph.n_links,
        "components": components,
        "isolated": isolated,
        "unplaced": [],
        "at_radius_limit": at_limit,
        "notes": notes,
    }


def _lengths(info: Mapping[str, Any], unit: float) -> dict[str, float]:
    return {key: info[key] * unit for key in ("r0", "T") if key in info}
