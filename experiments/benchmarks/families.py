"""Local logistic and Poisson fits against mgwr's."""

from typing import Any

import numpy as np
from scipy.special import expit

import lhwr_torch as lh
from experiments.benchmarks.measuring import isolated, timed
from experiments.benchmarks.regression import plane, with_errors

K = 200


def responses(n: int, family: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    X, y, points = plane(n)
    rng, linear = np.random.default_rng(1), (y - 2) / 2
    return X, rng.binomial(1, expit(linear)) if family == "binomial" else rng.poisson(np.exp(linear)), points


def ours(n: int, family: str, others: bool) -> dict[str, Any]:
    options = {"family": family, "metric": "euclidean"}
    with_errors(*responses(min(n, 2500), family), k=K, **options)
    data = responses(n, family)
    seconds, (fit, se) = timed(lambda: with_errors(*data, k=K, **options), 3)
    results = {"fit_s": seconds, "coef": fit.coef.to_numpy(), "se": se}
    if others:
        results["search_s"] = timed(lambda: with_errors(*data, **options))[0]
        results["field_s"] = timed(lambda: lh.fit(*data, estimator="field", **options).intervals())[0]
    return results


def mgwr(n: int, family: str) -> dict[str, Any]:
    from mgwr.gwr import GWR
    from spglm.family import Binomial, Poisson

    def fit(X: Any, y: Any, points: Any, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        law = Binomial() if family == "binomial" else Poisson()
        result = GWR(points, y[:, None], X, K + 1, family=law, n_jobs=2).fit(**options)
        return result.params, result.bse.ravel()

    fit(*responses(K + 20, family))
    data = responses(n, family)
    # By default it stops once any one coefficient has settled. So its answer is taken from a second, stricter run.
    coef, se = fit(*data, tol=1e-12)
    return {"fit_s": timed(lambda: fit(*data))[0], "coef": coef, "se": se}


def against_mgwr(quick: bool) -> dict[str, Any]:
    n, results = 300 if quick else 10_000, {}
    for family in ["binomial"] if quick else ["binomial", "poisson"]:
        us, them = isolated(ours, n, family, not quick), isolated(mgwr, n, family)
        gaps = {f"{name}_difference": np.abs(us.pop(name) - them.pop(name)).max() for name in ("coef", "se")}
        if max(gaps.values()) > 1e-5:
            raise RuntimeError(f"The {family} answers differ: {gaps}.")
        found = us | gaps | {"mgwr_fit_s": them["fit_s"], "fit_speedup": them["fit_s"] / us["fit_s"]}
        results |= {f"{family}_{name}": value for name, value in found.items()}
    return results
