"""Reading graphs: arcs and links, hierarchies, lineages, and which nodes an embedding already has.

The names below are the command line's way in, so that it reads a graph by the embedders' own rules.
"""

from ._graph import read_graph
from ._lineage import ids_by_lineage, lineage_graph

__all__ = ["ids_by_lineage", "lineage_graph", "read_graph"]
