"""Small seeded inputs that several test files share."""

import numpy as np
import pandas as pd
import torch

import lhwr_torch as lh


def tensors(n=40, dim=2, seed=0, radius=2.0):
    """``x`` with an intercept, ``y`` with varying coefficients, and ``z``."""
    rng = np.random.default_rng(seed)
    z = lh.simulate.uniform_ball(n, radius, dim, seed=rng)
    x = torch.from_numpy(np.column_stack([np.ones(n), rng.standard_normal(n)]))
    return (x, (x * lh.simulate.smooth_field(z, radius)).sum(1) + 0.3 * torch.from_numpy(rng.standard_normal(n)), z)


def table(n=80, **options):
    x, y, z = tensors(n, **options)
    return pd.DataFrame({"a": x[:, 1].numpy()}), pd.Series(y.numpy(), name="y"), z


def responses(family, n=80, seed=0):
    """``X``, ``y`` of that family, ``z``, and the true coefficients."""
    X, _, z = table(n, seed=seed)
    rng, beta = np.random.default_rng([seed, 1]), lh.simulate.smooth_field(z, 2.0).numpy() / 2
    linear = beta[:, 0] + beta[:, 1] * X["a"]
    if family == "binomial":
        y = rng.binomial(1, 1 / (1 + np.exp(-linear)))
    else:
        y = rng.poisson(np.exp(linear)) if family == "poisson" else rng.normal(linear, 0.3)
    return X, pd.Series(y, name="y"), z, beta


def network(n=120, seed=0):
    X, y, z = table(n, seed=seed)
    return X, y, lh.simulate.latent_graph(z, 1.3 if n > 60 else 2.2, 0.3, seed=seed), z


def moved_rigidly(z, seed=0):
    """A rotation followed by a boost."""
    dim = z.shape[-1] - 1
    rotation, boost = np.eye(dim + 1), np.eye(dim + 1)
    rotation[1:, 1:] = np.linalg.qr(np.random.default_rng(seed).standard_normal((dim, dim)))[0]
    boost[:2, :2] = [[np.cosh(1.5), np.sinh(1.5)], [np.sinh(1.5), np.cosh(1.5)]]
    return z @ torch.from_numpy(boost @ rotation).T


def random_blocks(n, dim=2, size=0.05, seed=0):
    root = size * torch.from_numpy(np.random.default_rng(seed).standard_normal((n, dim, dim)))
    return root @ root.mT


def finite_differences(function, z, step=1e-6, curvature=-1.0):
    """The derivative of ``function`` as each point moves in its frame, as ``[..., n * d]``."""
    moves = step * torch.eye(z[:, 1:].numel(), dtype=z.dtype).unflatten(1, z[:, 1:].shape)
    ends = [[function(lh.geometry.exp(z, sign * v, curvature)) for sign in (1, -1)] for v in moves]
    return torch.stack([(up - down) / (2 * step) for up, down in ends], -1)
