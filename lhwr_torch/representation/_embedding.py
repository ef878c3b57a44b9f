"""The result of a first stage, and the protocol that a first stage follows."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Protocol

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..geometry._checks import as_floating, inverse_length
from ..geometry._coordinates import lift
from ..support._ids import among, find_ids, find_nodes_of_rows, node_index, similar_nodes
from ..support._messages import check_count, some
from ..support._modes import ordinary
from ..support._tables import with_labels
from ..support.archive._container import write_archive
from ._covariance import LocationCovariance, factored, location_covariance
from ._factored import FactoredCovariance
from ._flat import checked_points
from ._normal import from_normal, stretch, to_normal

# The nodes of each embedding's own tensor, which users pass in place of the embedding.
NODES_OF_POINTS = WeakIdKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class Embedding:
    """A Lorentz point for each node, and optionally the covariance of their errors.

    With ``curvature=0`` the points are flat, ``[N, d]``, and a fit on them takes the Euclidean metric.

    ``info`` holds the first stage's own diagnostics. The regression reads these keys: ``description`` and
    ``notes`` for its summary, ``unplaced`` and ``isolated`` for nodes whose location means nothing, and
    ``supervised_nodes`` for those whose response shaped the locations. ``response_derivative`` says how: it holds
    those rows' ``nodes`` and ``y``, the derivative ``by_response`` of ``R`` weights in them, ``[R, n]``, and the
    ``motion`` of the ``moved`` nodes for each weight, ``[N, d, R]``.
    """

    z: Annotated[Tensor, "N d+1"]
    nodes: pd.Index
    curvature: float = -1.0
    covariance: LocationCovariance | None = None
    info: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        nodes = node_index(self.nodes)
        given = _in_order_of(nodes, with_labels(self.z), self.covariance is not None)
        z = checked_points(as_floating(given).detach().to("cpu", torch.float64, copy=True), float(self.curvature))
        if z.ndim != 2 or len(z) != len(nodes):
            raise ValueError(f"{len(nodes)} nodes need z of shape [{len(nodes)}, d+1], not {list(z.shape)}.")
        if not nodes.is_unique:
            raise ValueError(f"Each node has one location, but {some(nodes[nodes.duplicated()])} repeat(s).")
        if self.covariance is not None:
            held = factored(self.covariance, len(z), _dimension(z, self.curvature)).map(
                lambda part: part.detach().to(z)
            )
            object.__setattr__(self, "covariance", location_covariance(held))
        for name, value in (("z", z), ("nodes", nodes), ("curvature", float(self.curvature))):
            object.__setattr__(self, name, value)
        NODES_OF_POINTS[z] = nodes

    def __repr__(self) -> str:
        error = "without" if self.covariance is None else "with"
        size = f"{len(self.nodes)} nodes, dim={_dimension(self.z, self.curvature)}, curvature={self.curvature:g}"
        return f"Embedding({size}, {error} covariance)"

    def draws(self, count: int, seed: int = 0) -> Annotated[Tensor, "count N d+1"]:
        """Joint draws of all points, from their covariance."""
        errors = covariance_of(self).sample(check_count("count", count), np.random.default_rng(seed))
        return moved_points(self, errors.permute(2, 0, 1))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a versioned file without pickle, for ``lh.load``."""
        write_archive(Path(path), {"kind": "embedding", "embedding": self}, embedding_entry)


def unlocated_nodes(embedding: Embedding) -> Annotated[np.ndarray, "N"]:
    """Whether each has no link, so that its location is arbitrary."""
    nodes = [*embedding.info.get("unplaced", ()), *embedding.info.get("isolated", ())]
    return among(embedding.nodes, nodes) if nodes else np.zeros(len(embedding.nodes), bool)


def _dimension(z: Annotated[Tensor, "N D"], curvature: float) -> int:
    return z.shape[1] - 1 if curvature else z.shape[1]


def covariance_of(embedding: Embedding) -> FactoredCovariance:
    if embedding.covariance is None:
        raise ValueError(
            "This embedding has no covariance, so its points count as exact. Embed with uncertainty='laplace' or "
            "'bootstrap', or give the Embedding a LocationCovariance."
        )
    return embedding.covariance.internal


