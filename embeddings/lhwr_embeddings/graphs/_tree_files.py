"""``read_tree`` and ``read_trees``: a Newick or Nexus file as graphs."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import networkx as nx

from lhwr_torch.internal import read_tree_file, trees_of_file


def read_tree(path: str | PathLike[str], index: int = 0) -> nx.DiGraph:
    """The tree at ``index`` in a Newick or Nexus file, with an edge from each child to its parent.

    Edges have the attribute ``length``, if the file gives branch lengths. Tips are named as in the file. An inner
    node has its label for an id if that is unique and no support value, and else one like ``"mrca(Felis, Lynx)"``.
    ``graph.graph["tree_notes"]`` says what was assumed or left out, as does the summary of a fit.
    docs/trees.md has the rules.
    """
    return read_tree_file(Path(path), index)


def read_trees(path: str | PathLike[str]) -> Iterator[nx.DiGraph]:
    """All trees of a file, one at a time, and each as ``read_tree`` gives it. ``lh.pool`` combines the fits on them."""
    return trees_of_file(Path(path))
