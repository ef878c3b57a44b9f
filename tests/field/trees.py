"""Random trees, and the field on a tree from the joint normal law of all its effects, in NumPy."""

from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.stats import multivariate_normal


def dated(parents, lengths):
    """Node ``i + 1`` hangs from ``parents[i]``."""
    tree = nx.DiGraph(hierarchy=True, dated=True)
    tree.add_nodes_from(range(len(parents) + 1))
    tree.add_edges_from(
        (i, int(up), {"length": length}) for i, (up, length) in enumerate(zip(parents, lengths, strict=True), 1)
    )
    return tree


def awkward_tree(rng, count=40):
    """With polytomies, chains, and branches of length zero."""
    parents = [rng.integers(max(0, node - rng.choice([1, 4, node])), node) for node in range(1, count)]
    return dated(parents, rng.exponential(size=count - 1) * (rng.random(count - 1) > 0.2))


def yule_tree(rng, tips):
    """Ultrametric, of height 1; and its tips."""
    parents, times, living, now = [0, 0], [0.0, 0.0, 0.0], [1, 2], 0.0
    while True:
        now += rng.exponential(1 / len(living))
        if len(living) == tips:
            break
        node = living.pop(rng.integers(len(living)))
        times[node], living = now, [*living, len(times), len(times) + 1]
        parents, times = [*parents, node, node], [*times, now, now]
    times = np.array(times)
    times[living] = now
    return dated(parents, (times[1:] - times[parents]) / now), living


def below(tree, nodes):
    """Whether each of the nodes is at or below each node of the tree, in the order of their numbers."""
    return np.array(
        [[up == node or up in ups for up in sorted(tree)] for node in nodes for ups in [nx.descendants(tree, node)]]
    )


def brownian(rng, tree, nodes):
    lengths = [sum(length for *_, length in tree.out_edges(node, data="length")) for node in sorted(tree)]
    return below(tree, nodes) @ (np.sqrt(lengths) * rng.standard_normal(len(tree)))


def shared_paths(tree, nodes, rows):
    """The length that two nodes' paths from the last common ancestor of the ``rows`` share."""
    ancestor = np.flatnonzero(below(tree, rows).all(0))[-1]
    paths = pd.DataFrame(dict(nx.all_pairs_dijkstra_path_length(tree.to_undirected(), weight="length")))
    depths = paths.loc[nodes, ancestor].to_numpy()
    return (depths[:, None] + depths - paths.loc[nodes, nodes].to_numpy()) / 2


def brownian_kernels(tree, nodes, rows):
    height = shared_paths(tree, np.unique(rows), rows).diagonal().mean()
    times = shared_paths(tree, nodes, rows) / height
    return [times, *(np.expm1(trend * times.clip(max=1)) / trend for trend in (-4, 4))]


def dense_field(fit, tree, x, y, nodes, groups, noise):
    """At the fit's variances. The first ``len(y)`` rows have responses, and all are targets."""
    n, (m, p), field = len(y), x.shape, fit.internal.estimator.field
    kernels = {
        "tree": brownian_kernels(tree, nodes, nodes[:n]),
        "node": [nodes[:, None] == nodes],
        "g": [groups[:, None] == groups],
    }
    parts = {"node": np.zeros((m * p, m * p))}
    for each in field.prior.components:
        if each.name == "jumps":
            inside = below(tree, nodes)[:, each.kernels.clades.tolist()]
            kernels["jumps"] = [inside * weights @ inside.T for weights in each.kernels.weights.numpy()]
        of_terms = [(each.basis.matrix * variances @ each.basis.matrix.T).numpy() for variances in each.variances]
        parts[each.name] = sum(map(np.kron, kernels[each.name], of_terms))
    whole, signal = sum(parts.values()), (np.eye(n, m)[:, :, None] * x[:n, None]).reshape(n, -1)
    covariance = signal @ whole @ signal.T + np.diag(noise)
    system = np.block([[covariance, x[:n]], [x[:n].T, np.zeros((p, p))]])
    operator = np.linalg.solve(system, np.vstack([signal @ (whole - parts["node"]), np.tile(np.eye(p), m)]))[:n].T
    bias, contrasts, inverse = operator @ signal - np.eye(m * p), null_space(x[:n].T), np.linalg.inv(system)
    return SimpleNamespace(
        coef=(operator @ y).reshape(m, p),
        operator=operator,
        response=operator * noise @ operator.T,
        smoothing=bias @ whole @ bias.T,
        hat=signal @ operator,
        effects=inverse[n:, :n] @ y,
        of_effects=-inverse[n:, n:],
        covariance=covariance,
        projector=inverse[:n, :n],
        restricted=multivariate_normal.logpdf(contrasts.T @ y, cov=contrasts.T @ covariance @ contrasts),
    )
