"""The present format, key by key. Every key is spelt out here, so renaming a field elsewhere changes no file.

A saved fit holds its rows, locations and settings, and what its estimator chose. The rest is computed again.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...design._groupings import Groupings
from ...design._links import Links
from ...design._locations import Locations
from ...design._response import Classes
from ...design._rows import Design, Rows
from ...design._settings import Settings
from ...design._tree import Tree
from ...design.formula._training import RawTable, TrainedFormula
from ...glm._family import as_family
from ...inference._result import Result
from ...readers.graphs._edge_list import EdgeList
from ...support._notes import caveat_records, with_caveats
from ...support.archive._container import can_be_saved
from .._estimators import result_with_choices

Saved = dict[str, Any]
_SETTINGS = (
    "estimator",
    "criterion",
    "metric",
    "curvature",
    "reference",
    "reference_labels",
    "vary",
    "jumps",
    "kernel",
    "degree",
    "ridge",
    "adaptive",
    "candidates",
    "single",
)


def saved_result(result: Result) -> Saved:
    return {
        "rows": _saved_rows(result.rows),
        "locations": _saved_locations(result.locations),
        "settings": _saved_settings(result.settings),
        "choices": result.estimator.choices(),
    }


def restored_result(saved: Saved) -> Result:
    rows = _restored_rows(saved["rows"])
    locations = _restored_locations(saved["locations"])
    settings = _restored_settings(saved["settings"])
    return result_with_choices(rows, locations, settings, saved["choices"])


def _saved_rows(rows: Rows) -> Saved:
    design = rows.design
    return {
        "x": rows.x,
        "y": rows.y.to_numpy(),
        "response": rows.y.name,
        "offset": _saved_values(rows.offset),
        "weights": _saved_values(rows.weights),
        "variances": _saved_values(rows.variances),
        "groupings": rows.groupings and {"labels": rows.groupings.labels, "effects": rows.groupings.effects},
        "classes": None if design.classes is None else {"zero": design.classes.zero, "one": design.classes.one},
        "columns": design.columns,
        "intercept": design.intercept,
        "constant": design.constant,
        "formula": None if design.formula is None else _saved_formula(design.formula),
    }


def _restored_rows(saved: Saved) -> Rows:
    formula = None if saved["formula"] is None else _restored_formula(saved["formula"])
    classes = Classes(saved["classes"]["zero"], saved["classes"]["one"]) if saved["classes"] else None
    design, index = Design(saved["columns"], saved["intercept"], saved["constant"], formula, classes), saved["x"].index
    by_row = (_restored_values(saved[key], index) for key in ("offset", "weights", "variances"))
    offset, weights, variances = by_row
    groupings = saved["groupings"] and Groupings(
        saved["groupings"]["labels"].set_axis(index), saved["groupings"]["effects"]
    )
    return Rows(
        design, saved["x"], pd.Series(saved["y"], index, name=saved["response"]), offset, weights, variances, groupings
    )


def _saved_values(values: pd.Series | None) -> Saved | None:
    return None if values is None else {"values": values.to_numpy(), "name": values.name}


def _restored_values(saved: Saved | None, index: pd.Index) -> pd.Series | None:
    return None if saved is None else pd.Series(saved["values"], index, name=saved["name"])


def _saved_formula(formula: TrainedFormula) -> Saved:
    notes = {"notes": formula.notes, "caveats": caveat_records(formula.notes)}
    table = None
    if formula.table is not None and can_be_saved(formula.table.index):  # the fit's own labels are its ids
        table = {"index": formula.table.index, "columns": formula.table.columns, "usable": formula.table.usable}
    parts = {"text": formula.text, "data": formula.data, "id": formula.id, "row_values": formula.row_values}
    return parts | notes | {"table": table}


def _restored_formula(saved: Saved) -> TrainedFormula:
    notes = with_caveats(saved["notes"], saved["caveats"])
    table = saved.get("table") and RawTable(*(saved["table"][key] for key in ("index", "columns", "usable")))
    return TrainedFormula(saved["text"], saved["data"], saved["id"], notes, saved["row_values"], table)


def _saved_locations(locations: Locations) -> Saved:
    return {
        "points": locations.points,
        "index": locations.index,
        "embedding": locations.embedding,
        "columns": locations.columns,
        "links": locations.links and _saved_links(locations.links) | {"link_nodes": locations.link_nodes},
    }


def _restored_locations(saved: Saved) -> Locations:
    embedding, links = saved["embedding"], saved["links"]
    locations = Locations(saved["points"], saved["index"], embedding, saved["columns"])
    if links is None:
        return locations
    return replace(locations, links=_restored_links(links), link_nodes=links["link_nodes"])


def _saved_links(links: Links) -> Saved:
    saved = {"nodes": links.nodes, "notes": list(links.notes), "caveats": caveat_records(links.notes)}
    if isinstance(links, Tree):
        return saved | {"parent": links.parent, "lengths": links.lengths}
    arcs = links.arcs.tocoo()
    return saved | {"sources": arcs.row.astype(int), "targets": arcs.col.astype(int), "weights": arcs.data}


def _restored_links(saved: Saved) -> Links:
    notes = tuple(with_caveats(saved["notes"], saved["caveats"]))
    if "parent" in saved:
        return Tree.of(saved["nodes"], saved["parent"], saved["lengths"], notes)
    edges = EdgeList(saved["nodes"], np.column_stack([saved["sources"], saved["targets"]]), saved["weights"])
    return Links(edges.nodes, edges.arcs(), notes)


def _saved_settings(settings: Settings) -> Saved:
    return {key: getattr(settings, key) for key in _SETTINGS} | {"family": settings.family.name}


def _restored_settings(saved: Saved) -> Settings:
    return Settings(family=as_family(saved["family"]), **{key: saved[key] for key in _SETTINGS}).checked()
