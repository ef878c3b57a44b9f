"""Coefficients planted on a real graph, by processes that neither estimator assumes."""

from functools import cache, cached_property

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

import lhwr_torch as lh
from experiments.real_sets import load
from lhwr_embeddings import LorentzEmbedder

_WALK_STEPS, _CLADES = 6, 6
# A clade that jumps holds between these shares of the rows.
_SMALLEST_CLADE, _LARGEST_CLADE = 0.03, 0.5


class Planter:
    """Each draw has a mean of 0 and a standard deviation of 1 over the ``nodes``."""

    def __init__(self, graph: nx.Graph, nodes: list) -> None:
        self.graph, self.is_tree = graph, nx.is_tree(graph)
        position = {node: i for i, node in enumerate(graph)}
        self.rows = np.array([position[node] for node in nodes])

    def smooth(self, rng: np.random.Generator) -> np.ndarray:
        """Brownian motion on a tree; on a network, white noise after some steps of a lazy random walk."""
        if self.is_tree:
            below, lengths = self._branches
            return _standardised(below @ (np.sqrt(lengths) * rng.standard_normal(len(lengths))))
        values = rng.standard_normal(len(self.graph))
        for _ in range(_WALK_STEPS):
            values = (values + self._walk @ values) / 2
        return _standardised(values[self.rows])

    def blocks(self, rng: np.random.Generator) -> np.ndarray:
        """Jumps on a few clades of a tree; on a network, a value for each community."""
        if self.is_tree:
            below, _ = self._branches
            shares = below.mean(0)
            clades = rng.choice(np.flatnonzero((shares > _SMALLEST_CLADE) & (shares < _LARGEST_CLADE)), _CLADES, False)
            return _standardised(below[:, clades] @ rng.standard_normal(_CLADES))
        return _standardised(rng.standard_normal(self._communities.max() + 1)[self._communities])

    def clade(self, rng: np.random.Generator, fewest: int, most: int) -> np.ndarray:
        """Whether each row is in one clade of a tree, which has that many."""
        below, _ = self._branches
        sizes = below.sum(0)
        return below[:, [rng.choice(np.flatnonzero((fewest <= sizes) & (sizes <= most)))]].toarray()[:, 0] > 0

    @property
    def log_degree(self) -> np.ndarray:
        return _standardised(np.log([degree for _, degree in self.graph.degree])[self.rows])

    @cached_property
    def _walk(self) -> sparse.csr_array:
        links = nx.to_scipy_sparse_array(self.graph, weight=None, dtype=float)
        return sparse.diags_array(1 / links.sum(1).clip(1)) @ links

    @cached_property
    def _communities(self) -> np.ndarray:
        label = {
            node: i
            for i, part in enumerate(nx.community.louvain_communities(self.graph, None, seed=0))
            for node in part
        }
        return np.array([label[node] for node in self.graph])[self.rows]

    @cached_property
    def _branches(self) -> tuple[sparse.csc_array, np.ndarray]:
        """Which rows lie below each branch, and its length. The root is the middle of the longest path."""
        nodes = list(self.graph)
        far = nx.single_source_dijkstra_path_length(self.graph, nodes[0], weight="length")
        lengths, paths = nx.single_source_dijkstra(self.graph, max(far, key=far.get), weight="length")
        longest = paths[max(lengths, key=lengths.get)]
        root = min(longest, key=lambda node: abs(2 * lengths[node] - lengths[longest[-1]]))
        parents = dict(nx.bfs_predecessors(self.graph, root))
        number = {node: i for i, node in enumerate(parents)}
        from_root = nx.single_source_shortest_path(self.graph, root)
        pairs = [(row, number[node]) for row, i in enumerate(self.rows) for node in from_root[nodes[i]][1:]]
        below = sparse.csc_array((np.ones(len(pairs)), np.transpose(pairs)), shape=(len(self.rows), len(parents)))
        return below, np.array([self.graph.edges[edge].get("length", 1.0) for edge in parents.items()])

    @cached_property
    def groups(self) -> np.ndarray:
        """What a user might compare: the largest communities or, on a tree, parts of it. Smaller ones get no label."""
        sizes = np.bincount(self._communities)
        rank = (-sizes).argsort(kind="stable").argsort()[self._communities]
        return np.where(rank < 6, rank, np.nan)


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


# Workers import this by name, which they could not if it stood in the study that is being run.
@cache
def prepared(data: str) -> tuple[pd.DataFrame, Planter]:
    """The first predictor, standardised."""
    real = load(data)
    x = real.X.iloc[:, 0]
    return ((x - x.mean()) / x.std()).to_frame("x"), Planter(real.graph, x.index.tolist())


@cache
def prepared_embedding(data: str) -> lh.Embedding:
    """One for all replications."""
    return LorentzEmbedder(dim="auto", seed=0).fit(load(data).source)


@cache
def prepared_network(data: str) -> lh.Network:
    return lh.Network(load(data).source)
