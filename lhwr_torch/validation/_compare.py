"""``compare``: several geometries and OLS on the same folds."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd

from ..inputs._locations import Locations
from ..support._messages import collected_warnings, some, warn_once_each
from ._cross_fit import Plan, Scores
from ._folds import row_units

_RESAMPLES = 2000


def compare(
    X: Any,
    y: Any,
    z: Any,
    *,
    metrics: Sequence[str] = ("lorentz", "tangent", "poincare_euclidean"),
    others: Mapping[str, tuple[Any, str]] | None = None,
    folds: Any = "loo",
    seed: int | None = 0,
    groups: Any = None,
    n_jobs: int | None = None,
    **fit_options: Any,
) -> pd.DataFrame:
    """Out-of-fold errors of OLS, of each of ``metrics`` on ``z``, and of ``others``, ``{name: (locations, metric)}``.

    The locations are held fixed; each fold selects its own bandwidth and its own tangent reference.
    ``delta_rmse`` and ``delta_mae`` are a method's loss minus the first method's. Their 95% intervals resample
    the nodes' paired errors without fitting again, so they are descriptive.
    """
    methods = {metric: (z, metric) for metric in ([metrics] if isinstance(metrics, str) else metrics)}
    if clash := [name for name in others or {} if name in methods or name == "ols"]:
        raise ValueError(f"The name(s) {some(clash)} in others are taken. Choose other names.")
    methods |= dict(others or {})
    if not methods or "metric" in fit_options:
        raise ValueError("Name the geometries to compare in metrics, or in others.")
    rng = np.random.default_rng(seed)
    reference, fold_seed, plans = fit_options.pop("reference", None), int(rng.integers(2**32)), {}
    with collected_warnings() as warnings:
        for name, (locations, metric) in methods.items():
            options = fit_options | {"metric": metric, "reference": reference if metric == "tangent" else None}
            plan = Plan.of(X, y, None, folds, groups, fold_seed, options)
            where = Locations.of(locations, plan.rows.x.index, metric)
            plan.settings.regression(plan.rows, where)  # refuses unfit locations before any fold has run
            plans[name] = plan, where
        results = {name: plan.run_on(where, n_jobs) for name, (plan, where) in plans.items()}
    warn_once_each(warnings)

    observed, first = plan.rows.y.to_numpy(), next(iter(results.values()))
    predictions = {name: result.predictions.to_numpy() for name, result in results.items()}
    predictions["ols"] = first.internal.ols
    scores = [Scores.of(observed, values, first.internal.ols) for values in predictions.values()]
    table = pd.DataFrame(scores, pd.Index(list(predictions), name="method"))[["rmse", "mae", "r2"]]
    sizes = pd.Series({name: result.bandwidths.mean() for name, result in results.items()})
    table.insert(0, "mean_k" if plan.settings.adaptive else "mean_radius", sizes)
    errors = np.stack(list(predictions.values()), 1) - observed[:, None]
    return table.assign(**loss_differences(errors, row_units(plan.rows.x.index, groups), rng))


def loss_differences(
    errors: Annotated[np.ndarray, "n methods"], units: Annotated[np.ndarray, "n"], rng: np.random.Generator
) -> dict[str, Annotated[np.ndarray, "methods"]]:
    """Each method's RMSE and MAE minus the first's, with percentile intervals from resampling the units."""
    count, m = int(units.max()) + 1, errors.shape[1]
    totals = np.zeros((count, 2 * m + 1))
    np.add.at(totals, units, np.column_stack([errors**2, np.abs(errors), np.ones(len(errors))]))
    resampled = (np.bincount(rng.integers(count, size=count), minlength=count) @ totals for _ in range(_RESAMPLES))
    sums = np.stack([totals.sum(0), *resampled])
    means, columns = sums[:, :-1] / sums[:, -1:], dict[str, np.ndarray]()
    for name, loss in (("delta_rmse", np.sqrt(means[:, :m])), ("delta_mae", means[:, m:])):
        delta = loss - loss[:, :1]
        lower, upper = np.quantile(delta[1:], [0.025, 0.975], axis=0)
        columns |= {name: delta[0], f"{name}_lower": lower, f"{name}_upper": upper}
    return columns
