"""The field estimator from the joint normal law of all coefficients, in NumPy."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from tests import reference


def dense_field(prior, x, y, z, nodes, at=None):
    """``x`` starts with an intercept. The targets default to the rows; others are new nodes."""
    variance, decay, node_variance, sigma2 = (np.asarray(part.detach()) for part in prior)
    n, p = x.shape
    points = z if at is None else np.vstack([z, at])
    labels = np.concatenate([nodes, -1 - np.arange(len(points) - n)])
    basis = np.diag([1, *1 / x[:, 1:].std(0)])
    basis[0, 1:] = -x[:, 1:].mean(0) / x[:, 1:].std(0)
    flat = reference.log_map(reference.centroid(z), points)
    cosh, squares = np.cosh(reference.distances(points, points)), cdist(flat, flat) ** 2
    radius, fields, effects = np.sqrt(1 + (flat**2).sum(1)), 0, 0
    for k in range(p):
        kernel = variance[0, k] * cosh ** -decay[0, k] + variance[1, k] * np.exp(-decay[1, k] * squares)
        kernel += variance[2, k] * np.exp(-decay[2, k] * (radius[:, None] - radius) ** 2)
        fields = fields + np.kron(kernel, np.outer(basis[:, k], basis[:, k]))
        effects = effects + np.kron(node_variance[k] * (labels[:, None] == labels), np.outer(basis[:, k], basis[:, k]))
    signal = (np.eye(n, len(points))[:, :, None] * x[:, None]).reshape(n, -1)
    covariance = signal @ (fields + effects) @ signal.T + sigma2 * np.eye(n)
    chosen = np.eye(len(points) * p)[: n * p] if at is None else np.eye(len(points) * p)[n * p :]
    # The best linear unbiased predictor, from its Lagrange system.
    system = np.block([[covariance, x], [x.T, np.zeros((p, p))]])
    right = np.vstack([signal @ fields @ chosen.T, np.tile(np.eye(p), len(chosen) // p)])
    operator = np.linalg.solve(system, right)[:n].T
    bias, contrasts = operator @ signal - chosen, null_space(x.T)
    return SimpleNamespace(
        operator=operator.reshape(-1, p, n),
        coef=(operator @ y).reshape(-1, p),
        response=sigma2 * (operator**2).sum(1),
        smoothing=np.diag(bias @ (fields + effects) @ bias.T),
        smoothing_of_fields=np.diag(bias @ fields @ bias.T),
        signal=signal,
        coefficients=fields + effects,
        covariance=covariance,
        noise=signal @ effects @ signal.T + sigma2 * np.eye(n),
        log_likelihood=multivariate_normal.logpdf(contrasts.T @ y, cov=contrasts.T @ covariance @ contrasts),
    )
