"""Local regression: against mgwr, up to a million rows, and backwards."""

import os
import tempfile
from functools import partial
from typing import Any

import numpy as np
import torch

import lhwr_torch as lh
from experiments.benchmarks.measuring import isolated, timed

K, RADIUS = 100, 6.0


def plane(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three predictors and an intercept, whose coefficients vary on several scales over the unit square."""
    rng = np.random.default_rng(0)
    points, X = rng.random((n, 2)), rng.standard_normal((n, 3))
    u, v = points.T
    y = 1 + u + v + np.sin(2 * np.pi * u) * X[:, 0] + np.cos(3 * np.pi * v) * u * X[:, 1] + X[:, 2]
    return X, y + 0.5 * rng.standard_normal(n), points


def ball(n: int) -> tuple[np.ndarray, np.ndarray, torch.Tensor]:
    X, y, _ = plane(n)
    return X, y, lh.simulate.uniform_ball(n, RADIUS, seed=0)


def with_errors(X: Any, y: Any, z: Any, **options: Any) -> tuple[lh.Fit, np.ndarray]:
    fit = lh.fit(X, y, z, **options)
    return fit, fit.intervals(method="conditional")["se"].to_numpy()


def ours(n: int) -> dict[str, Any]:
    with_errors(*plane(min(n, 2500)), metric="euclidean")
    data = plane(n)
    seconds, (fit, se) = timed(lambda: with_errors(*data, k=K, metric="euclidean"), 7)
    search, (best, _) = timed(lambda: with_errors(*data, metric="euclidean"), 3)
    return {
        "fit_s": seconds,
        "search_s": search,
        "k": best.k,
        "aicc": best.stats.aicc,
        "coef": fit.coef.to_numpy(),
        "se": se,
    }


def mgwr(n: int, repeats: int) -> dict[str, Any]:
    """mgwr counts the row itself, so its ``bw`` is ``k + 1``."""
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    def fit(X: Any, y: Any, points: Any, bw: int | None = None) -> tuple[Any, np.ndarray]:
        bw = bw or Sel_BW(points, y[:, None], X, n_jobs=2).search()
        result = GWR(points, y[:, None], X, bw, n_jobs=2).fit()
        return result, result.bse.ravel()

    fit(*plane(200), K + 1)
    data = plane(n)
    seconds, (fixed, se) = timed(lambda: fit(*data, K + 1), 3)
    search, (best, _) = timed(lambda: fit(*data), repeats)
    # By default mgwr divides the residual sum of squares by n - tr S, and the paper by n - 2 tr S + tr S'S.
    results = {"coef": fixed.params, "unit_se": se / fixed.sigma2**0.5}
    return results | {"fit_s": seconds, "search_s": search, "k": int(best.model.bw) - 1, "aicc": float(best.aicc)}


def against_mgwr(quick: bool) -> dict[str, Any]:
    n = 300 if quick else 10_000
    us, them = isolated(ours, n), isolated(mgwr, n, 1 if quick else 3)
    unit_se = us.pop("se") / lh.fit(*plane(n), k=K, metric="euclidean").stats.sigma2 ** 0.5
    gap = max(np.abs(us.pop("coef") - them.pop("coef")).max(), np.abs(unit_se - them.pop("unit_se")).max())
    if gap > 1e-5 or us["aicc"] > them["aicc"] + 1e-2:
        raise RuntimeError(
            f"The answers differ: by {gap:.2g} at k = {K}, and AICc {us['aicc']} against {them['aicc']}."
        )
    ratios = {f"{task}_speedup": them[f"{task}_s"] / us[f"{task}_s"] for task in ("fit", "search")}
    return us | {f"mgwr_{name}": value for name, value in them.items()} | ratios | {"largest_difference": gap}


def lorentz_fit(n: int, repeats: int) -> dict[str, Any]:
    with_errors(*ball(2500), k=K)
    data = ball(n)
    return {"fit_s": timed(lambda: with_errors(*data, k=K), repeats)[0]}


def scaling(quick: bool) -> dict[str, Any]:
    n = 300 if quick else 100_000
    small, large = isolated(lorentz_fit, n, 3), isolated(lorentz_fit, 10 * n, 1)
    results = {
        f"{size}_rows_{name}": value for size, run in ((n, small), (10 * n, large)) for name, value in run.items()
    }
    return results | {"ratio": large["fit_s"] / small["fit_s"]}


def both_passes(n: int) -> dict[str, Any]:
    def run(X: Any, y: Any, z: Any, backward: bool) -> None:
        x = torch.from_numpy(np.column_stack([np.ones(len(X)), X]))
        inputs = [value.clone().requires_grad_(backward) for value in (x, torch.from_numpy(y), z)]
        loss = lh.LHWR(k=K)(*inputs).square().sum()
        if backward:
            loss.backward()

    run(*ball(min(n, 25_000)), True)
    data = ball(n)
    # The two take turns, so that a busy spell of the machine slows both.
    rounds = [[timed(partial(run, *data, flag))[0] for flag in (False, True)] for _ in range(5)]
    forward, both = np.median(rounds, axis=0)
    return {"forward_s": forward, "forward_and_backward_s": both, "ratio": both / forward}


def backward(quick: bool) -> dict[str, Any]:
    return isolated(both_passes, 500 if quick else 100_000)


def first_calls(cache: str, quick: bool) -> dict[str, Any]:
    os.environ["NUMBA_CACHE_DIR"] = cache
    import networkx as nx

    from lhwr_embeddings import LorentzEmbedder

    jobs = {"search_s": lambda: lh.fit(*ball(100))}
    if not quick:
        jobs["tree_s"] = lambda: lh.fit(*ball(2500), k=K)
        jobs["likelihood_s"] = lambda: LorentzEmbedder(seed=0).fit(nx.karate_club_graph())
        jobs["ranking_s"] = lambda: LorentzEmbedder(seed=0).fit(nx.balanced_tree(2, 3))
        jobs["sampler_s"] = lambda: lh.simulate.latent_graph(ball(4000)[2], 1.0, 0.3, seed=0)
    return {name: timed(job)[0] for name, job in jobs.items()}


def compiling(quick: bool) -> dict[str, Any]:
    """Small jobs with an empty cache of compiled code, and again in a new process with that cache."""
    with tempfile.TemporaryDirectory() as cache:
        runs = {state: isolated(first_calls, cache, quick) for state in ("cold", "cached")}
    return {f"{state}_{name}": value for state, run in runs.items() for name, value in run.items() if name != "peak_gb"}
