"""Turn the content of a file of format 2 into that of format 3.

A field of format 2 left its basis, charts and approximation to be computed on opening. They are computed here as that
release did, so the numbers in this file must never change.
"""

from typing import Annotated

import torch
from torch import Tensor

from ...field.kernels._charts import ClassicalScaling
from ...geometry._metrics import Tangent
from ...glm._least_squares import constant_column
from ...support.archive._forms import check_form
from ._conversion import Saved

_LAYER = {
    "kernel": "bisquare",
    "metric": "lorentz",
    "curvature": None,
    "degree": 0,
    "ridge": 0.0,
    "reference": None,
    "family": "gaussian",
}
_APPROXIMATION = {
    "exact_up_to": 3500,
    "block_rows": 160,
    "neighborhood_rows": 600,
    "nearest": 100,
    "landmarks": 400,
    "most_features": 600,
    "most_cells": 100_000_000,
    "least_information": 1e-2,
}
_SCALING: Saved = {"landmarks": 300, "most_dimensions": 10, "smallest_axis": 1e-3}


def migrated(content: Saved) -> Saved:
    if content["kind"] != "fit":
        return content
    layer = content["settings"]["layer"]
    check_form(layer, dict, "'layer' of the fit", {})
    content = content | {"settings": content["settings"] | _LAYER | layer}
    if content["settings"]["estimator"] != "field":
        return content
    x = torch.tensor(content["rows"]["x"].to_numpy())
    stated = {"basis": _basis(x), "charts": _charts(content), "approximation": _APPROXIMATION}
    return content | {"choices": content["choices"] | stated}


def _basis(x: Annotated[Tensor, "n p"]) -> Annotated[Tensor, "p p"]:
    constant = constant_column(x)
    centering = torch.eye(x.shape[1], dtype=x.dtype) - constant[:, None] * x.mean(0) * (constant == 0)
    size = (x @ centering).square().mean(0).sqrt()
    return centering * torch.where(size > 1e-12 * x.abs().amax(0), 1 / size, 0)


def _charts(content: Saved) -> Saved:
    settings, locations = content["settings"], content["locations"]
    z, centroid, scaling = locations["points"][locations["index"]], None, None
    if settings["metric"] in ("lorentz", "tangent") and settings["reference"] is None:
        curvature = locations["embedding"].curvature if locations["embedding"] else settings["curvature"] or -1.0
        centroid = Tangent(curvature).centered_on(z).reference
    if settings["metric"] == "precomputed":
        scaling = ClassicalScaling.of(z, torch.arange(len(z)), **_SCALING).saved()
    return {"per_unit": content["choices"]["per_unit"], "centroid": centroid, "scaling": scaling}
