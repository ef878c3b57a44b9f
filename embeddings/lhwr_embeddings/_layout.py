"""What an objective produces, before it gets node ids and a curvature."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from torch import Tensor

from lhwr_torch import LocationCovariance


class Layout(NamedTuple):
    """Normal coordinates at unit curvature. After placing, ``q`` is the new nodes' and the covariance is joint."""

    q: Annotated[Tensor, "n d"]
    covariance: LocationCovariance | None
    info: Mapping[str, Any]
