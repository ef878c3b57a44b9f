"""A table with a row for each edge."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy import ndarray

from ...support._ids import among
from ...support._messages import some
from ._columns import Columns, choose_columns
from ._edge_list import EdgeList, Origin
from ._spellings import MISSING_MARKS, is_blank, is_whole, merge_spellings, with_nodes

_ABSENT = -1


def from_table(table: pd.DataFrame, origin: Origin) -> EdgeList:
    if not len(table):
        return EdgeList(pd.Index([]), np.empty((0, 2), int))
    columns = choose_columns(table, origin)
    spellings, ends = _spelled_ends(table, columns)
    ends, notes = _without_marks(spellings, ends, columns.upward, origin)
    whole = (ends != _ABSENT).all(1)
    if not whole.all():
        _check_gaps(table, merge_spellings(spellings).codes, ends, columns.upward, origin)
        notes.append(f"{origin.rows(table.index[~whole])} names a node but no edge, as for the root of a hierarchy.")
    # The nodes are numbered in order of appearance, row by row.
    used = pd.unique(ends[ends != _ABSENT])
    number = np.empty(len(spellings), int)
    number[used] = np.arange(len(used))
    weights = _weights(table, columns, whole, origin)
    edges = EdgeList(pd.Index([]), number[ends[whole]], weights, upward=columns.upward, notes=(*columns.notes, *notes))
    return with_nodes(edges, [spellings[i] for i in used])


def _spelled_ends(table: pd.DataFrame, columns: Columns) -> tuple[list[Any], Annotated[ndarray, "E 2"]]:
    """Each column is read by itself, so that its type cannot round the ids of the other."""
    spellings: list[Any] = []
    ends = []
    for j in (columns.source, columns.target):
        try:
            codes, distinct = pd.factorize(table.iloc[:, j])
        except TypeError:
            raise ValueError(
                f"The column {table.columns[j]!r} holds lists, but an edge has one node at each end. "
                "Give each neighbour its own row, with DataFrame.explode."
            ) from None
        # Python's floats would hide how few digits a float32 has.
        values = list(distinct.to_numpy()) if distinct.dtype == np.float32 else distinct.tolist()
        absent = np.array([*map(is_blank, values), True])[codes]
        ends.append(np.where(absent, _ABSENT, codes + len(spellings)))
        spellings += values
    return spellings, np.stack(ends, 1)


def _without_marks(
    spellings: list[Any], ends: Annotated[ndarray, "E 2"], upward: bool, origin: Origin
) -> tuple[Annotated[ndarray, "E 2"], list[str]]:
    """``NA`` and its like are missing where they cannot be nodes. Elsewhere ``NA`` may well be Namibia."""
    marks = (*MISSING_MARKS, "-1", -1) if upward else MISSING_MARKS
    marked = [i for i, spelling in enumerate(spellings) if spelling in marks]
    if not marked:
        return ends, []
    codes = np.append(merge_spellings(spellings).codes, _ABSENT)
    numbered = all(is_whole(value) or is_blank(value) or value in marks for value in spellings)
    notes = []
    for i in {codes[i]: i for i in marked}.values():
        mark, nodes = spellings[i], codes[ends]
        known = among([mark], origin.known)[0]
        is_number = mark not in MISSING_MARKS
        if (numbered and not is_number) or (not known and _stands_above_roots(codes[i], nodes, upward)):
            ends = np.where(nodes == codes[i], _ABSENT, ends)
            notes.append(f"Among the ends of the edges, {some([mark])} counts as missing.")
        elif not known and not is_number:
            notes.append(f"{mark!r} counts as a node. If it stands for a missing id, remove its edges.")
    return ends, notes


def _stands_above_roots(node: int, ends: Annotated[ndarray, "E 2"], upward: bool) -> bool:
    """Whether this is a child-parent table in which ``node`` only fills the cell of a root's parent."""
    for children, parents in (ends.T,) if upward else (ends.T, ends.T[::-1]):
        is_tree = _each_once(children) and not _each_once(parents)
        if node in children or not (upward or is_tree):
            continue
        roots = children[parents == node]
        # Where other tops have no row of their own, this one is a top like them: NA beside EU is North America.
        all_listed = np.isin(parents[(parents != node) & (parents != _ABSENT)], children).all()
        if np.isin(roots, parents).any() and (all_listed or (upward and len(roots) == 1)):
            return True
    return False


def _check_gaps(
    table: pd.DataFrame, codes: ndarray, ends: Annotated[ndarray, "E 2"], upward: bool, origin: Origin
) -> None:
    """Only a root may lack its other end."""
    sources, targets = np.append(codes, _ABSENT)[ends].T
    no_source, no_target = sources == _ABSENT, targets == _ABSENT
    whole = ~no_source & ~no_target
    roots = no_target & ~no_source
    if not upward:
        # A file may also list a node by itself beside its edges.
        roots &= np.isin(sources, targets[whole]) & (_each_once(sources) or origin.file is not None)
        # The parents may stand first.
        roots |= no_source & ~no_target & np.isin(targets, sources[whole]) & _each_once(targets)
    bad = np.flatnonzero(~whole & ~roots)
    if len(bad):
        side = "source" if no_source[bad[0]] else "target"
        hint = "" if origin.file else " pandas reads the id NA as missing, unless it gets keep_default_na=False."
        raise ValueError(
            f"{origin.rows(table.index[bad[:1]])} has no {side}. Fill in or remove the {len(bad)} edge(s) that lack "
            f"an end; an empty cell or a mark such as NA among numbers names no node.{hint}"
        )


def _each_once(nodes: ndarray) -> bool:
    return len(np.unique(nodes)) == len(nodes)


def _weights(table: pd.DataFrame, columns: Columns, whole: ndarray, origin: Origin) -> Annotated[ndarray, "E"] | None:
    if columns.weight is None:
        return None
    if origin.numbers is None:
        return table.iloc[whole, columns.weight].to_numpy()
    weights = origin.numbers(table.columns[columns.weight])[whole]
    empty = table.index[whole][np.isnan(weights)]
    if len(empty) and origin.needs_weights:
        raise ValueError(f"{origin.rows(empty[:1])} has no weight. Fill in or remove the {len(empty)} such line(s).")
    return weights
