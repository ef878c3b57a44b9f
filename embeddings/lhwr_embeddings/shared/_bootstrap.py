"""The covariance of the locations from embedding resampled graphs again."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from lhwr_torch import LocationCovariance, geometry
from lhwr_torch.internal import from_normal, parallel_map

from ._layout import Request

_DRAWS = 64


def bootstrap_covariance(
    q: Annotated[Tensor, "n d"], redraw: Callable[[np.random.Generator], Annotated[Tensor, "n d"]], request: Request
) -> LocationCovariance:
    """Each draw has its own generator, so the result does not depend on how the work is shared out."""
    jobs = [(rng,) for rng in request.rng.spawn(request.draws or _DRAWS)]
    draws = torch.stack(parallel_map(redraw, jobs, request.n_jobs, "Bootstrap"))
    return LocationCovariance.from_draws(geometry.lift(from_normal(draws)), geometry.lift(from_normal(q)))
