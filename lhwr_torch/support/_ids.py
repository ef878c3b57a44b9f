"""When two spellings name the same node or category. Files and Python objects follow this one rule.

``2``, ``2.0`` and ``"2.0"`` are one id, since a gap turns a column of whole numbers into floats. Blanks around a
name and the composition of its accents do not count either. ``007``, ``1e5``, ``1.10`` and letter case do.
"""

import difflib
import re
import unicodedata
from collections.abc import Hashable, Iterable
from numbers import Integral, Real
from typing import Annotated, Any

import numpy as np
import pandas as pd
from torch import Tensor

from ._messages import some
from ._tables import as_pandas

BLANKS = " \t\r\n\xa0\u200b\u2009\u202f\u3000"
_LONGEST_NUMBER = 20  # digits of a 64-bit id
_MOST_COMPARED = 50_000  # nodes, in the search for a similar name
_WHOLE_WITH_DECIMALS = re.compile(r"(-?(?:0|[1-9][0-9]*))\.0+")


def id_key(value: Hashable) -> Hashable:
    """What all spellings of an id share.

    >>> [id_key(value) for value in (2, 2.0, " 2.0", "007", "1e5", "1.10")]
    ['2', '2', '2', '007', '1e5', '1.10']
    """
    if isinstance(value, str):
        text = unicodedata.normalize("NFC", value).strip(BLANKS)
        whole = _WHOLE_WITH_DECIMALS.fullmatch(text)
        return whole[1] if whole else text
    if isinstance(value, bool):
        return value
    if isinstance(value, Integral):
        return str(int(value))
    if isinstance(value, Real) and not np.isnan(float(value)):
        number = float(value)
        return str(int(number)) if number.is_integer() else repr(number)
    return value


def id_keys(ids: Iterable[Hashable]) -> pd.Index:
    codes, distinct = pd.factorize(node_index(ids), use_na_sentinel=False)
    return pd.Index([id_key(value) for value in distinct], dtype=object, tupleize_cols=False)[codes]


def id_codes(ids: Iterable[Hashable]) -> Annotated[np.ndarray, "n"]:
    """A number for each id, from zero in order of appearance, and the same for all its spellings."""
    index = node_index(ids)
    return pd.factorize(index if index.dtype.kind in "iuf" else id_keys(index), use_na_sentinel=False)[0]


def node_index(nodes: Any) -> pd.Index:
    """Node ids as a flat index. Tuples stay single ids, and a tensor's entries become plain numbers."""
    nodes = as_pandas(nodes)
    if isinstance(nodes, pd.Index) and nodes.dtype != object:
        return nodes
    if isinstance(nodes, Tensor):
        return pd.Index(nodes.detach().cpu().numpy())
    if isinstance(nodes, pd.Index):
        index = nodes.to_flat_index()
    else:
        index = pd.Index(nodes if isinstance(nodes, np.ndarray | pd.Series) else list(nodes), tupleize_cols=False)
    # Iterating over a tensor gives tensors, which hash by identity and so would match nothing.
    if index.dtype == object and len(index) and isinstance(index[0], Tensor):
        return pd.Index([value.item() if isinstance(value, Tensor) else value for value in index], name=index.name)
    return index


def find_ids(nodes: pd.Index, ids: Iterable[Hashable]) -> Annotated[np.ndarray, "m"]:
    """Where each id stands among the distinct ``nodes``, in its own spelling or else in another, or -1."""
    wanted = node_index(ids)
    positions = nodes.get_indexer(wanted)
    missing = np.flatnonzero(positions < 0)
    if len(missing) and len(nodes):
        keys = id_keys(nodes)
        unambiguous = np.flatnonzero(~keys.duplicated(keep=False))
        found = keys[unambiguous].get_indexer(id_keys(wanted[missing]))
        positions[missing[found >= 0]] = unambiguous[found[found >= 0]]
    return positions


def spaced_key(value: Hashable) -> Hashable:
    """An id's key with spaces for its underscores."""
    key = id_key(value)
    return key.replace("_", " ") if isinstance(key, str) else key


def find_nodes_of_rows(nodes: pd.Index, ids: Iterable[Hashable]) -> Annotated[np.ndarray, "m"]:
    """As ``find_ids``, but an id that is no node may have spaces for a node's underscores, or the reverse.

    Tables and trees often differ in this way. It must be the only such node, and no other id may name it.

    >>> find_nodes_of_rows(pd.Index(["a_b", "c d_e", "c_d e"]), ["a b", "c d e", "c_d e"]).tolist()
    [0, -1, 2]
    """
    wanted = node_index(ids)
    positions = find_ids(nodes, wanted)
    missing = np.flatnonzero(positions < 0)
    if len(missing) and len(nodes):
        keys = node_index(map(spaced_key, nodes))
        free = np.setdiff1d(np.flatnonzero(~keys.duplicated(keep=False)), positions)
        spellings = id_keys(wanted[missing])
        distinct = spellings.unique()
        spaced = node_index(map(spaced_key, distinct))
        found = np.where(spaced.duplicated(keep=False), -1, keys[free].get_indexer(spaced))
        positions[missing] = np.append(free, -1)[found[distinct.get_indexer(spellings)]]
    return positions


def could_be_row_numbers(index: pd.Index) -> bool:
    """True of the default index, and of what ``dropna``, a filter, a sort or ``concat`` makes of it."""
    return index.name is None and index.dtype.kind in "iu" and len(index) > 0 and index.min() >= 0


def similar_nodes(nodes: pd.Index, absent: pd.Index) -> str:
    """A sentence that shows how the nodes are spelt, beside some ids that are none of them.

    >>> similar_nodes(pd.Index(["root", "Pan_ott4", "Homo_ott7", "Mus_ott9"]), pd.Index(["Homo"]))
    "The known nodes are 'Homo_ott7', 'root', 'Pan_ott4' and 1 more."
    """
    by_text = {str(node).casefold(): node for node in nodes[:_MOST_COMPARED]}
    close: list[str] = []
    for spelling in (str(value).casefold() for value in absent[:2]):
        longer = [text for text in by_text if text.startswith(spelling)]
        close += longer[:1] or difflib.get_close_matches(spelling, by_text, 1, 0.5)
    return f"The known nodes are {some(dict.fromkeys([*(by_text[text] for text in close), *_named_first(nodes)]), 3)}."


def _named_first(nodes: pd.Index) -> list[Any]:
    """The names that the tree reader makes up for inner nodes show no spelling."""
    return sorted(nodes, key=lambda node: str(node).startswith("mrca("))


def natural_order(ids: Iterable[Hashable]) -> Annotated[np.ndarray, "n"]:
    """The positions that sort the ids, with runs of digits by their value, whatever the spelling.

    >>> natural_order(["n10", "n9", 10, "9.0"]).tolist()
    [3, 2, 1, 0]
    """
    index = node_index(ids)
    if index.dtype.kind in "iu" and (index >= 0).all():
        return index.argsort()

    def padded(digits: re.Match[str]) -> str:
        return digits[0].zfill(_LONGEST_NUMBER)

    texts = [str(key) for key in id_keys(index)]
    keys = [(re.sub("[0-9]+", padded, text), text) for text in texts]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), int)


def among(ids: Iterable[Hashable], others: Iterable[Hashable]) -> Annotated[np.ndarray, "m"]:
    """Whether each of the ``ids`` is one of the ``others``, in any spelling."""
    return find_ids(node_index(others).unique(), ids) >= 0
