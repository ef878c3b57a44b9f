"""A user's graph as the links of a network, or as a tree."""

from typing import Any
from weakref import WeakKeyDictionary

from ..readers.graphs._edge_list import EdgeList
from ..readers.graphs._sources import edge_list, is_graph
from ..representation._embedding import Embedding
from ._links import Links
from ._tree import tree_in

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
        _READ[edges] = tree_in(simple) or Links(simple.nodes, simple.arcs(), simple.notes)
    return _READ[edges]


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
