"""Read a table and its locations by a recipe, leaving out and counting the rows that cannot be used."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import geometry
from ..design.formula._columns import read_columns_like, training_columns
from ..design.formula._levels import read_levels
from ..design.formula._row_values import RowValues, quoted_if_column, wanted_row_values
from ..design.formula._usable import unseen_cells, usable_rows
from ..readers.tables._options import Reading
from ..readers.tables._tables import Table, loose, read_table
from ..support._ids import id_codes, natural_order
from ..support._messages import collected_warnings, some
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
    labels: pd.Series | None  # each usable row's group, or NaN
    row_values: dict[str, Any]  # the offset, the weights, the variances and the groups with effects, like y
    more_trees: Sequence[Any] = ()  # to fit on as well, in place of the source


def read_study(
    path: Path, recipe: Recipe, reading: Reading, training: Training | None = None, by: str | None = None
) -> Study:
    """After ``training``, the rows are new ones: they need no response, and get the training transformations."""
    formula, known_data = recipe.formula, None if training is None else training.data
    responses = formula.response_columns if training is None else []
    places = [] if recipe.kind in GRAPHS else recipe.location_columns
    names = list(dict.fromkeys([*responses, *formula.columns, *places]))
    table = read_table(
        path, [*names, *recipe.location_columns, *_hints(recipe), *filter(None, [recipe.id, by])], reading
    )
    is_binary = recipe.family == "binomial"
    if known_data is None:
        texts = {option: quoted_if_column(text, table.cells.columns) for option, text in recipe.row_values.items()}
        texts |= formula.implied_weights(texts.get("weights"))
        recipe, from_table = replace(recipe, row_values=texts), RowValues(texts)
        coordinates, features = ([], places) if recipe.kind == "features" else (places, [])
        data = training_columns(table, formula, [*coordinates, *from_table.columns], is_binary, table.notes, features)
    else:
        wanted = dict.fromkeys(recipe.row_values)
        from_table = wanted_row_values(recipe.row_values, wanted, lambda name: table.find(name) is not None)
        data = read_columns_like(table, [*names, *from_table.columns], formula.categorical - {*places}, known_data)
    data = data.reindex(table.cells.index).rename_axis("line")
    if recipe.kind in FILES and recipe.id is None:
        recipe = replace(recipe, id=_id_column(table))
    numbers = pd.Series(np.arange(1, len(table) + 1), data.index, name="row")
    optional = training is not None and recipe.kind not in FILES and table.find(recipe.id or "") is None
    ids = numbers if recipe.id is None or optional else table.text(recipe.id).rename(recipe.id)

    nodes, known, source, structure, more_trees = find_nodes(table, recipe, ids, reading, training)
    unseen = None if known_data is None else _unseen(recipe, data, known_data)
    located, of_graph = (nodes != "").to_numpy(), source.nodes if recipe.kind in FILES else None
    usable, empty, absent = usable_rows(data, nodes, located, known.to_numpy(), table.notes, of_graph, unseen)
    left_out = {"empty_cells": empty, "not_in_graph": absent}
    if absent and training is not None and recipe.kind == "edges":
        table.notes.append("Pass the new nodes' links with --edges.")
    if absent and training is not None and recipe.kind == "tree":
        table.notes.append("Pass --tree with a tree that holds the new tips among the known ones.")
    if not usable.any():
        raise ValueError(f"No row of {path} can be used. {' '.join(table.notes)} Check the columns and the ids.")

    data, index = data[usable], pd.Index(nodes[usable].tolist())
    if source is None:
        source = _given_locations(recipe, data, known_data)
        if not (source.groupby(id_codes(index)).nunique() == 1).all(axis=None):
            index = pd.Index(numbers[usable].tolist())
            table.notes.append("Rows that share an id differ in location, so each row is a node, and its own cluster.")
        source = source.set_axis(index)
    with collected_warnings() as warnings:
        X = formula.terms(data, known_data).set_axis(index)
        row_values: dict[str, Any] = {
            option: values.set_axis(index) for option, values in from_table.of(data, known_data).items()
        }
    table.notes.extend(warnings)
    if (groupings := formula.groupings(data)) is not None:
        row_values["group_effects"] = groupings.set_axis(index)
    y = formula.response(data, is_binary).set_axis(index) if responses else None
    labels = None if by is None else _labels(table, by, usable)
    study = Study(recipe, X, y, source, ids[usable], ids, data, structure, left_out, table.notes, labels, row_values)
    return replace(study, more_trees=more_trees)


def _hints(recipe: Recipe) -> list[str]:
    """Names that the header may hold for the offset and the weights."""
    names = []
    for option, text in recipe.row_values.items():
        try:
            names += RowValues({option: text}).columns
        except ValueError:  # no expression, so it can only be a name
            names.append(text)
    return names


def _labels(table: Table, column: str, usable: np.ndarray) -> pd.Series:
    text = table.text(column)[usable].astype(object)
    labels = read_levels(text, column, (), False, table.notes, in_formula=False)
    if labels.isna().all():
        raise ValueError(f"--by {column!r} is empty in every usable row, so there are no groups. Name another column.")
    levels = pd.Index(labels.dropna().unique())
    return labels.astype(pd.CategoricalDtype(levels[natural_order(levels)])).rename(column)


def _unseen(recipe: Recipe, data: pd.DataFrame, training: pd.DataFrame) -> pd.DataFrame:
    formulas = [recipe.formula, recipe.features] if recipe.kind == "features" else [recipe.formula]
    return pd.concat([unseen_cells(formula, data, training) for formula in formulas], axis=1)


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
    values = data[recipe.location_columns].reset_index(drop=True)
    if recipe.kind == "poincare":
        return pd.DataFrame(geometry.from_poincare(values.to_numpy(), recipe.curvature).numpy())
    return values
