"""What an objective is given and what it returns. All is at unit curvature, with nodes by position, not by id."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, TypedDict

import numpy as np
from numpy import ndarray
from torch import Tensor

from lhwr_torch import LocationCovariance

from ._given_prior import GivenPrior
from ._manifolds import Hyperboloid

Uncertainty = Literal["laplace", "bootstrap"]


class Request(NamedTuple):
    """The embedder's settings, with every ``"auto"`` decided but that of the dimension."""

    dim: int | None  # None leaves the choice to the objective
    manifold: Hyperboloid
    rng: np.random.Generator
    uncertainty: Uncertainty | None
    draws: int | None
    restarts: int
    n_jobs: int | None
    start: Annotated[Tensor, "N d"] | None = None  # normal coordinates to refine
    prior: GivenPrior | None = None


class Run(TypedDict):
    start: str
    log_likelihood: float
    separation: float  # from the best run, in units of the distance to a typical draw from its covariance


class DimensionScore(TypedDict):
    dim: int
    auc: float


class Findings(TypedDict, total=False):
    """The keys of ``info`` that only some objectives have, other than lengths."""

    log_likelihood: float
    runs: list[Run]
    start_shortfall: float  # by how much the log-likelihood rose from a given start
    shortfall: float  # by how much refining these points would raise it
    prior_misfit: float  # what the links and a given prior together lose by their compromise
    weight_law: dict[str, float]  # the intercept, slope and sd of a link's log weight, at unit curvature
    hidden_link_auc: list[DimensionScore]  # of the pilot fits behind dim="auto"
    hierarchy: bool  # whether the graph was ranked as one
    path_correlation: float  # of a tree's path lengths and the distances
    path_error: float  # the rms relative error of the path lengths
    has_lengths: bool  # False where each branch counted as 1


class Layout(NamedTuple):
    """An embedded graph."""

    q: Annotated[Tensor, "N d"]  # normal coordinates
    covariance: LocationCovariance | None
    lengths: Mapping[str, float]  # the keys of ``info`` that scale with the curvature, such as r0 and T
    findings: Findings
    notes: list[str]
    has_prior: Annotated[ndarray, "N"] | bool = False  # such a node has a location even without links


class Anchors(NamedTuple):
    """The known nodes, among which new ones are placed."""

    q: Annotated[Tensor, "N d"]
    covariance: LocationCovariance | None
    lengths: Mapping[str, float]
    info: Mapping[str, Any]  # the embedding's own, whose lengths are at its curvature


class Placement(NamedTuple):
    """The new nodes."""

    q: Annotated[Tensor, "m d"]
    covariance: LocationCovariance | None  # of the anchors, then the new nodes
    unplaced: Annotated[ndarray, "m"]  # True where no link to an anchor says where the node lies
    sides: Annotated[ndarray, "m"] | None = None  # in a bipartite graph
