"""Graph embedders for ``lhwr_torch``, trained with geoopt."""

from ._embedders import LorentzEmbedder, PoincareEmbedder
from ._influence import link_influence
from ._link_model import LinkModel
from .graphs._lineage import hierarchy_graph
from .graphs._tree_files import read_tree, read_trees
from .supervised._embedder import SupervisedEmbedder

__all__ = [
    "LinkModel",
    "LorentzEmbedder",
    "PoincareEmbedder",
    "SupervisedEmbedder",
    "hierarchy_graph",
    "link_influence",
    "read_tree",
    "read_trees",
]
