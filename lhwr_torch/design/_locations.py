"""Where the rows are: at given points or at nodes of an embedding, and at nodes of a network."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..geometry._checks import as_floating
from ..readers.graphs._columns import named_ends
from ..representation._covariance import LocationCovariance
from ..representation._embedding import Embedding, unlocated_nodes
from ..support._ids import among, find_ids, find_nodes_of_rows, id_codes, similar_nodes
from ..support._messages import some
from ..support._tables import numeric_table, with_labels
from ._coordinates import as_in_training, distances_to, latitude_first, square_distances
from ._graph_input import is_network, links_of, places_and_links
from ._links import IS_LAYOUT, Links
from ._row_numbers import nodes_of_rows, warn_of_bare_points
from ._rows import aligned, paired_rows
from ._tree import Tree


@dataclass(frozen=True, eq=False)
class Locations:
    points: Annotated[Tensor, "N D"]
    index: Annotated[Tensor, "n"]  # each row's point
    embedding: Embedding | None = None
    columns: list[Any] | None = None  # the names of the points' coordinates, if a table gave them
    groups: pd.DataFrame | None = None  # for new rows, their labels in the groupings of a fit
    links: Links | None = None
    link_nodes: Annotated[Tensor, "n"] | None = None  # each row's node among those of the links

    @classmethod
    def of(cls, z: Any, rows: pd.Index, metric: str = "lorentz", links: Any = None) -> "Locations":
        """The locations of the training rows. ``z`` may be a graph."""
        z, links = places_and_links(z, links)
        return cls._of_places(z, rows, metric).with_links(links, rows)

    def with_links(self, links: Links | None, rows: pd.Index) -> "Locations":
        if links is None:
            return self
        ids = rows if self.embedding is None else self.embedding.nodes[self.index.numpy()].rename("node")
        if len(absent := ids[find_nodes_of_rows(links.nodes, ids) < 0].unique()):
            raise ValueError(
                f"{len(absent)} node(s) of the rows are not in the graph of links: {some(absent)}. "
                f"{similar_nodes(links.nodes, absent)} Pass links= with a graph that holds them all, new nodes too."
            )
        link_nodes = torch.tensor(nodes_of_rows(links.nodes, ids))
        if len(link_nodes.unique()) != len(self.index.unique()):
            raise ValueError("Rows with one id are one node of links, but their locations differ. Give them one.")
        return replace(self, links=links, link_nodes=link_nodes)

    def without_links(self) -> "Locations":
        return replace(self, links=None, link_nodes=None)

    def only_links(self) -> "Locations":
        assert self.links is not None
        return self.of(self.links, self._ids_in_links())

    def on_network(self, links: Links) -> "Locations":
        """The same rows in another network. A layout is that of the new one."""
        ids = self._ids_in_links()
        return self.of(links, ids) if self.is_layout else self.with_links(links, ids)

    def _ids_in_links(self) -> pd.Index:
        assert self.links is not None
        return self.links.nodes[self.nodes.numpy()].rename("node")

    @classmethod
    def _of_places(cls, z: Any, rows: pd.Index, metric: str) -> "Locations":
        if isinstance(z, Embedding):
            return cls(z.z, torch.tensor(nodes_of_rows(z.nodes, rows)), z)
        z = with_labels(z)
        if isinstance(z, pd.DataFrame) and metric == "precomputed":
            return cls._of_points(square_distances(z, paired_rows(z.index, rows, "z")).to_numpy(), rows)
        if isinstance(z, pd.DataFrame) and metric == "great_circle":
            z = latitude_first(z)
        return cls._of_points(z, rows)

    def of_new_rows(self, z: Any, rows: pd.Index, metric: str, training_rows: pd.Index) -> "Locations":
        """The locations of other rows, with labelled coordinates in the order of these."""
        z = with_labels(z)
        if isinstance(z, pd.DataFrame) and metric == "precomputed":
            return self._of_points(distances_to(aligned(z, rows, "z"), training_rows).to_numpy(), rows)
        if isinstance(z, pd.DataFrame) and self.columns is not None:
            z = as_in_training(latitude_first(z) if metric == "great_circle" else z, self.columns)
        return self._of_places(z, rows, metric)

    def new_places_and_links(self, z: Any, links: Any) -> tuple[Any, Links | None]:
        """What the user gave for new rows, with their links joined to these."""
        if self.is_layout != is_network(z):
            raise ValueError(
                "This fit is on a graph, so z must be one too, with any new nodes. Wrap a table in lh.Network."
                if self.is_layout
                else "This fit is on locations, so z must hold those. Place the graph's new nodes with embedder.place."
            )
        if self.links is None:
            if links is not None:
                raise ValueError("This fit has no links, so its predictions use none. Leave out links.")
            return z, None
        given = links_of(z) if self.is_layout and links is None else places_and_links(z, links)[1]
        extended = self.links if given is None else self.links.extended(given)
        if not self.is_layout:
            return z, extended
        return self.embedding if extended is self.links else extended.layout, extended

    @classmethod
    def _of_points(cls, z: Any, rows: pd.Index) -> "Locations":
        lists_edges = isinstance(z, pd.DataFrame) and len(z) != len(rows) and named_ends(z.columns)
        if lists_edges or any(hasattr(type(z), name) for name in ("edges", "place", "tocoo", "num_edges")):
            kind = "table of edges" if lists_edges else type(z).__name__
            raise ValueError(
                f"z must hold locations, not be a {kind}. Embed the graph first, and pass "
                "LorentzEmbedder(seed=0).fit(graph). To fit on its links alone, pass lh.Network(graph)."
            )
        points = as_floating(numeric_table(aligned(z, rows, "z"), "z", "z").to_numpy())
        if len(points) != len(rows):
            may_be_edges = len(points) == 2 or points.shape[-1] in (2, 3)
            remedy = " If it is an edge_index or lists edges, embed it first, or pass lh.Network(z)." * may_be_edges
            raise ValueError(
                f"z needs one location for each of the {len(rows)} rows of X, but has {len(points)}.{remedy}"
            )
        warn_of_bare_points(z, rows)
        index, codes = torch.arange(len(points)), id_codes(rows)
        if codes.max(initial=-1) + 1 < len(rows):
            # Rows with one id and one location are one node.
            first = torch.tensor(np.unique(codes, return_index=True)[1][codes])
            index = torch.where((points[first] == points).all(1), first, index)
        return cls(points, index, None, z.columns.tolist() if isinstance(z, pd.DataFrame) else None)

    @property
    def z(self) -> Annotated[Tensor, "n D"]:
        return self.points[self.index]

    @property
    def nodes(self) -> Annotated[Tensor, "n"]:
        """A number for each row's node."""
        return self.index if self.link_nodes is None else self.link_nodes

    @property
    def is_layout(self) -> bool:
        """Whether the points only lay out the links, and are no part of the model."""
        return self.info(IS_LAYOUT, False)

    @property
    def tree(self) -> Tree | None:
        return self.links if isinstance(self.links, Tree) else None

    @property
    def network(self) -> Links | None:
        """The links, unless they form a tree."""
        return self.links if self.tree is None else None

    @property
    def covariance(self) -> LocationCovariance | None:
        return None if self.embedding is None else self.embedding.covariance

    @property
    def are_flat_embedding(self) -> bool:
        return self.embedding is not None and not self.embedding.curvature

    @property
    def shares_nodes(self) -> bool:
        """Whether some node has several rows."""
        return len(self.index.unique()) < len(self.index)

    def subset(self, positions: np.ndarray) -> "Locations":
        groups = None if self.groups is None else self.groups.iloc[positions]
        link_nodes = None if self.link_nodes is None else self.link_nodes[positions]
        return replace(self, index=self.index[positions], groups=groups, link_nodes=link_nodes)

    def with_distances_to(self, positions: np.ndarray) -> "Locations":
        """Of precomputed distances, those to the rows at ``positions``."""
        return replace(self, points=self.points[:, positions])

    def info(self, key: str, default: Any = ()) -> Any:
        return default if self.embedding is None else self.embedding.info.get(key, default)

    def listed(self, *keys: str) -> Annotated[np.ndarray, "n"]:
        """Whether each row's node is in one of the embedding's lists."""
        nodes = [node for key in keys for node in self.info(key)]
        if self.embedding is None or not nodes:
            return np.zeros(len(self.index), bool)
        return among(self.embedding.nodes, nodes)[self.index.numpy()]

    @property
    def unlocated(self) -> Annotated[np.ndarray, "n"]:
        """Rows whose node has no link, so that its location is arbitrary."""
        if self.embedding is None:
            return np.zeros(len(self.index), bool)
        return unlocated_nodes(self.embedding)[self.index.numpy()]

    def rows_within(self, other: "Locations") -> Annotated[Tensor, "n"] | None:
        """These rows as nodes of a later embedding, which must share this one's orientation."""
        old, new = self.embedding, other.embedding
        if old is None or new is None:
            return None
        if "feature_map" in old.info and old.info["feature_map"] == new.info.get("feature_map"):
            return None
        positions = torch.tensor(find_ids(new.nodes, old.nodes))
        shared = positions >= 0
        if not shared.any() and {"objective", "feature_map", "supervision"} & new.info.keys():
            raise ValueError(
                "This embedding was trained by itself, so its coordinates cannot be compared with the fit's. "
                "Add new nodes with embedder.place(training_embedding, source)."
            )
        moved = ~torch.isclose(new.z[positions[shared]], old.z[shared], rtol=1e-9, atol=1e-12).all(1)
        if moved.any():
            raise ValueError(
                f"The node(s) {some(old.nodes[shared.numpy()][moved.numpy()])} lie elsewhere in this embedding "
                "than in training, so its coordinates cannot be compared with the fit's. "
                "Add new nodes with embedder.place(training_embedding, source)."
            )
        return positions[self.index] if shared[self.index].all() else None
