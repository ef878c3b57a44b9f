"""The sampled search for k on large tables, against one fit and against the exact search."""

import re
from typing import Any
from unittest.mock import patch

import numpy as np

import lhwr_torch as lh
from experiments.benchmarks.measuring import isolated, timed


def slow_sine(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """With unit noise, so that the best k is large."""
    rng = np.random.default_rng(0)
    points, x = rng.random((n, 2)), rng.standard_normal(n)
    beta = np.column_stack([1 + points[:, 0], np.sin(2 * np.pi * points[:, 1])])
    return x, beta[:, 0] + beta[:, 1] * x + rng.standard_normal(n), points, beta


def searched(n: int, sampled_past: int, k: int | None = None) -> dict[str, Any]:
    *data, beta = slow_sine(n)
    with patch("lhwr_torch.local.bandwidth._search._SAMPLED_PAST", sampled_past):
        lh.fit(*slow_sine(min(n, 2500))[:3], metric="euclidean")
        seconds, fit = timed(lambda: lh.fit(*data, metric="euclidean", k=k))
    advice = re.search(r"Pass k=(\d+)", " ".join(fit.internal.estimator.selection.notes))
    results = {"s": seconds, "k": fit.k, "rmse": ((fit.coef - beta) ** 2).mean(axis=None) ** 0.5}
    return results if advice is None else results | {"advised_k": int(advice[1])}


def against_exact(quick: bool) -> dict[str, Any]:
    n = 600 if quick else 100_000
    runs = {"sampled": isolated(searched, n, n - 1), "exact": isolated(searched, n, n)}
    runs["one_fit"] = isolated(searched, n, n, runs["sampled"]["k"])
    results = {f"{name}_{key}": value for name, run in runs.items() for key, value in run.items()}
    return results | {"over_one_fit": runs["sampled"]["s"] / runs["one_fit"]["s"]}


def million(quick: bool) -> dict[str, Any]:
    n = 600 if quick else 1_000_000
    return isolated(searched, n, n - 1)
