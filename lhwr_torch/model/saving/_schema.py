"""The type and the shape of each key of the present format. A file that departs from them is refused on opening."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ...inference._error_parts import check_interval_options
from ...representation._embedding import Embedding
from ...support._notes import with_caveats
from ...support.archive._forms import IfPresent, Numbers, check_form
from ._conversion import Saved

_BY_ROW = {"values": Numbers(np.ndarray, "n"), "name": object}
_NOTES = {"notes": [str], "caveats": [list]}
_ROW_VALUES = {"offset": IfPresent(str), "weights": IfPresent(str), "variances": IfPresent(str)}
_TABLE = IfPresent(({"index": pd.Index, "columns": [str], "usable": np.ndarray}, None))
_LINKS = {
    "nodes": pd.Index,
    **dict.fromkeys(["sources", "targets", "weights"], IfPresent(Numbers(np.ndarray, "E"))),
    "parent": IfPresent(Numbers(np.ndarray, "V")),  # a tree has these two in place of those three
    "lengths": IfPresent((Numbers(np.ndarray, "V"), None)),
    "link_nodes": Numbers(Tensor, "n"),
    **_NOTES,
}
_FIT = {
    "rows": {
        "x": Numbers(pd.DataFrame, "n p"),
        "y": Numbers(np.ndarray, "n"),
        "response": object,
        "offset": (_BY_ROW, None),
        "weights": (_BY_ROW, None),
        "variances": (_BY_ROW, None),
        "groupings": ({"labels": pd.DataFrame, "effects": [tuple]}, None),
        "classes": ({"zero": str, "one": str}, None),
        "columns": list,
        "intercept": bool,
        "constant": (tuple, None),
        "formula": (
            {"text": str, "data": pd.DataFrame, "id": object, "row_values": _ROW_VALUES, "table": _TABLE, **_NOTES},
            None,
        ),
    },
    "locations": {
        "points": Numbers(Tensor, "N D"),
        "index": Numbers(Tensor, "n"),
        "embedding": (Embedding, None),
        "columns": (list, None),
        "links": (_LINKS, None),
    },
    "settings": {
        "estimator": str,
        "adaptive": bool,
        "candidates": ([float], None),
        "single": bool,
        "criterion": str,
        "family": str,
        "metric": str,
        "curvature": (float, None),
        "reference": (Numbers(Tensor, "D"), None),
        "vary": (list, None),
        "jumps": bool,
        "kernel": str,
        "degree": int,
        "ridge": float,
        "reference_labels": (list, None),
    },
    "workflow": (
        {
            "recipe": {
                "formula_text": str,
                "id": (str, None),
                "kind": str,
                "spec": str,
                "curvature": float,
                "embedder_options": {"seed": int},
                "weight": (str, None),
                "family": str,
                "row_values": _ROW_VALUES,
                "embeds": IfPresent(bool),
                "directed": IfPresent(bool),
            },
            "data": pd.DataFrame,
            "structure": (pd.DataFrame, None),
            "intervals": {"level": float, "method": str, "errors": str},
        },
        None,
    ),
}
_CHOICES = {
    "local": {"bandwidth": float, "candidates": [list], **_NOTES},
    "field": {
        "components": list,
        "dispersion": float,
        "row_variance": float,
        "working_responses": Numbers(Tensor, "n"),
        "working_precision": Numbers(Tensor, "n"),
        "shift": Numbers(Tensor, "p"),
        "loss_of_rows": float,
        "shifts": [{"clade": int, "terms": [int], "estimate": [float], "se": [float], "probability": float}],
        "search": ({"covariance": Numbers(Tensor, "T T"), "parameters": float, "has_converged": bool}, None),
        "charts": {
            "per_unit": float,
            "centroid": (Numbers(Tensor, "D"), None),
            "scaling": (
                {"marks": Numbers(Tensor, "M"), "mean_square": Numbers(Tensor, "M"), "axes": Numbers(Tensor, "M d")},
                None,
            ),
        },
        "approximation": {
            **dict.fromkeys(["exact_up_to", "block_rows", "neighborhood_rows", "nearest", "landmarks"], int),
            **dict.fromkeys(["most_features", "most_cells", "most_group_features"], int),
            "least_information": float,
        },
    },
}
_COMPONENT = {
    "name": str,
    "kernels": {
        "kind": str,
        "chart": IfPresent(int),
        "decays": IfPresent(Numbers(Tensor, "k")),
        "column": IfPresent(int),
        "steps": IfPresent([int]),
        "partners": IfPresent([str]),
        "powers": IfPresent([int]),
        "measures": IfPresent([str]),
        "scales": IfPresent([float]),
        "unit": IfPresent(float),
        "trends": IfPresent([float]),
        "height": IfPresent(float),
        "clades": IfPresent(Numbers(Tensor, "C")),
        "weights": IfPresent(Numbers(Tensor, "k C")),
    },
    "variances": Numbers(Tensor, "k q"),
    "basis": Numbers(Tensor, "p q"),
    "terms": Numbers(list, "q"),
    "blocks": Numbers(list, "q"),
}
# A user's own ``info`` may hold anything, so this is asked only of what the graph embedders describe.
_INFO = {
    **dict.fromkeys(["objective", "description"], IfPresent(str)),
    **dict.fromkeys(["n_nodes", "n_links", "dim"], IfPresent(int)),
    **dict.fromkeys(["isolated", "unplaced", "supervised_nodes"], IfPresent(list)),
    **{key: IfPresent(form) for key, form in _NOTES.items()},
    "tree": IfPresent({"nodes": object}),
}


def check_fit(saved: Saved) -> None:
    lengths: dict[str, int] = {}
    check_form(saved, _FIT, "the fit", lengths)
    rows, locations, settings = saved["rows"], saved["locations"], saved["settings"]
    check_form(saved["choices"], _CHOICES[settings["estimator"]], "'choices' of the fit", lengths)
    for component in saved["choices"].get("components", ()):
        check_form(component, _COMPONENT, "a component of the fit", dict(lengths))
    if len(rows["columns"]) + rows["intercept"] - (rows["constant"] is not None) != lengths["p"]:
        raise ValueError("its columns are not those of its rows")
    if (locations["index"] < 0).any() or len(locations["columns"] or range(lengths["D"])) != lengths["D"]:
        raise ValueError("its locations do not match their labels")
    if (links := locations.get("links")) and not all(
        0 <= each < len(links["nodes"]) for each in links["link_nodes"].tolist()
    ):
        raise ValueError("its rows are not on the nodes of its links")
    if locations["embedding"] is not None:
        check_embedding(locations["embedding"])
        check_form(locations["embedding"].z, Numbers(Tensor, "N D"), "the embedding", lengths)
    if saved["workflow"] is not None:
        check_interval_options(**saved["workflow"]["intervals"])


def check_embedding(embedding: Any) -> None:
    check_form(embedding, Embedding, "the embedding", {})
    is_of_graph = isinstance(embedding.info, dict) and {"objective", "at_radius_limit"} <= embedding.info.keys()
    check_form(embedding.info, _INFO if is_of_graph else dict, "'info' of the embedding", {})
    if is_of_graph:
        with_caveats((), embedding.info.get("caveats", ()))
