"""The main job of the command line: embed, fit, cross-fit, and write the results."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__
from ..design._rows import Rows
from ..inference._groups import group_codes, group_sizes, reference_position
from ..inference.summary._overview import effects_table_text
from ..inference.summary._text import answer_text, coefficient_spread, details_text
from ..model._estimators import checked_input, pooled_result, with_estimator
from ..model._fit import Fit
from ..model._fitting import fit
from ..model.saving._files import MODEL_FILE, save_result
from ..model.validation._compare import compare
from ..model.validation._cross_fit import CrossFit, Plan
from ..model.validation._scores import scores_in_words
from ..report._findings import Findings
from ..report._page import render
from ..representation._embedding import Embedding
from ..support._messages import check_count, collected_warnings
from ..support._notes import asks_for_pooling
from ..support._progress import progress
from ._influence import Influence, check_influence
from ._prediction import workflow
from ._recipe import GRAPHS
from ._study import Study
from ._writing import write_csv, write_json

_LEAVE_ONE_OUT_UP_TO = 300


@dataclass(frozen=True)
class Analysis:
    study: Study
    fit: Fit
    interval_options: dict[str, Any]
    crossed: CrossFit | None
    findings: Findings
    influence: Influence | None
    adjusted: pd.DataFrame | None  # the effects

    @property
    def intervals(self) -> pd.DataFrame:
        return self.findings.intervals

    def summary(self) -> str:
        facts = {"Model": self.study.recipe.formula_text}
        if self.crossed is not None:
            scores = scores_in_words(self.crossed.scores, self.crossed.internal.outcome)
            facts["Cross-fit"] = f"{scores}, over {self.crossed.folds.nunique()} folds"
        found = self.findings
        parts = answer_text(found.overview, found.verdict, found.notes)
        if self.adjusted is not None:
            parts.append(f"Effects, adjusted for each predictor's own pattern\n{effects_table_text(self.adjusted)}")
        if found.groups is not None:
            parts.append(found.groups.text(found.terms, found.options["level"]))
        if self.influence is not None:
            parts.append(self.influence.text())
        return "\n\n".join([*parts, *details_text(self.fit.internal, found.comparison, found.notes, facts)])


def study_options(study: Study, options: dict[str, Any]) -> dict[str, Any]:
    """The options of the fit, with what the recipe implies."""
    recipe = study.recipe
    metric = options.get("metric") or ("euclidean" if recipe.kind == "coordinates" else "lorentz")
    curvature = (study.source.curvature or None) if isinstance(study.source, Embedding) else recipe.curvature
    curvature = curvature if recipe.embeds else None
    implied = {"metric": metric, "curvature": curvature, "intercept": recipe.formula.intercept, "family": recipe.family}
    return options | implied | study.row_values


def locations(study: Study, n_jobs: int | None) -> Any:
    embedder = study.recipe.embedder(n_jobs)
    return study.source if embedder is None else embedder.fit(study.source)


def row_groups(study: Study) -> Any:
    """Rows that share an id stay in one fold."""
    return None if study.recipe.id is None else study.ids.to_numpy()


def analyse(
    study: Study,
    options: dict[str, Any],
    interval_options: dict[str, Any],
    folds: Any = None,
    n_jobs: int | None = None,
    traced_term: str | None = None,
    reference: str | None = None,
    embeddings: int = 1,
    adjusts: bool = False,
) -> Analysis:
    _check_embeddings(embeddings, study, traced_term)
    options, seed = study_options(study, options), study.recipe.embedder_options["seed"]
    labels = None if study.labels is None else study.labels.set_axis(study.X.index)
    with collected_warnings() as warnings:
        embedder = study.recipe.embedder()
        of_rows = with_estimator(options, None if study.recipe.embeds else study.source)
        rows, _ = checked_input(study.X, study.y, of_rows)  # now, and not after a long training
        if reference is not None:
            _check_reference(reference, labels, rows)
        if traced_term is not None:
            check_influence(study, rows.x.columns, traced_term)
        plan = None if folds is None else Plan.of(study.X, study.y, embedder, folds, row_groups(study), seed, of_rows)
        seeded = [replace(study, recipe=study.recipe.with_later_seed(by)) for by in range(embeddings)]
        members = seeded + [replace(study, source=tree) for tree in study.more_trees]
        fits = [_fitted(each, options, n_jobs) for each in progress(members, "Fits", len(members))]
        result = fits[0] if len(fits) == 1 else Fit(pooled_result([each.internal for each in fits]))
        influence = None if traced_term is None else Influence.of(study, result, traced_term)
        crossed = None if plan is None else plan.run(study.source, options.get("links"), "nodes", n_jobs)
        adjusted = result.effects(adjusted=True, **interval_options) if adjusts else None
    if crossed is not None and embedder is None and study.recipe.embeds:
        warnings.append("The cross-fit holds the given locations fixed, and leaves out only the responses.")
    if embeddings > 1:
        warnings = [note for note in warnings if not asks_for_pooling(note)]
    findings = Findings.of(result, crossed, labels, [*study.notes, *warnings], seed, interval_options, reference)
    return Analysis(study, result, interval_options, crossed, findings, influence, adjusted)


def _fitted(study: Study, options: dict[str, Any], n_jobs: int | None) -> Fit:
    options = (options | {"links": study.source}) if "links" in options else options
    return fit(study.X, study.y, locations(study, n_jobs), n_jobs=n_jobs, **options)


def _check_embeddings(count: int, study: Study, traced_term: str | None) -> None:
    if check_count("--embeddings", count) > 1 and study.recipe.kind not in GRAPHS:
        raise ValueError(f"--embeddings embeds a graph from several seeds, but --{study.recipe.kind} gives no graph.")
    if not study.recipe.embeds and (count > 1 or traced_term is not None):
        raise ValueError(
            "--embeddings and --influence are about an embedding. Leave out either them or --no-embedding."
        )
    if count > 1 and traced_term is not None:
        raise ValueError("--influence traces the links of one embedding. Run it without --embeddings.")


def _check_reference(reference: str, labels: pd.Series | None, rows: Rows) -> None:
    """What can be known before the fit. Only the fit shows whether it leaves a group without a usable row."""
    if labels is None:
        raise ValueError("--reference names one of the groups of --by. Pass --by COLUMN too.")
    codes, groups = group_codes(labels, rows)
    reference_position(reference, groups, group_sizes(codes, groups))


def compare_geometries(
    study: Study, options: dict[str, Any], metrics: str, geography: Study | None, folds: Any, n_jobs: int | None
) -> tuple[pd.DataFrame, list[str]]:
    """``geography`` holds the same table's latitudes and longitudes, and limits all methods to its rows."""
    options, rows, others = study_options(study, options), np.ones(len(study.X), bool), {}
    del options["metric"]
    with collected_warnings() as warnings:
        if geography is not None:
            rows = study.ids.index.isin(geography.ids.index)
            points = geography.data.loc[study.ids.index[rows], geography.recipe.location_columns].reset_index(drop=True)
            others = {"gwr": (points, "great_circle")}
            if not rows.all():
                warnings.append(f"{(~rows).sum()} more row(s) were left out for lack of a latitude or longitude.")
        assert study.y is not None
        X, y, z, groups = study.X[rows], study.y[rows], locations(study, n_jobs), row_groups(study)
        options |= {option: values[rows] for option, values in study.row_values.items()}
        table = compare(
            X,
            y,
            z if isinstance(z, Embedding) else z.to_numpy()[rows],
            metrics=[name.strip() for name in metrics.split(",")],
            others=others,
            folds=folds or ("loo" if len(y) <= _LEAVE_ONE_OUT_UP_TO else 10),
            seed=study.recipe.embedder_options["seed"],
            groups=None if groups is None else groups[rows],
            n_jobs=n_jobs,
            **options,
        )
    return table, list(dict.fromkeys(study.notes + warnings))


