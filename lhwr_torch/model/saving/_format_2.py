"""Turn the content of a file of format 2 into that of format 3.

A field of format 2 had one kernel for each chart and term. It left its basis, charts, working rows and approximation to
be computed on opening. They are computed here as that release did, so the numbers in this file must never change.
"""

from dataclasses import replace
from typing import Annotated

import torch
from torch import Tensor

from ...field._basis import standardising_basis
from ...field.kernels._charts import ClassicalScaling
from ...geometry._metrics import Tangent
from ...glm._family import as_family
from ...glm._least_squares import constant_column
from ...glm._outcome import Outcome
from ...glm._scoring import global_fit
from ...support.archive._forms import check_form
from ._conversion import Saved, restored_result

_LAYER = {
    "kernel": "bisquare",
    "metric": "lorentz",
    "curvature": None,
    "degree": 0,
    "ridge": 0.0,
    "reference": None,
    "family": "gaussian",
    "vary": None,
    "jumps": False,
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
    "most_group_features": 0,
}
_SCALING: Saved = {"landmarks": 300, "most_dimensions": 10, "smallest_axis": 1e-3}
_CHARTS = ("geodesic", "tangent", "radial")


def migrated(content: Saved) -> Saved:
    if content["kind"] != "fit":
        return content
    layer = content["settings"]["layer"]
    check_form(layer, dict, "'layer' of the fit", {})
    rows = content["rows"] | {"variances": None, "groupings": None}
    locations = content["locations"] | {"links": None}
    content = content | {"rows": rows, "locations": locations, "settings": content["settings"] | _LAYER | layer}
    return _with_field(content) if content["settings"]["estimator"] == "field" else content


def _with_field(content: Saved) -> Saved:
    rows, old = content["rows"], content["choices"]
    x, y = torch.tensor(rows["x"].to_numpy()), torch.tensor(rows["y"])
    offset, weights = (rows[key] and torch.tensor(rows[key]["values"]) for key in ("offset", "weights"))
    outcome = Outcome(y, as_family(content["settings"]["family"]), offset, weights)
    overall = global_fit(x, outcome)
    responses, precision = overall.outcome.working(old["around"], overall.pull)
    precision = torch.ones_like(y) if precision is None else precision
    dispersion = old["sigma2"] * float(precision[precision > 0].mean())
    choices = {
        "components": _components(old, standardising_basis(x, constant_column(x))),
        "dispersion": dispersion,
        "row_variance": 0.0,
        "working_responses": responses,
        "working_precision": precision / dispersion,
        "shift": torch.zeros_like(x[0]),
        "loss_of_rows": 0.0,
        "shifts": [],
        "search": None,
        "charts": _charts(content),
        "approximation": _APPROXIMATION,
    }
    content = content | {"choices": choices}
    if not outcome.is_gaussian and any(old["node_variance"]):
        # The constants gained a global fit with the field as its offset.
        linear = (x * restored_result(content).estimator.row_estimates.coef).sum(1)
        choices["shift"] = global_fit(x, replace(outcome, offset=outcome.with_offset(linear))).coefficients
    return content


def _components(old: Saved, basis: Annotated[Tensor, "p p"]) -> list[Saved]:
    variance, decay, of_nodes = (
        torch.tensor(old[key], dtype=torch.float64) for key in ("variance", "decay", "node_variance")
    )
    shared = {"basis": basis, "terms": list(range(len(basis))), "blocks": list(range(len(basis)))}
    components = []
    for chart, (variances, decays) in enumerate(zip(variance, decay, strict=True)):
        if (present := variances > 0).any():
            kernels = {"kind": "geometric", "chart": chart, "decays": decays[present]}
            components.append({"name": _CHARTS[chart], "kernels": kernels, "variances": variances.diag()[present]})
    if of_nodes.any():
        components.append({"name": "node", "kernels": {"kind": "same_level", "column": 0}, "variances": of_nodes[None]})
    return [component | shared for component in components]


def _charts(content: Saved) -> Saved:
    settings, locations = content["settings"], content["locations"]
    z, centroid, scaling = locations["points"][locations["index"]], None, None
    if settings["metric"] in ("lorentz", "tangent") and settings["reference"] is None:
        curvature = locations["embedding"].curvature if locations["embedding"] else settings["curvature"] or -1.0
        centroid = Tangent(curvature).centered_on(z).reference
    if settings["metric"] == "precomputed":
        scaling = ClassicalScaling.of(z, torch.arange(len(z)), **_SCALING).saved()
    return {"per_unit": content["choices"]["per_unit"], "centroid": centroid, "scaling": scaling}
