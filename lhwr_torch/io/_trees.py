"""Newick and Nexus trees, parsed by DendroPy."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

import networkx as nx

from ..graphs._objects import DATED, LENGTH, TREE_NOTES
from ..support._ids import BLANKS, id_key, spaced_key
from ..support._messages import check_count, some
from ._text import decode, read_bytes

# DendroPy takes about a second for each megabyte.
_SIZE_LIMIT = 64 << 20
_NEXUS = re.compile(r"\s*#nexus\b", re.IGNORECASE)
_NEWICK = re.compile(r"(?:\s|\[[^\]]*+\])*+\(")
# A quoted label, a comment, or all that stands between two marks of Newick on one line.
_TOKEN = re.compile(r"""'(?:[^']|'')*+'|\[[^\]]*+\]|"[^"\n]*+"|[^(),:;\[\]\s][^(),:;\[\]\n]*+""")
_TWO_LENGTHS = re.compile(r"'(?:[^']|'')*+'|\[[^\]]*+\]|(:[-+\d.eE ]*+:[-+\d.eE ]*+)(?=[,):])")
_LISTS_TAXA = re.compile(r"\b(translate|taxlabels)\b", re.IGNORECASE)
_SUPPORT = re.compile(r"[-+\d.,/|eE%* ]*\d[-+\d.,/|eE%* ]*")


def read_tree_file(path: Path, index: int = 0, encoding: str | None = None) -> nx.DiGraph:
    """The graph that ``lhwr_embeddings.read_tree`` describes."""
    check_count("index", index, 0)
    data = read_bytes(path)
    if len(data) > _SIZE_LIMIT:
        raise ValueError(
            f"{path} holds more than {_SIZE_LIMIT >> 20} MB, the limit for trees. Save one tree by itself."
        )
    text, notes = decode(data, path, encoding)
    tree, count = _parsed(text, path, index)
    if count > 1:
        notes.append(
            f"{path.name} holds {count} trees, and only the one at index {index} is used. "
            "Choose another with index, or with --tree-index."
        )
    nodes = list(tree.preorder_node_iter())
    ids = _ids(nodes, path, notes)
    lengths = _lengths(nodes[1:], path, notes)

    graph = nx.DiGraph(hierarchy=True, **{DATED: lengths is not None, TREE_NOTES: notes})
    graph.add_nodes_from((ids[node], {"label": _label(node)} if _label(node) else {}) for node in nodes if node in ids)
    for node in nodes:
        # The branch runs on through nodes without an id.
        parent, branch = node.parent_node, [node]
        while node in ids and parent is not None and parent not in ids:
            branch.append(parent)
            parent = parent.parent_node
        if node in ids and parent is not None:
            attributes = {} if lengths is None else {LENGTH: sum(lengths[part] for part in branch)}
            graph.add_edge(ids[node], ids[parent], **attributes)
    return graph


def _parsed(text: str, path: Path, index: int) -> tuple[Any, int]:
    """The tree at ``index``, and the number of trees."""
    import dendropy
    from dendropy.utility.error import DataParseError

    is_nexus = _NEXUS.match(text) is not None
    if not is_nexus and not _NEWICK.match(text):
        raise ValueError(
            f"{path} is no Newick tree, which starts with '(', and no Nexus file, which starts with #NEXUS. "
            "Save the tree in one of these formats. An edge list goes to --edges."
        )
    options = {"preserve_underscores": True, "case_sensitive_taxon_labels": True, "extract_comment_metadata": False}
    doubled = next(filter(None, _TWO_LENGTHS.findall(text)), None)
    if doubled:
        raise ValueError(f"A branch of {path} has several numbers, {doubled!r}. Save the tree with only the lengths.")
    if is_nexus:
        text = re.sub(r"(?i)(^|;)(\s*)utree\b", r"\1\2tree", text)
    else:
        text = _TOKEN.sub(_quoted, text if ";" in text else f"{text};")
    try:
        trees = dendropy.TreeList.get(
            data=text + "\n",
            schema="nexus" if is_nexus else "newick",
            taxon_namespace=dendropy.TaxonNamespace(is_case_sensitive=True),
            # Without a list of taxa, a tip that is named by a number must not be looked up by it.
            suppress_leaf_node_taxa=not (is_nexus and _LISTS_TAXA.search(text)),
            **options,
        )
    except RecursionError:
        raise ValueError(
            f"The clades of {path} are nested too deeply to be read: the limit is about 900 levels. Root the tree "
            "nearer to its middle, or pass its branches as an edge list, with the lengths as weights, "
            "to the distance objective."
        ) from None
    except (DataParseError, ValueError, TypeError, AttributeError, LookupError) as error:
        raise ValueError(_failure(error, path)) from None
    if not trees:
        raise ValueError(f"{path} holds no tree. A Nexus file needs a TREES block.")
    if index >= len(trees):
        raise ValueError(f"{path} holds {len(trees)} tree(s), counted from 0, so there is none at index {index}.")
    return trees[index], len(trees)


