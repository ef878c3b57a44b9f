"""From a layout at unit curvature, with nodes by position, to an ``Embedding``."""

from typing import Annotated

import pandas as pd
import torch
from torch import Tensor

from lhwr_torch import Embedding, LocationCovariance, geometry
from lhwr_torch.internal import from_normal, inverse_length, location_covariance

from ._info import describe
from .graphs._graph import Graph
from .shared._layout import Layout


def labelled(graph: Graph, layout: Layout, nodes: pd.Index, curvature: float, maker: str, objective: str) -> Embedding:
    """The result lists the graph's nodes in the order of ``nodes``."""
    order, unit = torch.tensor(graph.nodes.get_indexer(nodes)), unit_length(curvature)
    z = lorentz_points(layout.q, curvature)[order]
    covariance = reordered(rescaled(layout.covariance, unit), order)
    return Embedding(z, nodes, curvature, covariance, describe(graph, layout, nodes, maker, objective, unit))


def unit_length(curvature: float) -> float:
    """``1 / sqrt(-curvature)``: what a length of 1 at unit curvature becomes."""
    return 1 / float(inverse_length(curvature))


def lorentz_points(q: Annotated[Tensor, "n d"], curvature: float) -> Annotated[Tensor, "n d+1"]:
    return geometry.lift(from_normal(q) * unit_length(curvature), curvature)


def rescaled(covariance: LocationCovariance | None, length: float) -> LocationCovariance | None:
    if covariance is None:
        return None
    return location_covariance(covariance.internal.rescaled(length))


def reordered(covariance: LocationCovariance | None, order: Annotated[Tensor, "n"]) -> LocationCovariance | None:
    if covariance is None:
        return None
    return location_covariance(covariance.internal.map(lambda part: part[order]))
