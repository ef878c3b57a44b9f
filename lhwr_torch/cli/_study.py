"""Read a table and its locations by a recipe, leaving out and counting the rows that cannot be used."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import geometry
from .._messages import some
from ..io._edges import read_edges
from ..io._grid import Reading
from ..io._numbers import is_missing
from ..io._tables import Table, loose, read_table
from ._recipe import GRAPHS, Recipe


@dataclass(frozen=True)
class Study:
    """``X`` and ``y`` are indexed by node. ``source`` is what the embedder takes, or the locations themselves."""

    recipe: Recipe
    X: pd.DataFrame
    y: pd.Series | None
    source: Any
    ids: pd.Series  # what names each usable row in the output
    all_ids: pd.Series  # the same for every row of the file
    data: pd.DataFrame  # the usable rows' columns, before any transformation
    lineage: pd.DataFrame | None
    left_out: dict[str, int]
    notes: list[str]


def read_study(
    path: Path, recipe: Recipe, reading: Reading, weight: str | None = None, training: pd.DataFrame | None = None
) -> Study:
    """With ``training`` data, the rows are new ones: they need no response, and get its transformations."""
    formula = recipe.formula
    responses = formula.response_columns if training is None else []
    places = [] if recipe.kind in GRAPHS else recipe.location_columns
    names = list(dict.fromkeys([*responses, *formula.columns, *places]))
    table = read_table(path, [*names, *recipe.location_columns, recipe.id or ""], reading)
    numeric = {*responses, *(places if recipe.kind != "features" else ())}
    data = pd.DataFrame(
        {name: _column(table, name, name in numeric, recipe, training) for name in names}, table.cells.index
    )
    if recipe.kind == "edges" and recipe.id is None:
        recipe = replace(recipe, id=_id_column(table))
    numbers = pd.Series(np.arange(1, len(table) + 1), data.index, name="row")
    optional = training is not None and recipe.kind != "edges" and table.find(recipe.id or "") is None
    ids = numbers if recipe.id is None or optional else table.text(recipe.id).rename(recipe.id)

    nodes, source, lineage, known = _graph(table, recipe, ids, reading, weight)
    empty = data.isna().any(axis=1) | (nodes == "")
    left_out = {"empty_cells": int(empty.sum()), "not_in_graph": int((~empty & ~known).sum())}
    if empty.any():
        columns = some([name for name in names if data[name].isna().any()] or recipe.location_columns or [recipe.id])
        table.notes.append(f"{empty.sum()} of {len(table)} rows were left out for empty cells, in {columns}.")
    if left_out["not_in_graph"]:
        absent = some(nodes[~empty & ~known].unique())
        table.notes.append(
            f"{left_out['not_in_graph']} row(s) were left out as their node is not in the graph: {absent}."
        )
    usable = ~empty & known
    if not usable.any():
        raise ValueError(f"No row of {path} can be used. {' '.join(table.notes)} Check the columns and the ids.")

    data, index = data[usable], pd.Index(nodes[usable].tolist())
    if source is None:
        source = _given_locations(recipe, data, training)
        # Rows that share an id are one node only if they also share their location.
        index = index if (source.groupby(index).nunique() == 1).all(axis=None) else pd.Index(numbers[usable].tolist())
        source = source.set_axis(index)
    X = formula.terms(data, training).set_axis(index)
    y = formula.response(data).set_axis(index) if responses else None
    return Study(recipe, X, y, source, ids[usable], ids, data, lineage, left_out, table.notes)


def _column(table: Table, name: str, numeric: bool, recipe: Recipe, training: pd.DataFrame | None) -> pd.Series:
    text = table.text(name)
    if training is not None:
        numeric = training[name].dtype.kind == "f"
    elif name not in recipe.formula.categorical:
        numeric = numeric or table.is_numeric(name) or all(map(is_missing, text.unique()))
        if not numeric:
            table.notes.append(f"Column {name!r} holds text, and enters as {text[text != ''].nunique()} categories.")
    return pd.Series(table.numbers(name), text.index) if numeric else text.where(text != "")


def _id_column(table: Table) -> str:
    found = [column for column in table.cells.columns if loose(column) in ("node", "id", "name")]
    if len(found) != 1:
        raise ValueError(
            f"Say with --id which column of {table.path} names the nodes: {some(table.cells.columns, 12)}."
        )
    table.notes.append(f"Rows meet nodes by the column {found[0]!r}. Pass --id to use another.")
    return found[0]


def _graph(
    table: Table, recipe: Recipe, ids: pd.Series, reading: Reading, weight: str | None
) -> tuple[pd.Series, Any, pd.DataFrame | None, pd.Series]:
    """Each row's node, the graph if there is one, the lineage if there is one, and which nodes are in the graph."""
    everywhere = pd.Series(True, ids.index)
    if recipe.kind == "edges":
        edges = read_edges(Path(recipe.spec), reading, weight, ids)
        table.notes.extend(edges.notes)
        return ids, edges.source, None, ids.isin(edges.nodes)
    if recipe.kind != "hierarchy":
        return ids, None, None, everywhere
    from lhwr_embeddings import hierarchy_graph

    lineage = pd.DataFrame({name: table.text(name) for name in recipe.location_columns})
    graph = hierarchy_graph(lineage, recipe.location_columns)
    return (
        pd.Series(graph.graph["rows"], ids.index).where((lineage != "").any(axis=1), ""),
        graph,
        lineage,
        everywhere,
    )


def _given_locations(recipe: Recipe, data: pd.DataFrame, training: pd.DataFrame | None) -> pd.DataFrame:
    if recipe.kind == "features":
        return recipe.features.terms(data, training).reset_index(drop=True)
    values = data[recipe.location_columns].to_numpy()
    if recipe.kind == "poincare":
        values = geometry.from_poincare(values, recipe.curvature).numpy()
    return pd.DataFrame(values)
