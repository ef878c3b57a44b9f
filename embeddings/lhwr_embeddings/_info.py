"""The ``info`` of an embedded graph. Here nodes go by id, and lengths are at the embedding's curvature."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from lhwr_torch.internal import Caveat, Risk, caveat_records

from .graphs._graph import Graph
from .graphs._namesakes import Ancestry, ancestry
from .shared._layout import Layout
from .shared._manifolds import RADIUS_LIMIT, at_limit


class Report(Ancestry):
    """What ``info`` says of any graph. Before these keys stand ``objective``, the lengths and the ``Findings``."""

    dim: int
    at_radius_limit: list[Hashable]
    notes: list[str]
    caveats: list[list[Any]]  # the notes that could change a fit's answer: risk, problem and remedy
    description: str
    n_nodes: int
    n_links: int
    components: int
    isolated: list[Hashable]
    unplaced: list[Hashable]


def describe(
    graph: Graph, layout: Layout, nodes: pd.Index, embedder: str, objective: str, unit: float
) -> dict[str, Any]:
    """Lists of ids follow the order of ``nodes``. ``unit`` is the length that the layout counts as 1."""

    def ids_where(mask: np.ndarray) -> list[Hashable]:
        return nodes[nodes.isin(graph.nodes[mask].tolist())].tolist()

    # The paths of a tree with lengths still run through the nodes that were left out.
    linked = graph.whole or graph
    degree = np.diff((linked.arcs + linked.arcs.T).tocsr().indptr)[linked.nodes.get_indexer(graph.nodes)]
    isolated = ids_where((degree == 0) & ~np.asarray(layout.has_prior))
    at_radius_limit = ids_where(at_limit(layout.q))
    components = int(csgraph.connected_components(linked.arcs, directed=False)[0])
    notes = [*graph.notes, *layout.notes]
    if components > 1:
        problem = (
            f"The graph has {components} components, {(degree == 0).sum()} of them single nodes. "
            "No edge says where they lie relative to one another."
        )
        notes.append(Caveat(Risk.SOME_ROWS, problem, "Check the conclusions on the largest component alone."))
    if at_radius_limit:
        notes.append(
            f"{len(at_radius_limit)} node(s) stopped at the radius limit of {RADIUS_LIMIT * unit:g}, as far from the "
            "others as the embedding can put them. That is usual for nodes with very few links."
        )
    lengths = {key: length * unit for key, length in layout.lengths.items()}
    found = "".join(f", {key} = {length:.3g}" for key, length in lengths.items())
    found = ", weighted" * graph.uses_weights + ", bipartite" * (graph.sides is not None) + found
    report: Report = {
        "dim": layout.q.shape[1],
        "at_radius_limit": at_radius_limit,
        "notes": list(map(str, notes)),
        "caveats": caveat_records(notes),
        "description": f"{embedder}, {layout.q.shape[1]} dimensions, {objective} objective{found}",
        **ancestry(graph),
        "n_nodes": len(graph.nodes),
        "n_links": graph.n_links,
        "components": components,
        "isolated": isolated,
        "unplaced": [],
    }
    sides = {} if graph.sides is None else {"second_side": ids_where(graph.sides)}
    return {"objective": objective, **lengths, **layout.findings, **sides, **report}


def with_aliases(
    info: Mapping[str, Any], aliases: Mapping[Hashable, Hashable], lineages: Mapping[Hashable, str]
) -> dict[str, Any]:
    """Record a source's ``lineages``, and for each alias what is recorded of the node that it names."""
    result = dict(info)
    for key in ("isolated", "unplaced"):
        listed_aliases = [alias for alias, node in aliases.items() if node in info[key]]
        result[key] = [*info[key], *listed_aliases]
    if "lineages" in info:
        of_aliases = {alias: lineages[node] for alias, node in aliases.items()}
        result["lineages"] = {**info["lineages"], **lineages, **of_aliases}
    return result
