"""A user's graph as the links of a network, or as a tree."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..readers.graphs._edge_list import EdgeList, UnusedValues
from ..readers.graphs._sources import edge_list, is_graph
from ..representation._embedding import Embedding
from ..support._messages import warn
from ..support._notes import Caveat, Risk
from ._links import Links
from ._tree import tree_in

_FOR_LENGTHS = (
    "If they are branch lengths, use read_tree (--tree), or pass networkx.DiGraph(edges, dated=True), whose edges "
    "have the attribute length."
)
_WEIGHTED_TREE = Caveat(Risk.INPUT, "The graph is a tree with weights, and was fitted as a network.", _FOR_LENGTHS)
_UNREAD_LENGTHS = Caveat(Risk.INPUT, "Each branch of the tree counts 1, though its edges have values.", _FOR_LENGTHS)
_READ: WeakKeyDictionary[EdgeList, Links] = WeakKeyDictionary()


def links_of(source: Any, bipartite: bool = False) -> Links:
    """The same object each time for one ``Network``, so that what was computed from it is found again."""
    if isinstance(source, Links):
        return source
    edges = edge_list(source, bipartite and not is_graph(source))
    if edges not in _READ:
        simple = edges.simplified()
        if not len(simple.ends):
            raise ValueError(f"The graph's {len(edges.nodes)} node(s) have no edges. Check the source.")
        _READ[edges] = _as_tree_or_network(simple)
    return _READ[edges]


def _as_tree_or_network(edges: EdgeList) -> Links:
    """Numbers on a tree's edges may be its branch lengths, which would change every result."""
    tree = tree_in(edges)
    if tree is None:
        return Links(edges.nodes, edges.arcs(), edges.notes)
    if len(np.unique(edges.strengths())) > 1:
        warn(_WEIGHTED_TREE)
        return Links(edges.nodes, edges.arcs(), (*edges.notes, _WEIGHTED_TREE))
    if tree.lengths is None and any(isinstance(note, UnusedValues) for note in edges.notes):
        warn(_UNREAD_LENGTHS)
        return replace(tree, notes=(*tree.notes, _UNREAD_LENGTHS))
    return tree


def places_and_links(z: Any, links: Any) -> tuple[Any, Links | None]:
    """A graph as ``z`` gives the links, and their layout stands in for the places."""
    if not is_network(z):
        is_bipartite = isinstance(z, Embedding) and "second_side" in z.info
        return z, None if links is None else links_of(links, is_bipartite)
    if links is not None:
        raise ValueError("z is a graph, whose links the fit uses. Leave out links, or pass an embedding as z.")
    links = links_of(z)
    return links.layout, links


def is_network(z: Any) -> bool:
    return isinstance(z, Links) or is_graph(z)
