"""Which columns of an edge table are the ends, and which holds the weights."""

import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...support._ids import id_key
from ...support._messages import some, suggestion
from ._edge_list import Origin, as_numbers
from ._spellings import MISSING_MARKS, is_blank, is_whole

_UPWARD = (
    ("child", "parent"),
    ("child", "ancestor"),
    ("descendant", "ancestor"),
    ("hyponym", "hypernym"),
    ("subclass", "superclass"),
)
# Edges run from the first name of a pair to the second. The first pair that a table has decides.
_ENDS = (
    ("source", "target"),
    ("from", "to"),
    *_UPWARD,
    ("src", "dst"),
    ("src", "dest"),
    ("source", "destination"),
    ("origin", "destination"),
    ("sender", "receiver"),
    ("node1", "node2"),
    ("id1", "id2"),
)
# As in source_id, FromNodeId and parent_tax_id.
_ID_SUFFIX = re.compile(r"(?<=.)(node|tax|taxon)?(id|name)?$")
# The names that pandas, polars, Arrow, R and our own reader give to a saved index.
_INDEX_NAME = re.compile(r"|unnamed\d+|index|level0|indexlevel\d|column1|row(s|id|nr|name|names|number|index)?")
_ARROWS = {"->", "--", "-->", "=>", "<->", "-", ">", "→"}


class Columns(NamedTuple):
    """Positions in the table."""

    source: int
    target: int
    weight: int | None
    upward: bool
    notes: list[str]


def plain_name(name: Hashable) -> str:
    return re.sub(r"[\W_]+", "", str(name)).casefold()


def named_ends(names: Iterable[Hashable]) -> tuple[str, str, list[int], list[int]] | None:
    """The pair of names that marks the ends, and the positions that have each."""
    plain = [plain_name(name) for name in names]
    for spelled in (plain, [_ID_SUFFIX.sub("", name, count=1) for name in plain]):
        for first, second in _ENDS:
            if first in spelled and second in spelled:
                sources = [j for j, name in enumerate(spelled) if name == first]
                targets = [j for j, name in enumerate(spelled) if name == second]
                return first, second, sources, targets
    return None


def find_weight(names: Sequence[Hashable], origin: Origin, kind: str = "column") -> int | None:
    wanted = origin.weight or "weight"
    found = [j for j, name in enumerate(names) if name == wanted]
    found = found or [j for j, name in enumerate(names) if str(name).casefold().split() == wanted.casefold().split()]
    if len(found) > 1:
        raise ValueError(f"The edges have {len(found)} {kind}s named {wanted!r}. Rename all but one.")
    if not found and origin.weight and origin.needs_weights:
        remedy = suggestion(wanted, names) if len(names) else "Leave out --weight."
        raise ValueError(f"{origin.file} has no {kind} {wanted!r}. {remedy}")
    return found[0] if found else None


def choose_columns(table: pd.DataFrame, origin: Origin) -> Columns:
    names = table.columns.tolist()
    weight = find_weight(names, origin)
    filled = [j for j in range(len(names)) if j != weight and not all(map(is_blank, table.iloc[:, j]))]
    ends, upward, notes = _by_name(table, filled) or _by_content(table, filled, origin)
    rest = [j for j in filled if j not in ends]
    if not origin.has_header:
        rest = [j for j in rest if j > ends[1]]
        if len(rest) == 1 and weight is None and _starts_with_number(table.iloc[:, rest[0]]):
            weight = rest.pop()
            notes.append(f"Column {weight + 1} of {origin.file} gives the weights.")
    notes += origin.unused("column", [names[j] for j in rest if not _is_saved_index(table, j)])
    return Columns(ends[0], ends[1], weight, upward, notes)


_Choice = tuple[list[int], bool, list[str]]  # the ends, whether they run upward, and notes


def _by_name(table: pd.DataFrame, filled: list[int]) -> _Choice | None:
    names = table.columns.tolist()
    named = named_ends(names)
    if named is None:
        return _by_parent(table, filled)
    first, second, sources, targets = named
    for found in (sources, targets):
        if len({plain_name(names[j]) for j in found}) < len(found):
            raise ValueError(f"The edges have {len(found)} columns named {names[found[0]]!r}. Rename all but one.")
    # Of source_id and source_name, take the one that is of the target's kind.
    kinds = {plain_name(names[j]).removeprefix(second): j for j in targets}
    alike = [[j, kinds[kind]] for j in sources if (kind := plain_name(names[j]).removeprefix(first)) in kinds]
    ends = alike[0] if alike else [sources[0], targets[0]]
    notes = [_taken_from(table, ends)] if len(sources) + len(targets) > 2 else []
    return ends, (first, second) in _UPWARD, notes


