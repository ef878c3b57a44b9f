"""The table of objectives, and the choice among them. A new objective is a folder, and an entry here."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .distance._embedding import embed_tree
from .distance._placing import place_in_tree
from .graphs._graph import Graph, binary
from .graphs._hierarchy import is_forest, upward_arcs
from .likelihood._embedding import embed_network
from .likelihood._placing import place_in_network
from .ranking._embedding import embed_ranked
from .ranking._placing import place_ranked
from .shared._layout import Anchors, Layout, Placement, Request, Uncertainty
from .shared._manifolds import Hyperboloid

_MISSING_UNCERTAINTY = {
    "laplace": "The {} loss is no likelihood, so it has no Laplace covariance.",
    "bootstrap": "The {} objective has no bootstrap.",
}


@dataclass(frozen=True)
class Objective:
    name: str
    embed: Callable[[Graph, Request], Layout]
    # The index lists the anchors' ids, then those of the graph's new nodes.
    place: Callable[[Graph, pd.Index, Anchors, Hyperboloid, np.random.Generator], Placement]
    uncertainties: tuple[Uncertainty, ...] = ()  # None is always allowed
    auto_uncertainty: Uncertainty | None = None
    lengths: tuple[str, ...] = ()  # the keys of ``Layout.lengths``, which ``place`` gets back
    allows_restarts: bool = False
    allows_start: bool = True
    reads_hierarchy: bool = False  # whether it wants a hierarchy's arcs turned from child to ancestor

    def uncertainty(self, asked: str | None) -> Uncertainty | None:
        """What the embedder's ``uncertainty`` means here, if it is allowed."""
        if asked is None:
            return None
        if asked == "auto":
            return self.auto_uncertainty
        for allowed in self.uncertainties:
            if asked == allowed:
                return allowed
        choices = " or ".join(repr(choice) for choice in (*self.uncertainties, None))
        reason = _MISSING_UNCERTAINTY[asked].format(self.name)
        raise ValueError(f"{reason} Pass uncertainty={choices}, or objective='likelihood'.")


OBJECTIVES = {
    objective.name: objective
    for objective in (
        Objective(
            "likelihood",
            embed_network,
            place_in_network,
            uncertainties=("laplace", "bootstrap"),
            auto_uncertainty="laplace",
            lengths=("r0", "T"),
            allows_restarts=True,
        ),
        Objective("ranking", embed_ranked, place_ranked, uncertainties=("bootstrap",), reads_hierarchy=True),
        Objective(
            "distance", embed_tree, place_in_tree, lengths=("branch_scale",), allows_start=False, reads_hierarchy=True
        ),
    )
}


def choose_objective(name: str, graph: Graph, free_dim: bool = False) -> tuple[Objective, Graph]:
    """The objective, and the graph as it reads it.

    ``"auto"`` keeps the path lengths of a dated tree, and with a ``free_dim`` those of any unweighted forest.
    It ranks other hierarchies, and fits the likelihood to all else.
    """
    upward = None
    if name == "auto" or OBJECTIVES[name].reads_hierarchy:
        upward = upward_arcs(graph)
    if name == "auto":
        name = "likelihood" if upward is None else "ranking"
        if graph.dated or (free_dim and not graph.weighted and is_forest(graph)):
            name = "distance"
    graph = _measured(graph) if name == "distance" else _unmeasured(graph, name)
    if upward is None:
        return OBJECTIVES[name], replace(graph, hierarchy=False)
    return OBJECTIVES[name], replace(graph, arcs=upward.arcs, hierarchy=True, notes=(*graph.notes, *upward.notes))


def _measured(graph: Graph) -> Graph:
    if not is_forest(graph):
        raise ValueError(
            "The distance objective keeps the path lengths of a tree, but this graph has a cycle. "
            "Pass only the edges between children and parents, or objective='likelihood' or 'ranking'."
        )
    if graph.dated:
        return graph
    note = "The edges' weights are taken as branch lengths." if graph.weighted else "Each branch counts as length 1."
    return replace(graph, lengths=graph.arcs if graph.weighted else binary(graph.arcs), notes=(*graph.notes, note))


def _unmeasured(graph: Graph, name: str) -> Graph:
    if not graph.dated:
        return graph
    note = f"The {name} objective does not use the tree's branch lengths. The distance objective keeps them."
    return replace(graph, lengths=None, dated=False, notes=(*graph.notes, note))
