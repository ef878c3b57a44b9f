"""What authors of embedders may use beyond the public names. ``lhwr_embeddings`` uses nothing else.

``__all__`` holds what an embedder needs, and docs/api.md describes it. The other names are plumbing that our own
embedders share with the library. They were released, so they stay importable. All take clean input and check little.
"""

from .design._rows import Rows, read_rows
from .geometry import _ball as ball
from .geometry._checks import check_points, inverse_length
from .geometry._metrics import Lorentz
from .local._layer import local_coefficients
from .local._neighborhoods import reachable_k
from .model._sensitivity import embedding_of, mean_estimate_gradient
from .readers.graphs._objects import LINEAGE
from .readers.graphs._sides import coloring
from .readers.graphs._sources import edge_list
from .readers.graphs._spellings import MISSING_MARKS, check_exact, exact_index, merge_spellings
from .readers.trees._trees import read_tree_file, trees_of_file
from .representation._covariance import location_covariance
from .representation._embedding import node_positions, unlocated_nodes
from .representation._isometries import without_rigid_motion
from .representation._normal import from_normal, stretch, stretch_matrix, to_normal
from .simulate._graphs import draw_links
from .simulate._points import radius_quantiles
from .simulate._sampled_pairs import sample_pairs
from .support._compiled import compiled, square
from .support._derivatives import flat_gradient, jacobian, tall_jacobian
from .support._elementary import exp, log1p
from .support._ids import BLANKS, among, find_ids, id_key, natural_order, node_index
from .support._messages import check_choice, check_count, collected_warnings, some, warn
from .support._modes import differentiating, ordinary, wide, without_autocast
from .support._notes import POOLING_REMEDY, Caveat, Risk, caveat_records
from .support._parallel import over_ranges, parallel_map
from .support._progress import progress
from .support._tables import as_pandas, pick_columns
from .support._untraced import untraced

__all__ = [
    "Caveat",
    "Risk",
    "Rows",
    "ball",
    "caveat_records",
    "check_points",
    "draw_links",
    "edge_list",
    "find_ids",
    "from_normal",
    "inverse_length",
    "local_coefficients",
    "location_covariance",
    "node_index",
    "node_positions",
    "read_rows",
    "sample_pairs",
    "stretch",
    "stretch_matrix",
    "to_normal",
    "without_rigid_motion",
]