def _by_parent(table: pd.DataFrame, filled: list[int]) -> _Choice | None:
    """In a table such as ``id, name, parent_id``, the children are the column that the parents refer to."""
    parents = [j for j in filled if _ID_SUFFIX.sub("", plain_name(table.columns[j]), count=1) in ("parent", "ancestor")]
    others = [j for j in filled if j not in parents]
    if not parents or not others:
        return None
    wanted = _ids(table, parents[0])
    ids = {j: _ids(table, j) for j in others}
    # Row numbers hold every small id by chance, so any other column that holds half of the parents comes first.
    real = [j for j in others if not _is_saved_index(table, j) and 2 * len(ids[j] & wanted) >= len(wanted)]
    child = max(real or others, key=lambda j: (len(ids[j] & wanted), not _is_saved_index(table, j)))
    if _is_saved_index(table, child) and len(others) > 1 and not real:
        beside = [j for j in others if not _is_saved_index(table, j) and table.iloc[:, j].is_unique]
        child = next((j for j in beside if all(map(is_whole, ids[j]))), child)
    ends = [child, parents[0]]
    return ends, True, [_taken_from(table, ends)]


def _by_content(table: pd.DataFrame, filled: list[int], origin: Origin) -> _Choice:
    """The first two columns, apart from row numbers and from a column that describes the edge."""
    candidates = [j for j in filled if str(table.iloc[0, j]) not in _ARROWS or table.iloc[:, j].nunique() > 1]
    if len(candidates) < 2:
        raise ValueError(
            f"{origin.file or 'An edge table'} needs two columns of node ids, such as source and target, "
            f"but has {some(table.columns)}."
        )
    _refuse_matrix(table, candidates, origin)
    _refuse_lists(table, candidates, origin)
    notes = []
    while len(candidates) > 2 and (_is_saved_index(table, candidates[0]) or _numbers_the_edges(table, candidates)):
        notes.append(f"The column {some([table.columns[candidates.pop(0)]])} holds row numbers, and is no end.")
    ends = _sharing_names(table, candidates)
    if origin.has_header or ends != [0, 1]:
        notes.append(_taken_from(table, ends))
    if _counts_rows(table.iloc[:, ends[0]]):
        notes.append("The first end counts up as row numbers do. If it is no node, name the ends source and target.")
    names = [table.columns[j] for j in ends]
    if not origin.file and all(isinstance(name, str) for name in names):
        ids = _ids(table, ends[0]) | _ids(table, ends[1])
        if any(id_key(name) in ids for name in names):
            notes.append(f"The column names {some(names)} look like an edge. If so, read the file with header=None.")
    return ends, False, notes


def _taken_from(table: pd.DataFrame, ends: list[int]) -> str:
    return f"The ends of the edges were taken from the columns {some([table.columns[j] for j in ends])}."


def _ids(table: pd.DataFrame, j: int) -> set[Hashable]:
    try:
        distinct = table.iloc[:, j].dropna().unique()
    except TypeError:  # lists and dictionaries are no ids
        return set()
    return set(map(id_key, distinct)) - {"", *MISSING_MARKS}


def _starts_with_number(column: pd.Series) -> bool:
    first = next(cell for cell in column if not is_blank(cell))
    return re.fullmatch(r"[-+\u2212]?[0-9.,' ]*[0-9][.,]?([eE][-+]?[0-9]+)?", str(first)) is not None


def _counts_rows(column: pd.Series) -> bool:
    if len(column) < 3 or str(column.iloc[0]) not in ("0", "1", "0.0", "1.0"):
        return False
    return bool((np.diff(as_numbers(column)) == 1).all())


