"""New rows and their locations, read as the training rows were."""

from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from ..glm._family import Family
from ..glm._outcome import Outcome
from ..representation._embedding import Embedding
from ..support._ids import could_be_row_numbers, find_nodes_of_rows
from ..support._messages import warn, warn_once_each
from ..support._tables import pick_columns, with_labels
from ._groupings import Groupings
from ._locations import Locations
from ._response import check_weights
from ._row_numbers import BY_ROW_NUMBER, warn_of_bare_points, warn_of_row_numbers
from ._rows import Rows, aligned, is_labelled, known_variances, outcome_of, read_groupings, row_values
from .formula._frame import FrameColumns, raw_table
from .formula._row_values import wanted_row_values
from .formula._usable import usable_rows


class NewRows(NamedTuple):
    x: pd.DataFrame  # of the usable rows
    locations: Locations
    index: pd.Index  # of all rows
    usable: Annotated[np.ndarray, "all"]
    offset: pd.Series | None  # of the usable rows
    weights: pd.Series | None
    variances: pd.Series | None

    def outcome(self, family: Family) -> Outcome:
        """Its responses are unknown."""
        return outcome_of(pd.Series(np.nan, self.x.index), family, self.offset, self.weights)

    def with_weights(self, trained: pd.Series | None) -> "NewRows":
        """A row without a positive weight gets a typical one, since its noise would have no size."""
        weights = pd.Series(float(trained is None), self.x.index) if self.weights is None else self.weights
        if weights.all():
            return self
        typical = 1.0 if trained is None else trained[trained > 0].quantile(0.5, "lower")
        count = int((weights == 0).sum())
        warn(
            f"{count} new row(s) have no weight, so their noise is that of the median weight in training, {typical:g}."
        )
        return self._replace(weights=weights.mask(weights == 0, typical))

    def for_all_rows(self, results: pd.DataFrame | pd.Series) -> Any:
        """The usable rows' results among empty ones for the others."""
        return results.set_axis(np.flatnonzero(self.usable)).reindex(range(len(self.index))).set_axis(self.index)


def read_new_rows(X: Any, z: Any, rows: Rows, locations: Locations, metric: str, given: dict[str, Any]) -> NewRows:
    """``given`` has the key ``"offset"``, and other options by row if they are of use. A table may supply them."""
    trained, given = rows.design.formula, dict(given)
    labels = given.pop("group_effects", None)
    z, links = locations.new_places_and_links(z, given.pop("links", None))
    if trained is None:
        X = with_labels(X)
        x = rows.design.matrix(X)
        graph = z if isinstance(z, Embedding) else links
        if graph is not None and not is_labelled(X) and len(x) not in (0, len(graph.nodes)):
            raise ValueError("An array does not say which nodes its rows belong to. Pass a DataFrame indexed by node.")
        index, usable = x.index, np.ones(len(x), bool)
        values = {option: row_values(value, index, option) for option, value in given.items()}
        groupings = read_groupings(labels, index)
    else:
        table = raw_table(X, trained.id or rows.x.index.name, required=False)
        given = {option: like_table(value, X, table.index, option) for option, value in given.items()}
        source, z = FrameColumns(table), locations_like_table(z, X, table.index, metric)
        from_table = wanted_row_values(trained.row_values, given, source.has)
        data = trained.columns_of(source, table.index, from_table.columns)
        located, known = location_status(z, table.index)
        usable = usable_rows(data, table.index, located, known, source.notes, nodes_of(z), trained.unseen(data)).mask
        warn_once_each(source.notes)
        x = rows.design.matrix(trained.terms(data[usable])) if usable.any() else rows.x[:0]
        index, z = table.index, usable_locations(z, table.index, usable)
        values = {option: usable_values(value, index, usable, option) for option, value in given.items()}
        values |= from_table.of(data[usable], trained.data) if usable.any() else {}
        groupings = trained.formula.groupings(data[usable])
        if labels is not None:
            groupings = read_groupings(like_table(labels, X, index, "group_effects"), index)
            groupings = groupings and groupings[usable]
    if len(x):
        _check_like_training(values, rows)
    found = replace(locations.of_new_rows(z, x.index, metric, rows.x.index), groups=_labels(groupings, rows))
    found = found.with_links(links, x.index)
    if (found.embedding or links) is not None and rows.x.index.name is not None and _is_default(index):
        warn(BY_ROW_NUMBER)
    else:
        warn_of_row_numbers(found.embedding or links, x)
    variances = known_variances(values.get("variances"), x.index)
    return NewRows(x, found, index, usable, values["offset"], values.get("weights"), variances)


