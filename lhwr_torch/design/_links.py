"""The links of a network, as a fit uses them beside the locations or in their place."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse
from scipy.sparse.linalg import eigsh

from ..representation._embedding import Embedding
from ..support._ids import among, find_ids, node_index
from ..support._messages import some, warn

IS_LAYOUT = "is_layout"  # a key of the layout's info
_LAYOUT_AXES, _DENSE_LAYOUT_UP_TO = 8, 500
_NO_LENGTH = 1e-9


@dataclass(frozen=True, eq=False)
class Links:
    nodes: pd.Index
    arcs: Annotated[sparse.csr_array, "N N"]  # positive weights, and an empty diagonal
    notes: tuple[str, ...] = ()

    @cached_property
    def mutual(self) -> Annotated[sparse.csr_array, "N N"]:
        """The weights of both directions together."""
        return (self.arcs + self.arcs.T).tocsr()

    @cached_property
    def is_directed(self) -> bool:
        return bool((self.arcs != self.arcs.T).nnz)

    @cached_property
    def is_weighted(self) -> bool:
        return len(np.unique(self.arcs.data)) > 1

    def in_words(self) -> str:
        kinds = [kind for kind, holds in (("weighted", self.is_weighted), ("directed", self.is_directed)) if holds]
        return ", ".join([f"{len(self.nodes)} nodes", f"{self.mutual.nnz // 2} linked pairs", *kinds])

    def without(self, hidden: pd.Index) -> "Links":
        kept = np.flatnonzero(~self.nodes.isin(hidden))
        return Links(self.nodes[kept], self.arcs[kept][:, kept], self.notes)

    def extended(self, other: "Links") -> "Links":
        """With the new nodes of ``other``, and their links. Those between known nodes stay as they are."""
        if other is self:
            return self
        nodes = node_index([*self.nodes, *other.nodes[~among(other.nodes, self.nodes)]])
        known, given = len(self.nodes), other.arcs_among(nodes)
        if other.is_directed and not self.is_directed:  # a list that names each mutual link once
            given = given.maximum(given.T)
        is_superset = among(self.nodes, other.nodes).all() and not (given[:known, :known] != self.arcs).nnz
        if is_superset and len(nodes) > known and other.is_directed == self.is_directed:
            return other  # what has been computed from it is then found again
        self._warn_of_unused(given[:known, :known])
        if len(nodes) == known:
            return self
        if self.is_weighted and set(other.arcs.data) == {1.0}:
            warn("The links of training differ in weight, but each of these has the weight 1. Were theirs left out?")
        blocks = [[self.arcs, given[:known, known:]], [given[known:, :known], given[known:, known:]]]
        return Links(nodes, sparse.block_array(blocks, format="csr"))

    def arcs_among(self, nodes: pd.Index) -> Annotated[sparse.csr_array, "M M"]:
        """The ``nodes`` include these, in any order."""
        entries = self.arcs.tocoo()
        first, second = find_ids(nodes, self.nodes)[np.stack(entries.coords)]
        return sparse.csr_array((entries.data, (first, second)), shape=(len(nodes),) * 2)

    def _warn_of_unused(self, given: Annotated[sparse.csr_array, "N N"]) -> None:
        if len(unused := np.transpose((given - given * (self.mutual > 0)).nonzero())):
            pairs = [tuple(self.nodes[ends]) for ends in unused[:10]]
            warn(f"The link(s) {some(pairs)} join nodes of training, which did not have them. Fit again to use them.")

    @cached_property
    def layout(self) -> Embedding:
        """Flat points that put linked nodes near each other. They draw maps and cut a large table into blocks.

        No kernel reads them. They are the regularised spectral embedding of Qin and Rohe (2013).
        """
        linked = sparse.csr_array(self.mutual > 0, dtype=float)
        degrees = linked.sum(1)
        scales = sparse.diags_array((degrees + max(1, degrees.mean())) ** -0.5)
        # The identity moves no eigenvector, and gives the solver a start even in a graph without links.
        vectors = _leading_eigenvectors(scales @ linked @ scales + sparse.eye_array(len(degrees)))
        points = vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + _NO_LENGTH)
        # The first vector has one sign, so a map is better drawn from the next two.
        return Embedding(np.roll(points, -1, 1), self.nodes, 0.0, None, {IS_LAYOUT: True, "description": "none"})


def _leading_eigenvectors(matrix: Annotated[sparse.csr_array, "N N"]) -> Annotated[ndarray, "N d"]:
    """From the largest eigenvalue down."""
    if matrix.shape[0] <= _DENSE_LAYOUT_UP_TO:
        return np.linalg.eigh(matrix.toarray())[1][:, : -_LAYOUT_AXES - 1 : -1]
    start = np.random.default_rng(0).uniform(size=matrix.shape[0])
    return eigsh(matrix, _LAYOUT_AXES, which="LA", v0=start, tol=1e-6)[1][:, ::-1]
