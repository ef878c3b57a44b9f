"""Simple rivals on a graph or a tree. Each predicts the held-out rows from the others."""

from typing import Annotated

import networkx as nx
import numpy as np
import pandas as pd
from numpy import ndarray
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.sparse import csgraph

Kernel = Annotated[ndarray, "n n"]


def ols(x: Annotated[ndarray, "n p"], y: Annotated[ndarray, "n"], held_out: Annotated[ndarray, "n"]) -> ndarray:
    return x[held_out] @ np.linalg.lstsq(x[~held_out], y[~held_out])[0]


def boosting(x: ndarray, y: ndarray, held_out: ndarray, edges: pd.DataFrame, nodes: list) -> ndarray:
    """On the predictors, the degrees and strengths, and the means of the predictors and known responses nearby."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    edges = edges[edges["source"] != edges["target"]]
    ends, every = pd.factorize(edges[["source", "target"]].to_numpy().ravel())
    every = pd.Index(every).union(pd.Index(nodes), sort=False)
    weights = edges["weight"] if "weight" in edges else np.ones(len(edges))
    arcs = sparse.csr_array((weights, ends.reshape(-1, 2).T), shape=(len(every),) * 2)
    near, rows = sparse.csr_array(arcs + arcs.T > 0, dtype=float), every.get_indexer(nodes)
    farther = near @ near
    farther.setdiag(0)  # or a node's own response would be among its features
    degree = near.sum(1)
    of_links = [degree, near @ np.log1p(degree) / degree.clip(1), arcs.sum(0), arcs.sum(1)]
    features = [x, np.column_stack(of_links)[rows]]
    for neighbors in (near[rows][:, rows], farther[rows][:, rows]):
        for values, known in ((x, np.ones(len(y), bool)), (y[:, None], ~held_out)):
            counts = neighbors[:, known].sum(1)[:, None]
            features.append(neighbors[:, known] @ values[known] / np.where(counts > 0, counts, np.nan))
    table = np.hstack(features)
    table = table[:, ~np.isnan(table[~held_out]).all(0)]  # in a bipartite graph, no neighbour has a row
    model = HistGradientBoostingRegressor(max_iter=250, learning_rate=0.03, max_leaf_nodes=8, random_state=0)
    return model.fit(table[~held_out], y[~held_out]).predict(table[held_out])


def brownian_kernel(tree: nx.Graph, tips: list) -> Kernel:
    """The length that the paths from the root to two tips share. Any root gives the same predictions."""
    position = {node: i for i, node in enumerate(tree)}
    chosen = [position[tip] for tip in tips]
    # A branch of length zero must stay an edge of the sparse matrix.
    lengths = nx.to_scipy_sparse_array(tree, weight="length", dtype=float)
    lengths.data += 1e-12
    paths = csgraph.dijkstra(lengths, directed=False, indices=chosen)
    depth = paths[:, paths.max(0).argmin()]
    return (depth[:, None] + depth - paths[:, chosen]) / 2


def cohesion_kernel(graph: nx.Graph, nodes: list) -> Kernel:
    """A penalty on the squared differences along the edges is a normal prior with this covariance."""
    laplacian = nx.laplacian_matrix(graph, weight=None).toarray()
    position = {node: i for i, node in enumerate(graph)}
    chosen = [position[node] for node in nodes]
    return np.linalg.inv(laplacian + 1e-3 * np.eye(len(graph)))[np.ix_(chosen, chosen)]


def pgls(x: ndarray, y: ndarray, held_out: ndarray, kernel: Kernel) -> ndarray:
    """Brownian motion plus noise, whose shares maximise the likelihood."""
    return _kriging(x, y, held_out, kernel)[1]


def cohesion(x: ndarray, y: ndarray, held_out: ndarray, kernel: Kernel) -> ndarray:
    """Each node has its own intercept and slopes. The penalties maximise the training rows' likelihood."""
    slopes = (x[:, 1:] - x[:, 1:].mean(0)) / x[:, 1:].std(0)
    fits = [_kriging(x, y, held_out, kernel * (1 + share * slopes @ slopes.T)) for share in (0, 0.1, 0.5)]
    return min(fits, key=lambda fit: fit[0])[1]


def _kriging(x: ndarray, y: ndarray, held_out: ndarray, kernel: Kernel) -> tuple[float, ndarray]:
    """Twice the negative log-likelihood, and the predictions."""
    kernel, known = kernel / kernel.diagonal().mean(), ~held_out
    values, vectors = np.linalg.eigh(kernel[np.ix_(known, known)])
    turned_x, turned_y = vectors.T @ x[known], vectors.T @ y[known]

    def fitted(log_noise: float) -> tuple[float, ndarray, ndarray]:
        variances = values.clip(0) + np.exp(log_noise)
        weighted = turned_x / variances[:, None]
        coefficients = np.linalg.solve(weighted.T @ turned_x, weighted.T @ turned_y)
        residuals = turned_y - turned_x @ coefficients
        loss = np.log(variances).sum() + len(values) * np.log((residuals**2 / variances).mean())
        return loss, coefficients, residuals / variances

    rough = min(range(-12, 9), key=lambda log_noise: fitted(log_noise)[0])
    best = minimize_scalar(lambda log_noise: fitted(log_noise)[0], bounds=(rough - 1, rough + 1), method="bounded")
    loss, coefficients, weights = fitted(best.x)
    return loss, x[held_out] @ coefficients + kernel[np.ix_(held_out, known)] @ (vectors @ weights)
