"""From the ids as a source spells them to its nodes."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import ndarray

from ...support._ids import id_key, node_index
from ...support._messages import some
from ._edge_list import EdgeList

SPREADSHEET_ERRORS = ("#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
# What R, pandas, spreadsheets and databases write in place of a missing id.
MISSING_MARKS = ("NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N", *SPREADSHEET_ERRORS)

_EXACT_UP_TO = 2**53
_FEW_WORDS = 0.1  # up to this share, words among numbers are more likely dirty cells or units than nodes
_PRINTED_FLOAT = re.compile(r"-?[0-9]{16,}\.0+|-?[0-9](\.[0-9]+)?[eE]\+[0-9]+")
_WHOLE = re.compile(r"-?[0-9]+")
_PADDED_OR_POWER = re.compile(r"0[0-9]{1,14}|[1-9](\.[0-9]+)?[eE]\+[0-9]{2}")


class Merged(NamedTuple):
    nodes: pd.Index  # in order of appearance
    codes: Annotated[ndarray, "n"]  # the node of each spelling
    notes: list[str]


def merge_spellings(spellings: Sequence[Hashable]) -> Merged:
    """One node for all spellings of an id, named by the plainest of them."""
    check_exact(spellings)
    numbers: dict[Hashable, int] = {}
    names: list[Hashable] = []
    codes, merged = [], []
    for spelling in spellings:
        code = numbers.setdefault(id_key(spelling), len(names))
        codes.append(code)
        if code == len(names):
            names.append(spelling)
        elif spelling != names[code] or _is_float(spelling) != _is_float(names[code]):
            merged.append((names[code], spelling))
            if _is_plain(spelling) and not _is_plain(names[code]):
                names[code] = spelling
    notes = []
    if merged:
        notes.append(f"Some ids have two spellings, such as {_pairs(merged)}. Each counts as one node.")
    return Merged(exact_index(names), np.array(codes, int), notes)


def with_nodes(edges: EdgeList, spellings: Sequence[Hashable]) -> EdgeList:
    """``edges`` with its ends, which are positions among the ``spellings``, turned into positions among nodes."""
    nodes, codes, notes = merge_spellings(spellings)
    sides = None if edges.sides is None else edges.sides[np.unique(codes, return_index=True)[1]]
    notes = [*edges.notes, *notes, *_lookalikes(nodes)]
    return replace(edges, nodes=nodes, ends=codes[edges.ends], notes=tuple(notes), sides=sides)


def exact_index(ids: Sequence[Hashable]) -> pd.Index:
    """One float among whole numbers turns them all into floats, which must not round any."""
    index = node_index(ids)
    if index.dtype.kind == "f" and (np.abs(index) >= _EXACT_UP_TO).any():
        return pd.Index(ids, dtype=object)
    return index


def check_exact(ids: Iterable[Any]) -> None:
    for value in ids:
        if _is_float(value):
            limit = 2 ** (np.finfo(type(value)).nmant + 1)
        elif isinstance(value, str) and _PRINTED_FLOAT.fullmatch(value):
            limit = _EXACT_UP_TO
        else:
            continue
        if abs(float(value)) >= limit:
            raise ValueError(
                f"The id {some([value])} is a floating-point number too large to hold all its digits, so different "
                "nodes may have become one. Read and write the ids as text or as integers, from their original source."
            )


def is_blank(value: Any) -> bool:
    return pd.isna(value) is True or pd.isna(value) is np.True_ or id_key(value) == ""


def is_whole(value: Hashable) -> bool:
    key = id_key(value)
    return isinstance(key, str) and _WHOLE.fullmatch(key) is not None


def _is_float(value: Any) -> bool:
    return isinstance(value, float | np.floating)


def _is_plain(value: Hashable) -> bool:
    return value == id_key(value) if isinstance(value, str) else not _is_float(value)


def _lookalikes(nodes: pd.Index) -> list[str]:
    texts = [node for node in nodes.tolist() if isinstance(node, str)]
    folds: dict[str, Callable[[str], Hashable]] = {
        "in case, width or a final full stop": _as_word,
        "in how a number is written": _as_number,
    }
    notes = []
    for difference, fold in folds.items():
        groups = defaultdict(list)
        for text in texts:
            groups[fold(text)].append(text)
        alike = [(group[0], other) for group in groups.values() for other in group[1:]]
        if alike:
            notes.append(
                f"{len(alike)} pair(s) of ids differ only {difference}, and stay separate nodes: {_pairs(alike)}. "
                "If they name one node, spell them alike."
            )
    words = [text for text in texts if not is_whole(text)]
    if 0 < len(words) <= _FEW_WORDS * len(nodes):
        notes.append(f"All ids are whole numbers except {some(words)}. Check that these are nodes too.")
    return notes


def _as_word(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().removesuffix(".")


def _as_number(text: str) -> Hashable:
    """Spreadsheets strip the zeros of ``007``, and R writes 100000 as ``1e+05``."""
    return id_key(float(text)) if _PADDED_OR_POWER.fullmatch(text) else text


def _pairs(pairs: list[tuple[Any, Any]], limit: int = 3) -> str:
    return ", ".join(f"{some([first])} and {some([second])}" for first, second in pairs[:limit])
