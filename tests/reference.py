"""The paper's formulas with dense matrices, in NumPy, sharing no code with the library."""

import numpy as np

KERNELS = {
    "bisquare": lambda u: np.where(u < 1, (1 - u**2) ** 2, 0),
    "tricube": lambda u: np.where(u < 1, (1 - u**3) ** 3, 0),
    "boxcar": lambda u: (u < 1) * 1.0,
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "exponential": lambda u: np.exp(-u),
}


def inner(a, b):
    return (a[..., 1:] * b[..., 1:]).sum(-1) - a[..., 0] * b[..., 0]


def distances(at, z, curvature=-1.0):
    gap, c = np.asarray(at)[:, None] - np.asarray(z), np.sqrt(-curvature)
    return 2 * np.arcsinh(c * np.sqrt(np.maximum(inner(gap, gap), 0)) / 2) / c


def log_map(mu, z):
    """Coordinates in some orthonormal basis at ``mu``, at unit curvature."""
    r = distances(mu[None], z)[0]
    ambient = (z + inner(mu, z)[:, None] * mu) * np.divide(r, np.sinh(r), out=np.ones_like(r), where=r > 0)[:, None]
    basis = []
    for axis in np.eye(len(mu))[1:]:
        axis = axis + inner(mu, axis) * mu - sum(inner(b, axis) * b for b in basis)
        basis.append(axis / np.sqrt(inner(axis, axis)))
    return np.stack([inner(ambient, b) for b in basis], 1)


def centroid(z):
    mean = z.mean(0)
    return mean / np.sqrt(-inner(mean, mean))


def weights(d, k=None, radius=None, kernel="bisquare"):
    h = radius or np.sort(np.where(d > 0, d, np.inf), 1)[:, [k - 1]]
    return KERNELS[kernel](d / h)


def operators(x, w, ridge=0.0, offsets=None):
    """``A_i`` for each target, as ``[m, p, n]``. The first column of ``x`` is the intercept."""
    x, result = np.asarray(x), []
    for i, row in enumerate(w):
        design = x if offsets is None else np.hstack([x, *(x * column[:, None] for column in offsets[i].T)])
        penalty = ridge * np.diag(np.arange(design.shape[1]) > 0)
        result.append(np.linalg.solve(design.T * row @ design + penalty, design.T * row)[: x.shape[1]])
    return np.array(result)


def hat_matrix(x, w, **options):
    return np.einsum("ip,ipn->in", np.asarray(x), operators(x, w, **options))


def aicc(y, hat):
    n, rss, trace = len(y), ((y - hat @ y) ** 2).sum(), np.trace(hat)
    return n * np.log(rss / n) + n * np.log(2 * np.pi) + n + 2 * n * (trace + 1) / (n - trace - 2)
