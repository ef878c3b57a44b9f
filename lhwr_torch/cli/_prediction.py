"""Save what ``lhwr predict`` needs beside the fit, and predict from it."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..inference._result import Result
from ..model._fit import Fit
from ..model.saving._files import open_saved
from ..readers.tables._options import Reading
from ..representation._embedding import Embedding
from ..support._messages import collected_warnings
from ..support.archive._container import refusing_damage
from ._nodes import Training
from ._recipe import FILES, Recipe
from ._study import Study, read_study

# What an embedder raises when the entries that it left in ``info`` are not as it wrote them.
_BAD_ENTRY = (LookupError, TypeError, AttributeError)


def workflow(study: Study, interval_options: dict[str, Any]) -> dict[str, Any]:
    """The command line's part of the saved format, key by key."""
    recipe = study.recipe
    saved = {
        "formula_text": recipe.formula_text,
        "id": recipe.id,
        "kind": recipe.kind,
        # A model may be passed on, so it does not say where its author keeps their files.
        "spec": Path(recipe.spec).name if recipe.kind in FILES else recipe.spec,
        "curvature": recipe.curvature,
        "embedder_options": recipe.embedder_options,
        "weight": recipe.weight,
        "family": recipe.family,
        "row_values": recipe.row_values,
        "embeds": recipe.embeds,
        "directed": recipe.directed,
    }
    return {"recipe": saved, "data": study.data, "structure": study.structure, "intervals": interval_options}


def _restored_recipe(saved: dict[str, Any]) -> Recipe:
    return Recipe(
        formula_text=saved["formula_text"],
        id=saved["id"],
        kind=saved["kind"],
        spec=saved["spec"],
        curvature=saved["curvature"],
        embedder_options=saved["embedder_options"],
        weight=saved["weight"],
        family=saved["family"],
        row_values=saved["row_values"],
        embeds=saved.get("embeds", True),
        directed=saved.get("directed", True),
    )


def predict_table(
    model: Path, table: Path, new_graphs: dict[str, Path | None], reading: Reading, level: float | None
) -> tuple[pd.Series, pd.DataFrame, list[str]]:
    """The ids and predictions of all rows, which are empty where a row cannot be used, and the notes.

    ``new_graphs`` holds the files of new nodes, by the option that named them.
    """
    result, saved = open_saved(model)
    if not isinstance(result, Result) or saved is None:
        raise ValueError(
            f"{model} was not written by lhwr fit, so it holds no formula. Open it with lh.load in Python."
        )
    if result.members:
        raise ValueError(
            f"{model} pools {len(result.members)} fits, and predict takes one. Fit without --embeddings and "
            "--all-trees, or in Python predict with each of lh.load(model).fits."
        )
    with refusing_damage(model):
        recipe, embedding = _restored_recipe(saved["recipe"]), result.locations.embedding
        links = result.locations.links
        training = Training(saved["data"], saved["structure"], embedding, links, new_graphs.get(recipe.kind))
        embedder = recipe.embedder()
        terms = _terms(recipe, training.data)
        options = saved["intervals"] | ({} if level is None else {"level": level})
    for kind, path in new_graphs.items():
        if path is not None and recipe.kind != kind:
            raise ValueError(f"This model was fitted with --{recipe.kind}, so it cannot place nodes from --{kind}.")
    _check_same_terms(model, result, recipe, terms)
    study = read_study(table, recipe, reading, training)
    with collected_warnings() as warnings:
        z = study.source
        if links is not None:
            links = links if isinstance(z, Embedding) else z
            z, options = (links, options) if result.locations.is_layout else (z, options | {"links": links})
        if embedder is not None and embedding is not None and not isinstance(z, Embedding):
            with refusing_damage(model, _BAD_ENTRY):
                z = embedder.place(embedding, z)
        predictions = Fit(result).prediction_intervals(study.X, z, **options, **study.row_values)
    predictions = predictions.set_axis(study.ids.index)
    if result.rows.design.classes is not None:
        warnings.append(f"{result.rows.design.classes}.")
    return study.all_ids, predictions.reindex(study.all_ids.index), study.notes + warnings


def _terms(recipe: Recipe, data: pd.DataFrame) -> pd.DataFrame:
    with collected_warnings():
        return recipe.formula.terms(data, data)


def _check_same_terms(model: Path, result: Result, recipe: Recipe, terms: pd.DataFrame) -> None:
    """Release 0.1.0 computed a few formulas wrongly, and its coefficients do not fit the right values."""
    x = result.rows.x
    if not all(np.allclose(terms[name], x[name], rtol=1e-6) for name in terms.columns.intersection(x.columns)):
        raise ValueError(
            f"{model} was fitted by a release that computed {recipe.formula_text!r} differently from R. "
            "Run lhwr fit again."
        )
