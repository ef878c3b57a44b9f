"""A tree of a Newick or Nexus file as a graph."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

import networkx as nx

from ...support._ids import BLANKS, id_key, spaced_key
from ...support._messages import check_count, some
from ..graphs._objects import DATED, LENGTH, TREE_NOTES
from ..tables._text import decode, read_bytes
from ._newick import Tree, newick_trees
from ._nexus import NEXUS, nexus_trees

# A graph takes some fifty times the memory of its text.
_SIZE_LIMIT = 64 << 20
# One number or several, such as 95/0.99. A letter stands only in an exponent.
_SUPPORT = re.compile(r"(?=\D*+\d)(?:[-+\d.,/|%* ]|(?<=[\d.])[eE](?=[-+]?\d))++")


def read_tree_file(path: Path, index: int = 0, encoding: str | None = None) -> nx.DiGraph:
    """The graph that ``lhwr_embeddings.read_tree`` describes."""
    check_count("index", index, 0)
    builders, notes = _tree_builders(path, encoding)
    count, chosen = 0, None
    for count, build in enumerate(builders, 1):
        if count == index + 1:
            chosen = build()
    if not count:
        raise _no_tree(path)
    if chosen is None:
        raise ValueError(f"{path} holds {count} tree(s), counted from 0, so there is none at index {index}.")
    if count > 1:
        notes.append(
            f"{path.name} holds {count} trees, and only the one at index {index} is used. "
            "Choose another with index (--tree-index), or pool fits on all of read_trees (--all-trees)."
        )
    return _graph(chosen, path, notes)


def trees_of_file(path: Path, encoding: str | None = None) -> Iterator[nx.DiGraph]:
    """All trees of the file. It is read now, and each tree is built when it is asked for."""
    builders, notes = _tree_builders(path, encoding)
    if (first := next(builders, None)) is None:
        raise _no_tree(path)
    return (_graph(build(), path, notes) for build in chain([first], builders))


def _no_tree(path: Path) -> ValueError:
    return ValueError(f"{path} holds no tree. A Nexus file needs a TREES block.")


def _tree_builders(path: Path, encoding: str | None) -> tuple[Iterator[Callable[[], Tree]], list[str]]:
    """For each tree in turn, a function that builds it; and the notes on the file."""
    data = read_bytes(path)
    if len(data) > _SIZE_LIMIT:
        raise ValueError(f"{path} holds more than {_SIZE_LIMIT >> 20} MB, the limit for trees. Save fewer trees.")
    text, notes = decode(data, path, encoding)
    return (nexus_trees if NEXUS.match(text) else newick_trees)(text, path), notes


def _graph(tree: Tree, path: Path, file_notes: list[str]) -> nx.DiGraph:
    notes = [*file_notes, *tree.notes]
    labels = [name if name.strip(BLANKS) else "" for name in tree.names]
    ids = _ids(tree, labels, path, notes)
    lengths = _lengths(tree.lengths[1:], path, notes)

    graph = nx.DiGraph(hierarchy=True, **{DATED: lengths is not None, TREE_NOTES: notes})
    nodes = sorted(ids)
    graph.add_nodes_from((ids[node], {"label": labels[node]} if labels[node] else {}) for node in nodes)
    for node in nodes:
        # The branch runs on through nodes without an id.
        parent, branch = tree.parents[node], [node]
        while parent >= 0 and parent not in ids:
            branch.append(parent)
            parent = tree.parents[parent]
        if parent >= 0:
            attributes = {} if lengths is None else {LENGTH: sum(lengths[part] for part in branch)}
            graph.add_edge(ids[node], ids[parent], **attributes)
    return graph


def _ids(tree: Tree, labels: list[str], path: Path, notes: list[str]) -> dict[int, str]:
    """An inner node without a name of its own is named after two tips whose last common ancestor it is.

    Such an id means the same in every tree, which a running number would not. Nameless tips get no id, nor do
    nameless nodes at which nothing branches.
    """
    tips = tree.tips()
    ids = {tip: labels[tip] for tip in tips if labels[tip]}
    repeated = [name for name, count in Counter(map(id_key, ids.values())).items() if count > 1]
    if repeated:
        raise ValueError(
            f"{path} has several tips named {some(repeated)}, but a row needs one tip. Rename or prune them."
        )
    if len(ids) < 2:
        raise ValueError(f"The tree in {path} has {len(ids)} named tip(s), and needs at least two. Check the file.")
    if len(ids) < len(tips):
        notes.append(f"{len(tips) - len(ids)} tip(s) of {path.name} have no name, and were left out.")

    uses = Counter(map(spaced_key, labels))
    first_tips: dict[int, list[str]] = {}  # for each node, the first name below each of its children
    for node in reversed(range(len(labels))):
        below, label = sorted(first_tips.pop(node, ())), labels[node]
        if below or node in ids:
            first_tips.setdefault(tree.parents[node], []).append(below[0] if below else label)
        if not below:
            continue
        if label and uses[spaced_key(label)] == 1 and not _SUPPORT.fullmatch(label):
            ids[node] = label
        elif len(below) > 1:
            name = f"mrca({below[0]}, {below[1]})"
            while uses[spaced_key(name)]:
                name += "'"
            uses[spaced_key(name)] += 1
            ids[node] = name
    return ids


def _lengths(branches: list[float | None], path: Path, notes: list[str]) -> dict[int, float] | None:
    """Of the branch above each node but the root. None for a tree that gives only its shape."""
    nodes = range(1, len(branches) + 1)
    given = {node: length for node, length in enumerate(branches, 1) if length is not None and not math.isnan(length)}
    if any(map(math.isinf, given.values())):
        raise ValueError(f"A branch of {path} has an infinite length. Mend it, or prune that branch.")
    missing, negative = len(nodes) - len(given), sum(length < 0 for length in given.values())
    if 2 * missing > len(nodes) or not any(length > 0 for length in given.values()):
        how_many = "too few" if any(given.values()) else "no"
        notes.append(f"{path.name} gives {how_many} branch lengths, so only the shape of the tree is used.")
        return None
    if missing:
        notes.append(f"{missing} of the {len(nodes)} branches of {path.name} have no length, and count as zero.")
    if negative:
        notes.append(
            f"{negative} branch(es) of {path.name} have negative lengths, down to {min(given.values()):g}, "
            "and count as zero."
        )
    return {node: max(given.get(node, 0.0), 0.0) for node in nodes}
