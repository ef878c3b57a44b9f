"""The field estimator from the joint normal law of all coefficients, in NumPy."""

from types import SimpleNamespace

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from tests import reference


def unit(x, y):
    """The variance of the residuals of OLS, clipped at four mean absolute deviations."""
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    residuals -= np.median(residuals)
    limit = 4 * 1.2533 * np.mean(np.abs(residuals))
    return residuals.clip(-limit, limit).var()


def kernels(charts, decays, z, points):
    """``z`` are the rows' points. The flat charts lie about the centroid of the distinct ones."""
    flat = reference.log_map(reference.centroid(np.unique(z, axis=0)), points)
    radius = np.sqrt(1 + (flat**2).sum(1))
    gaps = np.log(np.cosh(reference.distances(points, points))), cdist(flat, flat) ** 2, (radius[:, None] - radius) ** 2
    return np.stack([np.exp(-decay * gaps[chart]) for chart, decay in zip(charts, decays, strict=True)])


def centered_fields(components, z):
    """The covariance of all rows' coefficients about their mean, with a row's coefficients together."""
    centering, total = np.eye(len(z)) - 1 / len(z), 0
    for each in components:
        own = kernels([each.kernels.chart] * len(each.kernels), each.kernels.decays.numpy(), z, z)
        for kernel, variances in zip(own, each.variances, strict=True):
            total += np.kron(centering @ kernel @ centering, (each.basis.matrix * variances @ each.basis.matrix.T))
    return total


def dense_field(prior, x, y, z, nodes, at=None):
    """``x`` starts with an intercept. The targets default to the rows; others are new nodes."""
    charts, decays, variances, node_variance, sigma2 = map(np.array, prior)
    n, p = x.shape
    points = z if at is None else np.vstack([z, at])
    labels = np.concatenate([nodes, -1 - np.arange(len(points) - n)])
    basis = np.diag([1, *1 / x[:, 1:].std(0)])
    basis[0, 1:] = -x[:, 1:].mean(0) / x[:, 1:].std(0)
    of_terms, fields, effects = np.tensordot(variances.T, kernels(charts, decays, z, points), 1), 0, 0
    for k, kernel in enumerate(of_terms):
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
