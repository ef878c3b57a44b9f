"""The graph objects of networkx, igraph and PyTorch Geometric, known by what they offer and never imported."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ...support._ids import id_key
from ...support._messages import some, warn
from ...support._notes import Caveat, Risk
from ._arrays import as_array, from_edge_index, from_tensor
from ._columns import find_weight
from ._edge_list import EdgeList, Origin, as_numbers
from ._spellings import is_blank, with_nodes

# The node attribute in which hierarchy_graph records what a node is, whatever its id.
LINEAGE = "lineage"
# read_tree sets the graph attributes DATED and TREE_NOTES, and in a dated tree the edge attribute LENGTH.
DATED, TREE_NOTES, LENGTH = "dated", "tree_notes", "length"
_ID_ATTRIBUTES = ("id", "name", "label", "node", "node_id")


def from_networkx(graph: Any, origin: Origin) -> EdgeList:
    spellings = [node for node in graph if not is_blank(node)]
    number = {node: i for i, node in enumerate(spellings)}
    edges = list(graph.edges(data=True))
    whole = [edge for edge in edges if edge[0] in number and edge[1] in number]
    notes = [*graph.graph.get("lineage_notes", ()), *graph.graph.get(TREE_NOTES, ())]
    if len(spellings) < len(graph):
        notes.append(f"A node whose id is missing or empty was left out, with its {len(edges) - len(whole)} edge(s).")
    attributes = sorted({name for *_, values in whole for name in values} - {"id"}, key=str)
    position = find_weight(attributes, origin, "attribute")
    weights = None
    if position is not None:
        name = attributes.pop(position)
        default = graph.graph.get("edge_default", {}).get(name, 1.0)
        weights = pd.Series([values.get(name, default) for *_, values in whole]).to_numpy()
    lengths = None
    if graph.graph.get(DATED) is True:
        lengths = _branch_lengths(whole)
        attributes = [name for name in attributes if name != LENGTH]
    ends = np.array([(number[a], number[b]) for a, b, _ in whole], int).reshape(-1, 2)
    declared = graph.graph.get("hierarchy") is True
    notes += origin.unused("attribute", attributes)
    unnamed = EdgeList(pd.Index([]), ends, weights, graph.is_directed(), notes=tuple(notes), lengths=lengths)
    sides = _sides([graph.nodes[node].get("bipartite") for node in spellings])
    result = with_nodes(replace(unnamed, sides=sides), spellings)
    if not declared:
        return result
    lineages = {node: lineage for node, lineage in graph.nodes(data=LINEAGE) if isinstance(lineage, str)}
    complete = len(lineages) == len(result.nodes) and "rows" in graph.graph
    return replace(result, upward=graph.is_directed(), hierarchy=True, lineages=lineages if complete else {})


def _sides(marks: list[Any]) -> np.ndarray | None:
    """From the attribute by which networkx or igraph tells the two sides of a graph apart."""
    is_marked = all(isinstance(mark, int | np.integer | np.bool_) and mark in (0, 1) for mark in marks)
    return np.array(marks, bool) if is_marked else None


def _branch_lengths(edges: list[tuple[Any, Any, dict[str, Any]]]) -> np.ndarray:
    lengths = as_numbers([values.get(LENGTH) for *_, values in edges])
    bad = np.flatnonzero(~((lengths >= 0) & np.isfinite(lengths)))
    if len(bad):
        raise ValueError(
            f"Each edge of a dated tree needs a finite {LENGTH!r} that is not negative, but the one between "
            f"{some(edges[bad[0]][:2])} has none. Set it for the {len(bad)} such edge(s)."
        )
    return lengths


def from_igraph(graph: Any) -> EdgeList:
    """Vertices are known by ``name``, by the ids that they had in networkx, or else by number."""
    label = next((name for name in ("name", "_nx_name") if name in graph.vs.attributes()), None)
    names = list(range(graph.vcount())) if label is None else graph.vs[label]
    unusable = [name for name, count in Counter(names).items() if count > 1 or is_blank(name)]
    if unusable:
        raise ValueError(
            f"Each vertex needs a name of its own, but {some(unusable)} is missing or repeated. "
            f"Rename those, or use the vertex numbers after del graph.vs[{label!r}]."
        )
    attributes = list(graph.es.attributes())
    position = find_weight(attributes, Origin(), "attribute")
    weights = None if position is None else pd.Series(graph.es[attributes.pop(position)]).to_numpy()
    ends = np.array(graph.get_edgelist(), int).reshape(-1, 2)
    notes = (*(_warn_of_unused_ids(graph) if label is None else ()), *Origin().unused("attribute", attributes))
    sides = _sides(graph.vs["type"]) if "type" in graph.vs.attributes() else None
    return with_nodes(EdgeList(pd.Index([]), ends, weights, graph.is_directed(), notes=notes, sides=sides), names)


def _warn_of_unused_ids(graph: Any) -> list[str]:
    """Of a vertex attribute that looks like ids, unless it repeats the vertex numbers, which GraphML writes as n0."""
    numbers = list(map(str, range(graph.vcount())))
    for name in graph.vs.attributes():
        if name.casefold() not in _ID_ATTRIBUTES:
            continue
        ids = [str(id_key(value)) for value in graph.vs[name]]
        if len(set(ids)) == len(ids) and [each.removeprefix("n") for each in ids] != numbers:
            caveat = Caveat(
                Risk.INPUT,
                f"The vertices are known by their numbers, from 0, and not by their attribute {name!r}.",
                f"If your rows go by that, set graph.vs['name'] = graph.vs[{name!r}].",
            )
            warn(caveat)
            return [caveat]
    return []


def from_geometric(data: Any) -> EdgeList:
    if hasattr(type(data), "edge_types"):
        raise ValueError(
            "A HeteroData object numbers each type of node from zero, so its edges form no single graph. "
            "Pass data.to_homogeneous(), or the edge_index of a relation within one type of node."
        )
    if getattr(data, "edge_index", None) is None:
        transposed = getattr(data, "adj_t", None)
        if not isinstance(transposed, Tensor):
            raise ValueError("This Data object has no edge_index. Set it, or pass its adjacency matrix.")
        edges = from_tensor(transposed)
        return replace(edges, ends=edges.ends[:, ::-1])
    count = getattr(data, "num_nodes", None)
    edges = from_edge_index(as_array(data.edge_index), None if count is None else int(count))
    given = [name for name in ("edge_weight", "weight") if getattr(data, name, None) is not None]
    if not given:
        unused = getattr(data, "edge_attr", None) is not None
        return edges.noting("edge_attr is not used; weights go in edge_weight.") if unused else edges
    weights = as_array(getattr(data, given[0]))
    # PyTorch Geometric keeps the attributes of nodes, of edges and of the graph side by side.
    if given[0] == "weight" and weights.shape[:1] in ((), (1,), (len(edges.nodes),)):
        if weights.shape[:1] != (len(edges.ends),) or weights.size != len(edges.ends):
            return edges.noting("The attribute weight is not one of the edges, and is not used.")
        edges = edges.noting("The attribute weight was read as edge weights. If it describes the nodes, rename it.")
    if weights.size != len(edges.ends):
        raise ValueError(f"{len(edges.ends)} edges need one weight each, but {given[0]} has shape {weights.shape}.")
    return replace(edges, weights=weights.ravel())
