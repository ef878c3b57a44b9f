"""Graph embedders for ``lhwr_torch``, trained with geoopt."""

from ._embedders import LorentzEmbedder, PoincareEmbedder
from ._lineage import hierarchy_graph
from ._supervised import SupervisedEmbedder

__all__ = ["LorentzEmbedder", "PoincareEmbedder", "SupervisedEmbedder", "hierarchy_graph"]
