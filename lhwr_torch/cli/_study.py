"""Read a table and its locations by a recipe, leaving out and counting the rows that cannot be used."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import geometry
from .._messages import some
from ..io._grid import Reading
from ..io._numbers import is_missing
from ..io._tables import Table, loose, read_table
from ._nodes import Training, find_nodes
from ._recipe import FILES, GRAPHS, Recipe


@dataclass(frozen=True)
class Study:
    """``X`` and ``y`` are indexed by node. ``source`` is what the embedder takes, or the locations themselves."""

    recipe: Recipe
    X: pd.DataFrame
    y: pd.Series | None
    source: Any
    ids: pd.Series  # what names each usable row in the output, indexed by the line of the file
    all_ids: pd.Series  # the same for every row
    data: pd.DataFrame  # the usable rows' columns, before any transformation
    structure: pd.DataFrame | None  # the edges or the lineages, for placing new nodes later
    left_out: dict[str, int]
    notes: list[str]


def read_study(path: Path, recipe: Recipe, reading: Reading, training: Training | None = None) -> Study:
    """After ``training``, the rows are new ones: they need no response, and get the training transformations."""
    formula, known_data = recipe.formula, None if training is None else training.data
    responses = formula.response_columns if training is None else []
    places = [] if recipe.kind in GRAPHS else recipe.location_columns
    names = list(dict.fromkeys([*responses, *formula.columns, *places]))
    table = read_table(path, [*names, *recipe.location_columns, *filter(None, [recipe.id])], reading)
    numeric = {*responses, *(places if recipe.kind != "features" else ())}
    columns = {name: _column(table, name, name in numeric, recipe, known_data) for name in names}
    data = pd.DataFrame(columns, table.cells.index)
    if recipe.kind in FILES and recipe.id is None:
        recipe = replace(recipe, id=_id_column(table))
    numbers = pd.Series(np.arange(1, len(table) + 1), data.index, name="row")
    optional = training is not None and recipe.kind not in FILES and table.find(recipe.id or "") is None
    ids = numbers if recipe.id is None or optional else table.text(recipe.id).rename(recipe.id)

    nodes, known, source, structure = find_nodes(table, recipe, ids, reading, training)
    empty = data.isna().any(axis=1) | (nodes == "")
    usable, left_out = ~empty & known, {"empty_cells": int(empty.sum()), "not_in_graph": int((~empty & ~known).sum())}
    if empty.any():
        where = some([name for name in names if data[name].isna().any()] or recipe.location_columns or [recipe.id])
        table.notes.append(f"{empty.sum()} of {len(table)} rows were left out for empty cells, in {where}.")
    if count := left_out["not_in_graph"]:
        remedy = " Pass the new nodes' links with --edges." * (training is not None and recipe.kind == "edges")
        absent = some(nodes[~empty & ~known].unique())
        table.notes.append(f"{count} row(s) were left out as their node is not in the graph: {absent}.{remedy}")
    if not usable.any():
        raise ValueError(f"No row of {path} can be used. {' '.join(table.notes)} Check the columns and the ids.")

    data, index = data[usable], pd.Index(nodes[usable].tolist())
    if source is None:
        source = _given_locations(recipe, data, known_data)
        if not (source.groupby(index).nunique() == 1).all(axis=None):
            index = pd.Index(numbers[usable].tolist())
            table.notes.append("Rows that share an id differ in location, so each row is a node, and its own cluster.")
        source = source.set_axis(index)
    X = formula.terms(data, known_data).set_axis(index)
    y = formula.response(data).set_axis(index) if responses else None
    return Study(recipe, X, y, source, ids[usable], ids, data, structure, left_out, table.notes)


def _column(table: Table, name: str, numeric: bool, recipe: Recipe, training: pd.DataFrame | None) -> pd.Series:
    text, verbatim = table.text(name), name in recipe.formula.categorical
    if training is not None:
        numeric = training[name].dtype.kind == "f"
    elif not verbatim:
        numeric = numeric or table.is_numeric(name) or all(map(is_missing, text.unique()))
    if numeric:
        return pd.Series(table.numbers(name), text.index)
    if not verbatim:
        text = table.categories(name, () if training is None else training[name].unique())
        table.notes.append(
            f"Column {name!r} holds text, and enters as the categories {some(text[text != ''].unique(), 8)}."
        )
    return text.where(text != "")


def _id_column(table: Table) -> str:
    found = [column for column in table.cells.columns if loose(column) in ("node", "id", "name")]
    if len(found) != 1:
        raise ValueError(
            f"Say with --id which column of {table.path} names the nodes: {some(table.cells.columns, 12)}."
        )
    table.notes.append(f"Rows meet nodes by the column {found[0]!r}. Pass --id to use another.")
    return found[0]


def _given_locations(recipe: Recipe, data: pd.DataFrame, training: pd.DataFrame | None) -> pd.DataFrame:
    if recipe.kind == "features":
        return recipe.features.terms(data, training).reset_index(drop=True)
    values = data[recipe.location_columns].to_numpy()
    if recipe.kind == "poincare":
        values = geometry.from_poincare(values, recipe.curvature).numpy()
    return pd.DataFrame(values)
