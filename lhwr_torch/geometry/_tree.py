"""A kd-tree on chart rows ``(u, s)``, compiled with numba.

Each cell keeps its box in ``u`` and its smallest scale, which bound the separation
``|u_a - u_b|^2 s_a s_b`` from below in any dimension. Cell ``c`` has the children ``2c + 1`` and ``2c + 2``.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy import ndarray

from ..support._compiled import compiled, square
from ..support._parallel import over_ranges

_LEAF = 16


class Tree(NamedTuple):
    order: Annotated[ndarray, "n"]
    rows: Annotated[ndarray, "n d+1"]  # in tree order
    span: Annotated[ndarray, "cells 2"]
    low: Annotated[ndarray, "cells d+1"]
    high: Annotated[ndarray, "cells d+1"]


def build_tree(rows: Annotated[ndarray, "n d+1"]) -> Tree:
    depth = max(0, int(np.ceil(np.log2(max(len(rows), 1) / _LEAF))))
    return Tree(*_build(np.array(rows, order="C"), 2 ** (depth + 1) - 1))


def nearest(
    tree: Tree, targets: Annotated[ndarray, "m d+1"], k: int
) -> tuple[Annotated[ndarray, "m k"], Annotated[ndarray, "m k"]]:
    targets = np.ascontiguousarray(targets)
    separation, index = np.empty((len(targets), k)), np.empty((len(targets), k), np.int64)
    over_ranges(lambda a, b: _query(*tree, targets[a:b], separation[a:b], index[a:b]), len(targets), 1 + 32768 // k)
    return separation, index


@compiled()
def _build(rows: ndarray, cells: int) -> tuple[ndarray, ndarray, ndarray, ndarray, ndarray]:
    n, width = rows.shape
    order = np.arange(n)
    span = np.zeros((cells, 2), np.int64)
    low, high = np.full((cells, width), np.inf), np.full((cells, width), -np.inf)
    span[0, 1] = n
    for cell in range(cells):
        start, stop = span[cell, 0], span[cell, 1]
        for i in range(start, stop):
            for a in range(width):
                low[cell, a] = min(low[cell, a], rows[i, a])
                high[cell, a] = max(high[cell, a], rows[i, a])
        if 2 * cell + 1 < cells:
            axis = 0
            for a in range(1, width - 1):
                if high[cell, a] - low[cell, a] > high[cell, axis] - low[cell, axis]:
                    axis = a
            middle = (start + stop) // 2
            _partition(rows, order, axis, start, stop - 1, middle)
            span[2 * cell + 1, 0], span[2 * cell + 1, 1] = start, middle
            span[2 * cell + 2, 0], span[2 * cell + 2, 1] = middle, stop
    return order, rows, span, low, high


@compiled()
def _partition(rows: ndarray, order: ndarray, axis: int, left: int, right: int, middle: int) -> None:
    """Quickselect: rows before ``middle`` end up no larger along ``axis`` than those after it."""
    while left < right:
        pivot, i, j = rows[middle, axis], left, right
        while i <= j:
            while rows[i, axis] < pivot:
                i += 1
            while rows[j, axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for a in range(rows.shape[1]):
                    rows[i, a], rows[j, a] = rows[j, a], rows[i, a]
                i, j = i + 1, j - 1
        if j < middle:
            left = i
        if middle < i:
            right = j


@compiled(inline="always")
def box_gap(low: ndarray, high: ndarray, cell: int, targets: ndarray, t: int) -> float:
    """Squared Euclidean distance in ``u`` from a target to a cell's box."""
    gap = 0.0
    for a in range(low.shape[1] - 1):
        gap += square(max(low[cell, a] - targets[t, a], targets[t, a] - high[cell, a], 0.0))
    return gap


@compiled(inline="always")
def row_gap(rows: ndarray, i: int, targets: ndarray, t: int) -> float:
    """Squared Euclidean distance in ``u`` from a target to a row."""
    gap = 0.0
    for a in range(rows.shape[1] - 1):
        gap += square(rows[i, a] - targets[t, a])
    return gap


@compiled()
def _query(
    order: ndarray,
    rows: ndarray,
    span: ndarray,
    low: ndarray,
    high: ndarray,
    targets: ndarray,
    separation: ndarray,
    index: ndarray,
) -> None:
    """Collect every row within a bound, then sort them by buckets.

    Any ``k`` rows give a bound, and the previous target's give a tight one when targets come in tree
    order. That spares the heap whose upkeep dominates the usual search.
    """
    k, scale = index.shape[1], rows.shape[1] - 1
    room = 3 * k + 2 * _LEAF
    keys, found = np.empty(room), np.empty(room, np.int64)
    spare_keys, spare = np.empty(room), np.empty(room, np.int64)
    counts, stack = np.empty(room + 2, np.int64), np.empty(128, np.int64)
    for j in range(k):
        found[j] = j
    for t in range(len(targets)):
        bound = 0.0
        for j in range(k):
            bound = max(bound, row_gap(rows, found[j], targets, t) * rows[found[j], scale])
        size, top = 0, 1
        stack[0] = 0
        while top:
            top -= 1
            cell = stack[top]
            if box_gap(low, high, cell, targets, t) * low[cell, scale] > bound:
                continue
            left = 2 * cell + 1
            if left < len(span):
                flip = box_gap(low, high, left, targets, t) > box_gap(low, high, left + 1, targets, t)
                stack[top], stack[top + 1] = left + 1 - flip, left + flip
                top += 2
                continue
            for i in range(span[cell, 0], span[cell, 1]):
                keys[size], found[size] = row_gap(rows, i, targets, t) * rows[i, scale], i
                size += keys[size] <= bound
            if size > room - _LEAF - 1:
                _sort(keys, found, size, bound, spare_keys, spare, counts)
                size, bound = k, keys[k - 1]
        _sort(keys, found, size, bound, spare_keys, spare, counts)
        for j in range(k):
            separation[t, j], index[t, j] = keys[j] * targets[t, scale], order[found[j]]


@compiled()
def _sort(
    keys: ndarray, found: ndarray, size: int, bound: float, spare_keys: ndarray, spare: ndarray, counts: ndarray
) -> None:
    """Sort keys in ``[0, bound]``: into equal buckets, then by Shell's gaps where a bucket is crowded."""
    per_key = size / bound if bound > 1e-290 else 0.0
    for j in range(size + 2):
        counts[j] = 0
    for j in range(size):
        spare_keys[j], spare[j] = keys[j], found[j]
        counts[int(keys[j] * per_key) + 1] += 1
    crowd = 0
    for j in range(size + 1):
        crowd = max(crowd, counts[j + 1])
        counts[j + 1] += counts[j]
    for j in range(size):
        bucket = int(spare_keys[j] * per_key)
        keys[counts[bucket]], found[counts[bucket]] = spare_keys[j], spare[j]
        counts[bucket] += 1
    gap = 1
    while 9 * gap < crowd:
        gap = 3 * gap + 1
    while gap:
        for j in range(gap, size):
            key, row, i = keys[j], found[j], j
            while i >= gap and keys[i - gap] > key:
                keys[i], found[i] = keys[i - gap], found[i - gap]
                i -= gap
            keys[i], found[i] = key, row
        gap //= 3
