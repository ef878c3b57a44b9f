"""GraphML, with nested graphs laid flat."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ...support._ids import among
from ..graphs._edge_list import EdgeList, Origin
from ..graphs._objects import from_networkx
from ..tables._cells import trimmed
from ..tables._text import check_size, decode

_LIMIT = 64 << 20
_NAMESPACE = "{http://graphml.graphdrawing.org/xmlns}"


def read_graphml(data: bytes, path: Path, encoding: str | None, origin: Origin) -> EdgeList:
    import networkx as nx

    check_size(path, len(data), _LIMIT)
    try:
        root, notes = _parsed(data, path, encoding)
        notes += _flatten(root)
        graph = nx.parse_graphml(ElementTree.tostring(root, "unicode"), node_type=trimmed)
    except (SyntaxError, nx.NetworkXError, LookupError, ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"{path} is not readable GraphML ({error}). Export it again.") from None
    graph.graph = {"edge_default": graph.graph.get("edge_default", {})}
    label = _known_label(graph, origin)
    if label is not None:
        graph = nx.relabel_nodes(graph, {node: trimmed(name) for node, name in graph.nodes(data=label)})
        notes.append(f"The nodes of {path.name} are known by their attribute {label!r}, which matches the table's ids.")
    return from_networkx(graph, origin).noting(*notes)


def _parsed(data: bytes, path: Path, encoding: str | None) -> tuple[ElementTree.Element, list[str]]:
    """An editor may save the file in another encoding than the one it declares."""
    try:
        return ElementTree.fromstring(data), []
    except (ElementTree.ParseError, ValueError):
        text, notes = decode(data, path, encoding)
        return ElementTree.fromstring(text.lstrip()), notes


def _flatten(root: ElementTree.Element) -> list[str]:
    """Move the nodes and edges of all inner graphs to the outer one, since networkx would pass over them."""
    for element in root.iter():
        if not element.tag.startswith("{"):
            element.tag = _NAMESPACE + element.tag
    outer = root.findall(f"{_NAMESPACE}graph")
    if len(outer) != 1:
        raise ValueError(f"it holds {len(outer)} graphs, and one is needed")
    graph = outer[0]
    inner = list(graph.iter(f"{_NAMESPACE}graph"))[1:]
    parts = [part for kind in ("node", "edge", "hyperedge") for part in graph.iter(_NAMESPACE + kind)]
    for part in parts:
        needed = {"node": ["id"], "edge": ["source", "target"]}.get(part.tag.removeprefix(_NAMESPACE), [])
        if not all(part.get(name) for name in needed):
            raise ValueError(f"a node or an edge lacks its {' or '.join(needed)}")
        part[:] = [child for child in part if child.tag != f"{_NAMESPACE}graph"]
        part.attrib.pop("yfiles.foldertype", None)
    graph[:] = parts
    if not inner:
        return []
    return [f"The nodes and edges of {len(inner)} nested graph(s) were read too. Lying within a node is no link to it."]


def _known_label(graph: Any, origin: Origin) -> str | None:
    """igraph, Gephi and yEd number the nodes, and keep the user's ids in an attribute."""
    if not len(origin.known) or among(list(graph), origin.known).any():
        return None
    for label in ("name", "label", "Label"):
        names = {trimmed(name) for _, name in graph.nodes(data=label)} - {""}
        if len(names) == len(graph) and among(list(names), origin.known).any():
            return label
    return None