def _labels(new: Groupings | None, rows: Rows) -> pd.DataFrame | None:
    """In the columns of training. Rows without labels are taken to be of new groups."""
    if new is None:
        return None
    if rows.groupings is None:
        raise ValueError("This fit has no group effects. Leave out group_effects.")
    trained = rows.groupings.labels.columns
    if len(trained) == new.labels.shape[1] == 1:
        return new.labels.set_axis(trained, axis=1)
    return pick_columns(new.labels, trained, "group_effects")


def _check_like_training(values: dict[str, pd.Series | None], rows: Rows) -> None:
    if rows.offset is not None and values["offset"] is None:
        raise ValueError(
            "This fit has an offset, so its predictions need one too. Pass offset= for the new rows; offset=0 gives "
            "a Poisson fit's rate for one unit of exposure."
        )
    if (weights := values.get("weights")) is not None:
        check_weights(weights)


def like_table(values: Any, table: Any, index: pd.Index, name: str) -> Any:
    """Input with the row labels of the user's ``table``, under the ``index`` that an id column has given that since."""
    if not (is_labelled(values) and isinstance(table, pd.DataFrame)) or table.index.equals(index):
        return values
    own, labels = table.index, values.index
    # Locations in another order are more likely to be labelled by node.
    may_reorder = name != "z" and own.is_unique and own.isin(labels).all()
    if labels.name == own.name and (labels.equals(own) or may_reorder):
        return aligned(values, own, name).set_axis(index)
    return values


def locations_like_table(z: Any, table: Any, index: pd.Index, metric: str | None) -> Any:
    """A table of distances is labelled on both axes, and keeps its labels."""
    return z if metric == "precomputed" else like_table(z, table, index, "z")


def usable_values(values: Any, index: pd.Index, usable: Annotated[np.ndarray, "n"], name: str) -> pd.Series | None:
    """An offset or weights that were given for all rows of a raw table. Those of the other rows may be missing."""
    values = aligned(values, index, name)
    if np.ndim(values) and len(values) == len(index):
        values = values.iloc[usable] if is_labelled(values) else np.asarray(values)[usable]
    return row_values(values.set_axis(index[usable]) if is_labelled(values) else values, index[usable], name)


def _is_default(index: pd.Index) -> bool:
    return could_be_row_numbers(index) and index.equals(pd.RangeIndex(len(index)))


def location_status(z: Any, index: pd.Index) -> tuple[Annotated[np.ndarray, "n"], Annotated[np.ndarray, "n"]]:
    """Whether each row gives its location in full, and whether that is a known node."""
    everywhere = np.ones(len(index), bool)
    if isinstance(z, Embedding):
        # Row numbers that are no nodes are not left out: they are refused, with the likely cause.
        are_row_numbers = could_be_row_numbers(index) and index.is_unique
        known = everywhere if are_row_numbers else find_nodes_of_rows(z.nodes, index) >= 0
        return ~index.to_flat_index().isna(), known
    points = _point_table(z, index)
    return everywhere if points is None else points.notna().all(axis=1).to_numpy(), everywhere


def nodes_of(z: Any) -> pd.Index | None:
    return z.nodes if isinstance(z, Embedding) else None


def usable_locations(z: Any, index: pd.Index, usable: Annotated[np.ndarray, "n"]) -> Any:
    points = None if isinstance(z, Embedding) or usable.all() else _point_table(z, index)
    if points is None:
        return z
    warn_of_bare_points(z, index)
    return points[usable]


def _point_table(z: Any, index: pd.Index) -> pd.DataFrame | None:
    """None where ``z`` is no table with a line for each row, which ``Locations`` will explain."""
    z = aligned(z, index, "z")
    if not (is_labelled(z) or isinstance(z, np.ndarray | list) or hasattr(z, "detach")) or len(z) != len(index):
        return None
    return pd.DataFrame(z.detach().cpu().double().numpy() if hasattr(z, "detach") else z).set_axis(index)
