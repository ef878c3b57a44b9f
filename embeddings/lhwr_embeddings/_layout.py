"""What an objective is asked for, and what it produces before that gets node ids and a curvature."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np
from torch import Tensor

from lhwr_torch import LocationCovariance

from ._manifolds import Hyperboloid


class Request(NamedTuple):
    dim: int
    manifold: Hyperboloid
    rng: np.random.Generator
    uncertainty: str | None
    draws: int | None
    restarts: int
    n_jobs: int | None


class Layout(NamedTuple):
    """Normal coordinates at unit curvature. After placing, ``q`` is the new nodes' and the covariance is joint."""

    q: Annotated[Tensor, "n d"]
    covariance: LocationCovariance | None
    info: Mapping[str, Any]
