"""The design of the studies at one target: uniform points in a disk, x = (1, N(0, 1)), and noise of variance 1."""

from typing import NamedTuple

import numpy as np
import torch

import lhwr_torch as lh

DOMAIN = 2.0
ORIGIN = lh.geometry.lift([0.0, 0.0])
DENSITY = 1 / lh.theory.ball_volume(DOMAIN)
TERMS = ("intercept", "slope")


class Sample(NamedTuple):
    x: torch.Tensor
    y: torch.Tensor
    z: torch.Tensor


def field(q: torch.Tensor) -> torch.Tensor:
    """Of the normal coordinates. At zero the gradients have lengths 2 and 1.5, as the paper's table implies."""
    first, second = q.unbind(-1)
    return torch.stack([1 + 2 * first + first**2 + second**2, 1.5 * second.sin() + 2 * first.cos()], -1)


def beta(z: torch.Tensor) -> torch.Tensor:
    return field(lh.geometry.log(ORIGIN, z))


def radius_for(n: int) -> float:
    return 1.7 * n ** (-1 / 6)


def sample(rng: np.random.Generator, n: int) -> Sample:
    z, x = lh.simulate.uniform_ball(n, DOMAIN, seed=rng), torch.from_numpy(rng.standard_normal((n, 2)))
    x[:, 0] = 1
    return Sample(x, (x * beta(z)).sum(1) + torch.from_numpy(rng.standard_normal(n)), z)
