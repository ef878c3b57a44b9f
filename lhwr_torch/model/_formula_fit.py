"""``fit_formula``: the command line's formulas, and its rules for text and missing values, from Python."""

from dataclasses import replace
from typing import Any

from ..design._graph_input import places_and_links
from ..design._locations import Locations
from ..design._new_rows import (
    like_table,
    location_status,
    locations_like_table,
    nodes_of,
    usable_locations,
    usable_values,
)
from ..design.formula._columns import training_columns
from ..design.formula._formula import Formula
from ..design.formula._frame import FrameColumns, raw_table
from ..design.formula._row_values import RowValues, quoted_if_column
from ..design.formula._training import RawTable, TrainedFormula
from ..design.formula._usable import usable_rows
from ..representation._embedding import Embedding
from ..support._ids import could_be_row_numbers, find_nodes_of_rows
from ..support._messages import warn_once_each
from ..support._tables import id_column
from ._estimators import checked_input, with_estimator
from ._fit import Fit
from ._fitting import fit_checked

_BY_ROW = ("offset", "weights", "variances")


def fit_formula(formula: str, table: Any, z: Any, *, id: Any = None, n_jobs: int | None = None, **options: Any) -> Fit:
    """``fit`` with a formula such as ``"log(y) ~ scale(a) + C(year)"``, on a pandas, polars or Arrow table.

    Rows meet the nodes of an embedding by the column ``id``, else by the index, else by a column named ``node``,
    ``id`` or ``name``. Rows with a missing value, or whose node is not in the embedding, are left out with a warning.
    ``predict`` then takes a raw table, and uses the constants and categories of training. ``offset``, ``weights``
    and ``variances`` may be a column's name, or an expression such as ``"log(population)"``. For the field, ``(1 | g)``
    and ``(x | g)`` give each group an effect of its own. ``C(g, ref='b')`` chooses a category's baseline.

    >>> import numpy as np, pandas as pd, lhwr_torch as lh
    >>> table = pd.DataFrame({"mass": np.arange(1.0, 41)}).eval("rate = 3 * mass**0.75")
    >>> fit = fit_formula("log(rate) ~ log(mass)", table, lh.simulate.uniform_ball(40, 2.0, seed=0), k=10)
    >>> fit.coef["log(mass)"].round(6).unique().tolist()
    [0.75]
    """
    if not isinstance(formula, str):
        raise TypeError(f"The formula comes first, as text such as 'y ~ a + b', not a {type(formula).__name__}.")
    if "intercept" in options:
        raise TypeError("The formula says whether there is an intercept. Write '- 1' in it to drop the intercept.")
    if options.get("group_effects") is not None:
        raise TypeError("The formula says which groups have effects. Add (1 | g) to it, and leave out group_effects.")
    as_given, links, options = table, options.get("links"), with_estimator(options, z)
    z, links = places_and_links(z, links)
    parsed, table = Formula(formula), raw_table(table, None)
    given_index, table = table.index, raw_table(table, id)
    notes = []
    graph = z if isinstance(z, Embedding) else links
    if id is None and graph is not None and could_be_row_numbers(table.index):
        column = id_column(table.columns)
        if column is not None and (find_nodes_of_rows(graph.nodes, table[column]) >= 0).any():
            id, table = column, raw_table(table, column)
            notes.append(f"Rows meet nodes by the column {column!r}. Pass id= or call set_index to use another.")

    source = FrameColumns(table)
    given = {name: like_table(options.get(name), as_given, table.index, name) for name in _BY_ROW}
    z = locations_like_table(z, as_given, table.index, options.get("metric"))
    texts = {option: quoted_if_column(text, table.columns) for option, text in given.items() if isinstance(text, str)}
    texts |= parsed.implied_weights(given["weights"])
    from_table, is_binary = RowValues(texts), options.get("family") == "binomial"
    data = training_columns(source, parsed, from_table.columns, is_binary, notes)
    usable = usable_rows(data, table.index, *location_status(z, table.index), source.notes, nodes_of(z)).mask
    if not usable.any():
        raise ValueError(f"No row of the table can be used. {' '.join(source.notes)} Check the columns and the ids.")
    warn_once_each(source.notes)

    if options.get("metric") == "precomputed":
        z = Locations.of(z, table.index, "precomputed").z.numpy()[usable][:, usable]
    else:
        z = usable_locations(z, table.index, usable)
    labels = RawTable(given_index, [str(name) for name in table.columns], usable)
    trained = TrainedFormula.of(formula, data[usable], id, notes + source.notes, texts, labels)
    X, y = parsed.terms(trained.data), parsed.response(trained.data, is_binary)
    for option in given.keys() - texts.keys():
        options[option] = usable_values(given[option], table.index, usable, option)
    options |= from_table.of(trained.data)
    implied = {"intercept": parsed.intercept, "group_effects": parsed.groupings(trained.data)}
    rows, settings = checked_input(X, y, options | implied)
    return fit_checked(rows._replace(design=replace(rows.design, formula=trained)), z, links, settings, n_jobs)