def write_analysis(analysis: Analysis, folder: Path) -> list[str]:
    """Write the result files into a scratch folder, and return its names. Each needs a line in ``_outputs.FIT``."""
    ids, crossed, groups = analysis.study.ids, analysis.crossed, analysis.findings.groups
    write_csv(by_id(ids, analysis.intervals), folder / "coefficients.csv")
    if (effects := analysis.findings.overview.effects) is not None:
        write_csv(effects.reset_index(), folder / "effects.csv")
    if analysis.adjusted is not None:
        write_csv(analysis.adjusted.reset_index(), folder / "adjusted_effects.csv")
    if (shifts := analysis.findings.overview.shifts) is not None:
        write_csv(shifts, folder / "shifts.csv")
    write_json(_summary(analysis), folder / "summary.json")
    save_result(analysis.fit.internal, folder / MODEL_FILE, workflow(analysis.study, analysis.interval_options))
    page = render(analysis.findings, analysis.study.recipe.formula_text, ids.tolist())
    (folder / "report.html").write_text(page, "utf-8")
    if groups is not None:
        write_csv(groups.table(), folder / "groups.csv")
    if groups is not None and groups.differences is not None:
        write_csv(groups.differences.reset_index(), folder / "group_differences.csv")
    if analysis.influence is not None:
        write_csv(analysis.influence.links, folder / "influence.csv")
    if crossed is not None:
        columns = [crossed.folds, analysis.fit.internal.rows.y.rename("observed"), crossed.predictions]
        write_csv(by_id(ids, pd.concat([c.reset_index(drop=True) for c in columns], axis=1)), folder / "cross_fit.csv")
    return sorted(path.name for path in folder.iterdir())


