"""Graph embedders for ``lhwr_torch``, trained with geoopt."""

from ._embedders import LorentzEmbedder, PoincareEmbedder
from ._lineage import hierarchy_graph

__all__ = ["LorentzEmbedder", "PoincareEmbedder", "hierarchy_graph"]
