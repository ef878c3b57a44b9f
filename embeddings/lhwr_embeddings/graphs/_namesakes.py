"""Which nodes of a source an embedding already has. In a hierarchy, a known name under another parent is no proof."""

from collections.abc import Hashable, Mapping
from typing import Annotated, Any, TypedDict

import numpy as np
import pandas as pd
from scipy import sparse

from lhwr_torch import Embedding
from lhwr_torch.internal import among, exact_index, find_ids, id_key, node_index, some, warn

from ._graph import Graph, binary, renumbered
from ._hierarchy import closure, deepest
from ._lineage import ids_by_lineage, names_in

_TOGETHER = "Call hierarchy_graph on the training rows and the new rows together, and use its ids."


class Ancestry(TypedDict, total=False):
    """What an embedding's ``info`` records of a hierarchy."""

    lineages: dict[Hashable, str]  # of the nodes of ``hierarchy_graph``
    parents: dict[Hashable, Hashable]  # unless some node has several


def ancestry(graph: Graph) -> Ancestry:
    record: Ancestry = {}
    if graph.lineages:
        record["lineages"] = {node: graph.lineages[node] for node in graph.nodes}
    # Where lengths are kept, a new node may split a branch, and so become a known node's parent.
    if graph.hierarchy and graph.lengths is None:
        ancestors = closure(graph.arcs)
        depth = np.diff(ancestors.indptr)
        children = np.flatnonzero(depth)
        parents = deepest(ancestors, depth)[children]
        if (depth[children] == depth[parents] + 1).all():
            record["parents"] = dict(zip(graph.nodes[children].tolist(), graph.nodes[parents].tolist(), strict=True))
    return record


def trained_ancestors(info: Mapping[str, Any], nodes: pd.Index) -> Annotated[sparse.csr_array, "N N"]:
    return closure(_trained_parents(info, nodes))


def recognise(graph: Graph, embedding: Embedding) -> tuple[pd.Index, dict[Hashable, Hashable]]:
    """The id that each of the graph's nodes has in the embedding, or gets there, and the aliases.

    An alias is an id of the graph for a node that the embedding knows by another: a new namesake turns
    ``"Felis"`` into ``"Felidae/Felis"``.
    """
    known = embedding.nodes
    if graph.lineages and "lineages" in embedding.info:
        return _by_lineage(graph, known, embedding.info["lineages"])
    if "parents" in embedding.info:
        _warn_of_other_parents(graph, embedding)
    elif graph.lineages:
        _warn_of_unchecked_names(graph, known)
    positions = find_ids(known, graph.nodes)
    names = known.tolist()
    return exact_index([node if i < 0 else names[i] for node, i in zip(graph.nodes, positions, strict=True)]), {}


def _by_lineage(
    graph: Graph, known: pd.Index, lineages: Mapping[Hashable, str]
) -> tuple[pd.Index, dict[Hashable, Hashable]]:
    ids = ids_by_lineage(graph.lineages, lineages, known)
    taken = set(map(id_key, known))
    renamed = {node: own for node, own in ids.items() if id_key(node) != id_key(own)}
    clashes = [node for node in renamed if id_key(node) in taken]
    if clashes:
        warn(
            f"The id(s) {some(clashes)} have another lineage in this source than in the embedding, and still stand for "
            f"the old nodes. The source's nodes are at {some([ids[node] for node in clashes])}, so rows indexed by "
            f"the former get a wrong location. {_TOGETHER}"
        )
    aliases = {node: own for node, own in renamed.items() if id_key(node) not in taken}
    return node_index([ids[node] for node in graph.nodes]), aliases


def _trained_parents(info: Mapping[str, Any], nodes: pd.Index) -> sparse.csr_array:
    parents = info.get("parents", {})
    ends = np.stack([find_ids(nodes, list(parents)), find_ids(nodes, list(parents.values()))])
    ends = ends[:, (ends >= 0).all(0)]
    return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(nodes),) * 2)


def _warn_of_other_parents(graph: Graph, embedding: Embedding) -> None:
    n = len(embedding.nodes)
    nodes = exact_index([*embedding.nodes, *graph.nodes[~among(graph.nodes, embedding.nodes)]])
    arcs = binary(renumbered(graph.arcs, graph.nodes, nodes))
    parents = _trained_parents(embedding.info, nodes)
    ancestors = closure(parents)
    # Links between two nodes of the training tree, of which neither lies above the other.
    trained = sparse.diags_array(1.0 * ((parents + parents.T).sum(1) > 0))
    strays = sparse.triu(binary(trained @ (arcs + arcs.T) @ trained) > ancestors + ancestors.T).tocoo()
    pairs = list(zip(strays.row, strays.col, strict=True))
    # A new node above a known one shows only where the direction of the arcs is certain.
    runs_up = arcs.multiply(ancestors).nnz > 0
    runs_down = arcs.multiply(ancestors.T).nnz > 0
    if graph.upward or runs_up != runs_down:
        upward = arcs if graph.upward or runs_up else arcs.T.tocsr()
        keeps_parent = upward.multiply(parents).sum(1) > 0
        is_closure = (upward.multiply(ancestors) > parents).nnz > 0
        above = upward[:n, n:].tocoo()
        suspect = (parents.sum(1) > 0) & ~(keeps_parent & is_closure)
        pairs += [(child, n + parent) for child, parent in zip(above.row, above.col, strict=True) if suspect[child]]
    if pairs:
        links = [tuple(nodes[list(pair)].tolist()) for pair in pairs]
        warn(
            f"The link(s) {some(links)} give a known node another parent than it had in training. Known nodes do not "
            "move. If this is a new node with a known one's name, give it an id of its own."
        )


def _warn_of_unchecked_names(graph: Graph, known: pd.Index) -> None:
    """An embedding without a record of its lineages can only be matched by name."""
    absent = set(map(id_key, known[~among(known, graph.nodes)]))
    if not absent:
        return
    is_known = among(graph.nodes, known)
    is_leaf = np.bincount(graph.arcs.indices, minlength=len(graph.nodes)) == 0
    has_new_parent = graph.arcs @ ~is_known > 0
    doubtful = graph.nodes[is_known & (is_leaf | has_new_parent)].tolist()
    last_names = {node: names_in(graph.lineages[node])[-1:] for node in graph.nodes[~is_known]}
    doubtful += [node for node, name in last_names.items() if absent.intersection(name)]
    if doubtful:
        warn(
            f"The node(s) {some(doubtful)} share a name with a known node, but this embedding does not record its "
            "lineages, so namesakes under other parents cannot be told apart. Train it again on hierarchy_graph."
        )