def _quoted(token: re.Match[str]) -> str:
    """Many programs leave names with spaces unquoted, or put them in double quotes. DendroPy takes neither."""
    text = token[0].strip()
    if text.startswith(("'", "[")) or re.fullmatch(r"[\w.+-]*", text):
        return text
    return "'" + text.strip('"').replace("'", "''") + "'"


def _failure(error: Exception, path: Path) -> str:
    message = str(getattr(error, "message", error))
    if "Duplicate" in type(error).__name__:
        return _repeated(path, [message.rpartition("labels: ")[2]])
    line = getattr(error, "line_num", None)
    where = f" near line {line}, column {getattr(error, 'col_num', '?')}" if line else ""
    cause = message.partition(". (Perhaps")[0][:200].rstrip(".")
    return (
        f"{path} cannot be read as a tree{where}: {cause}. Check that the file is complete, "
        "that each tree ends with a semicolon, and that names with brackets or commas are quoted."
    )


def _repeated(path: Path, names: list[str]) -> str:
    return f"{path} has several tips named {some(names)}, but a row needs one tip. Rename or prune them."


def _label(node: Any) -> str:
    label = (node.label if node.taxon is None else node.taxon.label) or ""
    return label if label.strip(BLANKS) else ""


def _ids(nodes: list[Any], path: Path, notes: list[str]) -> dict[Any, str]:
    """An inner node without a name of its own is named after two tips whose last common ancestor it is.

    Such an id means the same in every tree, which a running number would not. Nameless tips get no id, nor do
    nameless nodes at which nothing branches.
    """
    tips = [node for node in nodes if node.is_leaf()]
    ids = {tip: _label(tip) for tip in tips if _label(tip)}
    repeated = [name for name, count in Counter(map(id_key, ids.values())).items() if count > 1]
    if repeated:
        raise ValueError(_repeated(path, list(map(str, repeated))))
    if len(ids) < 2:
        raise ValueError(f"The tree in {path} has {len(ids)} named tip(s), and needs at least two. Check the file.")
    if len(ids) < len(tips):
        notes.append(f"{len(tips) - len(ids)} tip(s) of {path.name} have no name, and were left out.")

    uses = Counter(spaced_key(_label(node)) for node in nodes)
    first_tip = dict(ids)
    for node in reversed(nodes):
        below = sorted(first_tip[child] for child in node.child_node_iter() if child in first_tip)
        if not below:
            continue
        first_tip[node], label = below[0], _label(node)
        if label and uses[spaced_key(label)] == 1 and not _SUPPORT.fullmatch(label):
            ids[node] = label
        elif len(below) > 1:
            name = f"mrca({below[0]}, {below[1]})"
            while uses[spaced_key(name)]:
                name += "'"
            uses[spaced_key(name)] += 1
            ids[node] = name
    return ids


def _lengths(nodes: list[Any], path: Path, notes: list[str]) -> dict[Any, float] | None:
    """Of the branch above each node. None for a tree that gives only its shape."""
    given = {node: node.edge.length for node in nodes}
    given = {node: length for node, length in given.items() if length is not None and not math.isnan(length)}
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
