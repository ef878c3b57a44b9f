"""``compare``: several geometries and OLS on the same folds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...design._data import Data
from ...design._graph_input import is_network, links_of, places_and_links
from ...design._locations import Locations
from ...design._tree import Tree
from ...inference._estimator import LINKS_ALONE, TREE_ALONE
from ...representation._embedding import Embedding
from ...support._messages import collected_warnings, some, warn_once_each
from .._estimators import with_estimator
from ._cross_fit import Plan
from ._folds import row_units
from ._scores import Scores, loss_differences

_METRICS = ("lorentz", "tangent", "poincare_euclidean")


def compare(
    X: Any,
    y: Any,
    z: Any,
    *,
    metrics: Sequence[str] = _METRICS,
    others: Mapping[str, tuple[Any, str]] | None = None,
    folds: Any = "loo",
    seed: int | None = 0,
    groups: Any = None,
    n_jobs: int | None = None,
    **fit_options: Any,
) -> pd.DataFrame:
    """Out-of-fold errors of OLS, of each of ``metrics`` on ``z``, and of ``others``, ``{name: (locations, metric)}``.

    A graph in place of locations gives the field on its links alone, and ``links`` join every other method.
    The locations are held fixed; each fold selects its own bandwidth and its own tangent reference.
    ``delta_rmse`` and ``delta_mae`` are a method's loss minus the first method's. Their 95% intervals resample
    the nodes' paired errors without fitting again, so they are descriptive. A binary or count response adds
    ``deviance`` and ``delta_deviance``, and its row ``ols`` is the global fit of its family.
    """
    if isinstance(z, Embedding) and not z.curvature and tuple(metrics) == _METRICS:
        metrics = "euclidean"
    methods = {metric: (z, metric) for metric in ([metrics] if isinstance(metrics, str) else metrics)}
    if is_network(z):
        if tuple(metrics) != _METRICS:
            raise ValueError("z is a graph, which has no locations for metrics. Leave them out, or embed the graph.")
        graph = links_of(z)
        methods = {TREE_ALONE if isinstance(graph, Tree) else LINKS_ALONE: (graph, "euclidean")}
    if clash := [name for name in others or {} if name in methods or name == "ols"]:
        raise ValueError(f"The name(s) {some(clash)} in others are taken. Choose other names.")
    methods |= dict(others or {})
    if not methods or "metric" in fit_options:
        raise ValueError("Name the geometries to compare in metrics, or in others.")
    rng = np.random.default_rng(seed)
    reference, fold_seed, plans = fit_options.pop("reference", None), int(rng.integers(2**32)), {}
    links = places_and_links(None if is_network(z) else z, fit_options.get("links"))[1]
    with collected_warnings() as warnings:
        for name, (locations, metric) in methods.items():
            options = fit_options | {"metric": metric, "reference": reference if metric == "tangent" else None}
            options["links"] = None if is_network(locations) else links
            plan = Plan.of(X, y, None, folds, groups, fold_seed, with_estimator(options, locations))
            where = Locations.of(locations, plan.rows.x.index, metric, options["links"])
            Data.of(plan.rows, where, plan.settings)  # refuses unfit locations before any fold has run
            plans[name] = plan, where
        results = {name: plan.run_on(where, n_jobs) for name, (plan, where) in plans.items()}
    warn_once_each(warnings)

    outcome, _, ols = next(iter(results.values())).internal
    linears = {name: result.internal.linear for name, result in results.items()} | {"ols": ols}
    table = pd.DataFrame([Scores.of(outcome, linear, ols) for linear in linears.values()])
    table = table[["rmse", "mae", "r2"] if outcome.is_gaussian else ["rmse", "mae", "r2", "deviance"]]
    table.index = pd.Index(list(linears), name="method")
    sizes = pd.Series({name: result.bandwidths.mean() for name, result in results.items()})
    table.insert(0, "mean_k" if plan.settings.adaptive else "mean_radius", sizes)
    units = row_units(plan.rows.x.index, groups)
    return table.assign(**loss_differences(outcome, list(linears.values()), units, rng))
