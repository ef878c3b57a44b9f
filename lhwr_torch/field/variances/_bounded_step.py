"""The Newton step within bounds."""

from typing import Annotated

import torch
from torch import Tensor

_RIDGE = 1e-4  # it tames directions that the data leave open


def bounded_step(
    gradient: Annotated[Tensor, "k"],
    information: Annotated[Tensor, "k k"],
    lower: Annotated[Tensor, "k"],
    upper: Annotated[Tensor, "k"],
) -> Annotated[Tensor, "k"]:
    """The ``s`` between the bounds that minimises ``gradient' s + s' information s / 2``, as least squares."""
    from scipy.optimize import lsq_linear

    step, free = torch.zeros_like(gradient), lower < upper
    if not free.any():
        return step
    # A parameter's unit is its standard error, but at most the width of its bounds. Otherwise one without information
    # would have so large a residual that the solver, whose tolerance is relative, ignored all others.
    unit = information.diagonal()[free].clamp(min=1e-100).rsqrt().minimum((upper - lower)[free])
    scaled = unit[:, None] * information[free][:, free] * unit + _RIDGE * torch.eye(len(unit), dtype=unit.dtype)
    root = torch.linalg.cholesky(scaled)
    aim = -torch.linalg.solve_triangular(root, (unit * gradient[free])[:, None], upper=False)[:, 0]
    bounds = (lower[free] / unit).numpy(), (upper[free] / unit).numpy()
    step[free] = unit * torch.from_numpy(lsq_linear(root.mT.numpy(), aim.numpy(), bounds, "bvls", tol=1e-14).x)
    return step
