"""The field estimator: beside multiscale GWR and GPBoost, its route for large tables beside the exact, at scale."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any
from unittest.mock import patch

import numpy as np

import lhwr_torch as lh
from experiments.benchmarks.measuring import isolated, timed
from lhwr_torch.field.solvers._layout import Approximation


def three_scales(side: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A grid with a constant intercept, a slope that rises across it, and one with a bump of a few cells."""
    rng = np.random.default_rng(seed)
    points = np.stack(np.meshgrid(np.arange(side), np.arange(side)), -1).reshape(-1, 2) / (side - 1)
    u, v = points.T
    beta = np.column_stack(
        [np.full(len(u), 3), 1 + 2 * (u + v), 2 + 1.5 * np.sin(3 * np.pi * u) * np.sin(3 * np.pi * v)]
    )
    X = rng.standard_normal((len(u), 2))
    return X, beta[:, 0] + (X * beta[:, 1:]).sum(1) + 0.5 * rng.standard_normal(len(u)), points, beta


def against_multiscale(quick: bool) -> dict[str, Any]:
    from mgwr.gwr import MGWR
    from mgwr.sel_bw import Sel_BW

    def theirs(X: Any, y: Any, points: Any) -> np.ndarray:
        selector = Sel_BW(points, y[:, None], X, multi=True, n_jobs=1)
        selector.search(max_iter_multi=1 if quick else 200)
        return MGWR(points, y[:, None], X, selector, n_jobs=1).fit().params

    def ours(X: Any, y: Any, points: Any) -> np.ndarray:
        fit = lh.fit(X, y, points, metric="euclidean", estimator="field")
        return fit.intervals()["estimate"].to_numpy().reshape(len(y), -1)

    ours(*three_scales(8, 0)[:3])
    results: dict[str, list[float]] = {}
    for seed in range(1 if quick else 3):
        *data, beta = three_scales(8 if quick else 25, seed)
        for name, method in (("field", ours), ("mgwr", theirs)):
            seconds, coef = timed(lambda method=method, data=data: method(*data))
            errors = ((coef - beta) ** 2).mean(0)
            found = dict(zip(("constant", "slow", "fast", "all"), np.sqrt([*errors, errors.mean()]), strict=True))
            for key, value in {**found, "s": seconds}.items():
                results.setdefault(f"{name}_{key}", []).append(value)
    return {key: float(np.mean(values)) for key, values in results.items()}


def two_scales(n: int) -> tuple[np.ndarray, np.ndarray, Any, np.ndarray]:
    """In a disk: an intercept with bumps of some hundred rows, and a smooth slope."""
    rng = np.random.default_rng(0)
    z = lh.simulate.uniform_ball(n, 5.0, seed=rng)
    beta = lh.simulate.smooth_field(z, 5.0).numpy()
    beta[:, 0] += lh.simulate.bump_field(z, k=min(200, n // 5), bumps=20, seed=rng).numpy()[:, 0]
    x = rng.standard_normal(n)
    return x, beta[:, 0] + beta[:, 1] * x + 0.5 * rng.standard_normal(n), z, beta


def against_exact(quick: bool) -> dict[str, Any]:
    n = 300 if quick else 4000
    x, y, z, _ = two_scales(n + n // 2)
    runs = []
    for exact_up_to in (n - 1, n):
        with patch("lhwr_torch.field.solvers._layout.APPROXIMATION", Approximation(exact_up_to)):
            fit = lh.fit(x[:n], y[:n], z[:n], estimator="field")
            runs.append((((fit.predict(x[n:], z[n:]) - y[n:]) ** 2).mean() ** 0.5, fit.intervals()["se"]))
    (rmse, se), (exact_rmse, exact_se) = runs
    return {"rmse": rmse, "exact_rmse": exact_rmse, "rms_change_of_se": ((se / exact_se - 1) ** 2).mean() ** 0.5}


def with_intervals(n: int) -> dict[str, Any]:
    x, y, z, beta = two_scales(n)
    seconds, table = timed(lambda: lh.fit(x, y, z, estimator="field").intervals())
    covered = (table["lower"] <= beta.ravel()) & (beta.ravel() <= table["upper"])
    return {"s": seconds, "coverage": covered.mean()}


def scaling(quick: bool) -> dict[str, Any]:
    sizes = (50, 200) if quick else (10_000, 100_000)
    runs = {n: isolated(with_intervals, n) for n in sizes}
    results = {f"{n}_rows_{name}": value for n, run in runs.items() for name, value in run.items()}
    return results | {"ratio": runs[sizes[1]]["s"] / runs[sizes[0]]["s"]}


def in_unit_square(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A constant intercept, and the slope, which is smooth."""
    rng = np.random.default_rng(0)
    points, x = rng.random((n, 2)), rng.standard_normal(n)
    slope = 1 + np.sin(2 * np.pi * points[:, 0]) * np.cos(np.pi * points[:, 1])
    return x, 0.5 + slope * x + 0.5 * rng.standard_normal(n), points, slope


def our_slopes(x: np.ndarray, y: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    table = lh.fit(x, y, points, metric="euclidean", estimator="field").intervals().xs("x0", level="term")
    return table["estimate"].to_numpy(), table["se"].to_numpy()


def gpboost_slopes(x: np.ndarray, y: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matern 1.5, with Vecchia's approximation on 20 neighbours. A slope is the difference of two predictions.

    Its variance is half that of the predictions at ``x = 1`` and ``-1``, less that at zero.
    """
    from gpboost import GPModel

    options = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia", "num_neighbors": 20}
    model, ones = GPModel(gp_coords=points, gp_rand_coef_data=x[:, None], **options), np.ones((len(x), 1))
    model.fit(y, np.column_stack([ones, x]))
    low, middle, high = (
        model.predict(
            gp_coords_pred=points,
            gp_rand_coef_data_pred=at * ones,
            X_pred=ones * [1, at],
            predict_var=True,
            predict_response=False,
        )
        for at in (-1, 0, 1)
    )
    return (high["mu"] - low["mu"]) / 2, ((high["var"] + low["var"]) / 2 - middle["var"]).clip(0) ** 0.5


def scored_slopes(method: Callable[..., tuple[np.ndarray, np.ndarray]], n: int) -> dict[str, Any]:
    method(*in_unit_square(100)[:3])
    *data, slope = in_unit_square(n)
    seconds, (estimate, se) = timed(lambda: method(*data))
    errors = estimate - slope
    return {"s": seconds, "rmse": (errors**2).mean() ** 0.5, "coverage": (np.abs(errors) < 1.96 * se).mean()}


def against_gpboost(quick: bool) -> dict[str, Any]:
    """Its side runs only if the package gpboost is installed."""
    methods = {"field": our_slopes} | ({"gpboost": gpboost_slopes} if find_spec("gpboost") else {})
    sizes = [150] if quick else [2000, 10_000, 100_000]
    runs = {f"{n}_rows_{name}": isolated(scored_slopes, method, n) for n in sizes for name, method in methods.items()}
    return {f"{name}_{key}": value for name, run in runs.items() for key, value in run.items()}
