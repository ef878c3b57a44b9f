"""A graph file of any supported kind, as an edge list. Node ids stay text."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from pathlib import Path

from ..graphs._edge_list import EdgeList, Origin
from ..tables._grid import read_grid
from ..tables._options import Reading
from ..tables._text import decode, read_bytes
from ._adjacency_lists import has_colons, lists_in_grid, read_colon_lists
from ._edge_tables import drop_comments, edges_in_grid, named_header
from ._graphml import read_graphml
from ._matrix_files import is_matrix_market, matrix_in_grid, read_matrix_market, rectangle_in_grid
from ._signatures import head_of, refuse_other_graphs, without_comments
from ._taxonomy_dump import is_taxonomy_dump, read_taxonomy_dump


def read_edges(
    path: Path,
    reading: Reading,
    weight: str | None = None,
    known: Collection[Hashable] = (),
    *,
    needs_weights: bool = True,
    bipartite: bool = False,
) -> EdgeList:
    """``known`` holds node ids from elsewhere, which help to tell a first edge from a header, and ``NA`` from a gap."""
    origin = Origin(path.name, weight, needs_weights, known)
    data = read_bytes(path)
    head = head_of(data)
    if head.startswith("<") and "<graphml" in head:
        return read_graphml(data, path, reading.encoding, origin)
    if is_matrix_market(head):
        text, notes = decode(data, path, reading.encoding)
        return _without_columns(read_matrix_market(text, path, known, bipartite), origin).noting(*notes)
    if is_taxonomy_dump(without_comments(head)):
        text, notes = decode(data, path, reading.encoding)
        return read_taxonomy_dump(text, path, origin).noting(*notes)
    refuse_other_graphs(data, path)
    if has_colons(head):
        text, notes = decode(data, path, reading.encoding)
        return _without_columns(read_colon_lists(text, path), origin).noting(*notes)
    # --sheet belongs to the node table.
    grid = read_grid(path, replace(reading, sheet=None), data)
    if not grid.has_schema:
        drop_comments(grid)
    if named_header(grid) is None:
        edges = rectangle_in_grid(grid, reading, known) if bipartite else None
        edges = edges or (None if grid.has_schema else lists_in_grid(grid)) or matrix_in_grid(grid, reading, known)
        if edges is not None:
            return _without_columns(edges, origin)
    return edges_in_grid(grid, reading, origin)


def _without_columns(edges: EdgeList, origin: Origin) -> EdgeList:
    if origin.weight and origin.needs_weights:
        raise ValueError(
            f"{origin.file} is a matrix or an adjacency list, and has no column {origin.weight!r}. Leave out --weight."
        )
    return edges