def moved_points(embedding: Embedding, errors: Annotated[Tensor, "... N d"]) -> Annotated[Tensor, "... N d+1"]:
    """By errors in frame coordinates. They go straight in normal coordinates, where a sideways one keeps the radius."""
    if not embedding.curvature:
        return ordinary(embedding.z) + errors
    c = inverse_length(embedding.curvature)
    q = to_normal(c * ordinary(embedding.z)[:, 1:])
    return lift(from_normal(q + stretch(q, c * errors, -1)) / c, embedding.curvature)


def embedding_entry(value: Any) -> tuple[str, dict[str, Any]] | None:
    """An embedding's keys in a saved file. None for any other value."""
    if not isinstance(value, Embedding):
        return None
    covariance = None
    if value.covariance is not None:
        held = value.covariance.internal
        covariance = {"factor": held.factor, "blocks": held.blocks, "draws": held.draws}
    saved = {"z": value.z, "nodes": value.nodes, "curvature": value.curvature, "covariance": covariance}
    return "embedding", saved | {"info": value.info}


def restored_embedding(saved: dict[str, Any]) -> Embedding:
    held = saved["covariance"]
    covariance = None if held is None else LocationCovariance(held["factor"], held["blocks"], held["draws"])
    return Embedding(saved["z"], saved["nodes"], saved["curvature"], covariance, saved["info"])


class Embedder(Protocol):
    """A first stage. One that reads the response also has the attribute ``supervised = True``."""

    def fit(self, source: Any, X: Any = None, y: Any = None, *, exclude: Collection[Hashable] = ()) -> Embedding:
        """Embed the nodes of ``source``, leaving out those in ``exclude`` and their edges.

        ``X`` and ``y`` are the regression's predictors and response, for a supervised embedder. They are no features.
        """

    def place(self, embedding: Embedding, source: Any) -> Embedding:
        """All nodes of ``source``: the known ones unmoved, the new ones placed, with the joint covariance."""


def looks_like_mask(ids: pd.Index, count: int) -> bool:
    """Zeros and ones: some of each, or one for each of ``count`` things. As ids they would name two at most."""
    return len(ids) > 2 and set(ids.unique()) <= {0, 1} and (ids.nunique() == 2 or len(ids) == count)


def node_positions(nodes: pd.Index, ids: Iterable[Hashable], what: str) -> Annotated[np.ndarray, "m"]:
    """Where each id stands among the nodes."""
    if isinstance(ids, str) and len(ids) > 1:
        raise TypeError(f"{what} needs a collection of ids, but is the text {ids!r}. Pass [{ids!r}].")
    wanted = node_index(ids)
    if not isinstance(ids, pd.Index) and looks_like_mask(wanted, len(nodes)):
        raise ValueError(
            f"{what} needs node ids, but its {len(wanted)} values are all 0 or 1. "
            "If it is a mask, pass the ids that it marks; otherwise pass each id once."
        )
    positions = find_nodes_of_rows(nodes, wanted)
    if (positions < 0).any():
        missing = wanted[positions < 0].unique()
        raise ValueError(
            f"{len(missing)} id(s) in {what} are not nodes: {some(missing)}. {similar_nodes(nodes, missing)} "
            "Use the same ids, add new nodes with embedder.place, or leave those out."
        )
    return positions


def _in_order_of(nodes: pd.Index, z: Any, has_covariance: bool) -> Any:
    """A table of points that is indexed by the nodes follows their order."""
    if not isinstance(z, pd.DataFrame) or z.index.equals(pd.RangeIndex(len(z))) or not z.index.is_unique:
        return z
    positions = find_ids(node_index(z.index), nodes)
    if len(z) != len(nodes) or (positions < 0).any() or (np.diff(positions) > 0).all():
        return z
    if has_covariance:
        raise ValueError(
            "z and nodes list the nodes in different orders, so it is unclear which the covariance follows. "
            "Put all three in one order."
        )
    return z.iloc[positions]