def _is_saved_index(table: pd.DataFrame, j: int) -> bool:
    name = table.columns[j]
    if re.fullmatch(r"X(\.\d+)?|\.\.\.1|V1", str(name)):  # R's names for a column without one, but also real names
        column = table.iloc[:, j]
        paired = {"Y", "V2"}.intersection(map(str, table.columns))
        return not paired and column.is_unique and all(map(is_whole, column))
    return _INDEX_NAME.fullmatch(plain_name(name)) is not None and not _has_sibling(table, str(name))


def _has_sibling(table: pd.DataFrame, name: str) -> bool:
    """``row`` beside ``col``, and ``column_1`` beside ``column_2``, are names of ends."""
    siblings = {"row": {"col", "column"}, "column1": {"column2"}, "level0": {"level1"}}.get(plain_name(name), set())
    return bool(siblings.intersection(map(plain_name, table.columns)))


def _numbers_the_edges(table: pd.DataFrame, candidates: list[int]) -> bool:
    """Whether the first column counts edges. It may also count the nodes of a tree, ahead of parent and length."""
    if not _counts_rows(table.iloc[:, candidates[0]]):
        return False
    first, second, third = (_ids(table, j) for j in candidates[:3])
    if not all(map(is_whole, second)):
        return True
    if not all(map(is_whole, third)):
        return False
    if len(second - first) > 1:
        return True
    # The wrong pair of columns gives self-loops and repeated edges by chance.
    flaws_with = _flaws(table.iloc[:, candidates[:2]])
    flaws_without = _flaws(table.iloc[:, candidates[1:3]])
    if flaws_without == 0 < flaws_with:
        return True
    if flaws_with == 0 < flaws_without:
        return False
    return len(third - first) <= 1 < len(third) and 2 * len(third) >= len(second) and bool(second & third)


def _flaws(ends: pd.DataFrame) -> int:
    pairs = np.column_stack([as_numbers(column) for _, column in ends.items()])
    return int((pairs[:, 0] == pairs[:, 1]).sum()) + len(pairs) - len(np.unique(pairs, axis=0))


def _sharing_names(table: pd.DataFrame, candidates: list[int]) -> list[int]:
    """The ends of ``head, relation, tail`` share their names. Numbers are shared by chance, and decide nothing."""
    if len(candidates) > 2:
        ids = {j: _ids(table, j) for j in candidates[:4]}
        if not ids[candidates[0]] & ids[candidates[1]]:
            for i, j in combinations(ids, 2):
                shared = pd.Series(list(ids[i] & ids[j]), dtype=object)
                names = np.isnan(as_numbers(shared)).sum()
                if names > 1 and 2 * names >= min(len(ids[i]), len(ids[j])):
                    return [i, j]
    return candidates[:2]


def _refuse_matrix(table: pd.DataFrame, candidates: list[int], origin: Origin) -> None:
    """A matrix that is not square must not pass for an edge list with a few nodes called 0 and 1."""
    if len(candidates) < 4 or len(table) < 3:
        return
    top = table.iloc[:200, candidates[1:]]
    values = np.column_stack([as_numbers(column.replace("", "0")) for _, column in top.items()])
    if np.isnan(values).all(0).any():
        return
    start = values[:, :2]
    sparse = (np.isin(start, (0, 1)).all() or (start == 0).mean() > 0.5) and len(_ids(table, candidates[1])) < len(
        table
    )
    measured = (start % 1 > 0).any(0).all()
    if sparse or measured:
        raise ValueError(
            f"{origin.file or 'The table'} looks like a matrix of {len(table)} rows and {table.shape[1]} columns, but "
            "an adjacency matrix has the same nodes on both sides. Give each node a row and a column under one label, "
            "or pass an edge list with the columns source and target."
        )


def _refuse_lists(table: pd.DataFrame, candidates: list[int], origin: Origin) -> None:
    """Lists of neighbours fill fewer cells from column to column, and must not be cut to their first neighbours."""
    if len(candidates) < 4:
        return
    counts = [sum(not is_blank(cell) for cell in table.iloc[:1000, j]) for j in candidates]
    if counts != sorted(counts, reverse=True) or len(set(counts)) < 3:
        return
    further = set().union(*(_ids(table, j) for j in candidates[2:]))
    if 2 * len(further & _ids(table, candidates[0])) > len(further):
        raise ValueError(
            f"{origin.file or 'The table'} looks like an adjacency list, with a column for each neighbour. "
            "Give each edge its own row, as DataFrame.melt does, in the columns source and target."
        )