def by_id(ids: pd.Series, table: pd.DataFrame) -> pd.DataFrame:
    """A table by row, or by row and term, with the rows' ids in front."""
    table = table.reset_index("term") if "term" in table.index.names else table
    name = f"{ids.name}_id" if ids.name in table.columns else ids.name
    front = pd.Series(ids.to_numpy().repeat(len(table) // len(ids)), name=name)
    return pd.concat([front, table.reset_index(drop=True)], axis=1)


def _summary(analysis: Analysis) -> dict[str, Any]:
    result, recipe = analysis.fit.internal, analysis.study.recipe
    found = analysis.findings
    warnings = [answer.reason for answer in found.verdict.answers if answer.is_warning]
    content = {
        "version": __version__,
        "formula": recipe.formula_text,
        "n": len(result.coef),
        "left_out": analysis.study.left_out,
        "k": analysis.fit.k,
        "radius": analysis.fit.radius,
        **asdict(result.stats),
        "locations": result.locations.info("description", "as given"),
        "settings": {
            "estimator": result.settings.estimator,
            "criterion": result.settings.criterion,
            **{name: getattr(result.settings, name) for name in ("kernel", "metric", "degree", "ridge", "curvature")},
            "family": result.settings.family.name,
            "vary": result.settings.vary,
            "jumps": result.settings.jumps,
            **recipe.row_values,
            **analysis.interval_options,
            "seed": recipe.embedder_options["seed"],
        },
        "coefficients": coefficient_spread(result).to_dict("index"),
        "left_out_rmse": found.comparison.rmse.to_dict(),
        "variation": found.variation.to_dict("index"),
        "notes": [*warnings, *found.notes.all()],
    }
    if not result.estimator.outcome.is_gaussian:
        content["left_out_deviance"] = found.comparison.loss.to_dict()
    if result.rows.design.classes is not None:
        content["counts_as_1"] = result.rows.design.classes.one
    if result.locations.links is not None:
        content["links"] = result.locations.links.in_words()
    if result.members:
        content["trees" if analysis.study.more_trees else "embeddings"] = len(result.members)
    if analysis.crossed is not None:
        content["cross_fit"] = {**asdict(analysis.crossed.scores), "folds": analysis.crossed.folds.nunique()}
    return content
