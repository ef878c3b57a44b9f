"""Held-out errors on real networks and trees, beside boosting, PGLS, network cohesion and OLS on the same folds."""

from collections.abc import Iterator
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments import rivals
from experiments.real_sets import MODELS, TREES, RealSet, load
from experiments.study import COLORS, Case, Records, Study
from lhwr_embeddings import LorentzEmbedder

FOLDS = 5
RIVALS = ["OLS", "OLS with degree", "PGLS", "cohesion", "boosting"]


def cases(quick: bool) -> Iterator[Case]:
    for data in ["world_trade"] if quick else MODELS:
        parts = ["jumps", "embedded", "local"] if data in TREES else ["responses", "local", "nodes"]
        for part in ["rivals", "links", *parts][: 4 if quick else None]:
            yield {"data": data, "part": part}


def replicate(rng: np.random.Generator, data: str, part: str) -> Records:
    real = load(data)
    folds, links = np.random.default_rng(0).permutation(len(real.y)) % FOLDS, lh.Network(real.source)
    if part == "rivals":
        found = [{"method": name, "rmse": rmse} for name, rmse in rival_errors(real, folds, data in TREES).items()]
    elif part == "nodes":
        embedder = LorentzEmbedder(dim="auto", uncertainty=None, seed=0)
        crossed = lh.cross_fit(real.X, real.y, real.source, embedder, folds=folds, estimator="field", links=links)
        found = [{"method": "field, nodes held out", "rmse": crossed.scores.rmse}]
    else:
        method, options = {
            "links": ("links alone", {}),
            "jumps": ("with jumps", {"jumps": True}),
            "responses": ("field", {"estimator": "field", "links": links}),
            "embedded": ("embedding alone", {"estimator": "field"}),
            "local": ("local", {}),
        }[part]
        z = links if part in ("links", "jumps") else LorentzEmbedder(dim="auto", seed=0).fit(real.source)
        found = [{"method": method, **predicted(real, folds, z, **options)}]
    return [{"n": len(real.y), **record} for record in found]


def predicted(real: RealSet, folds: np.ndarray, z: Any, **options: Any) -> dict[str, float]:
    y, parts = real.y.to_numpy(), []
    for held_out in folds == np.arange(FOLDS)[:, None]:
        fit = lh.fit(real.X[~held_out], y[~held_out], z, **options)
        parts.append(fit.prediction_intervals(real.X[held_out], z).assign(observed=y[held_out]))
    table = pd.concat(parts)
    rmse = ((table["prediction"] - table["observed"]) ** 2).mean() ** 0.5
    return {"rmse": rmse, "coverage": table["observed"].between(table["lower"], table["upper"]).mean()}


def rival_errors(real: RealSet, folds: np.ndarray, is_tree: bool) -> dict[str, float]:
    nodes, y = real.X.index.tolist(), real.y.to_numpy()
    x = np.column_stack([np.ones(len(y)), real.X])
    methods = {"OLS": partial(rivals.ols, x)}
    if is_tree:
        methods["PGLS"] = partial(rivals.pgls, x, kernel=rivals.brownian_kernel(real.graph, nodes))
    else:
        log_degree = np.log1p([real.graph.degree[node] for node in nodes])
        methods["OLS with degree"] = partial(rivals.ols, np.column_stack([x, log_degree]))
        methods["boosting"] = partial(rivals.boosting, x[:, 1:], edges=real.source, nodes=nodes)
    methods["cohesion"] = partial(rivals.cohesion, x, kernel=rivals.cohesion_kernel(real.graph, nodes))
    errors = {}
    for name, predict in methods.items():
        squares = sum(((predict(y, folds == fold) - y[folds == fold]) ** 2).sum() for fold in range(FOLDS))
        errors[name] = (squares / len(y)) ** 0.5
    return errors


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    table = records.pivot_table("rmse", ["data", "n"], "method", sort=False)
    ratios = table.drop(columns=RIVALS, errors="ignore").div(table.filter(RIVALS).min(axis=1), axis=0).droplevel("n")
    ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
    coverage = records.pivot_table("coverage", "data", "method", sort=False)
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    ax = figure.subplots()
    ax.axvline(1, color="0.6")
    for method, color, marker in zip(ratios, cycle(COLORS), "os^Dvx", strict=False):
        ax.plot(ratios[method], ratios.index, marker, color=color, label=method)
    ax.set(xlabel="held-out RMSE over the best rival's", ylim=(len(ratios) - 0.5, -0.5))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return {"rmse": table, "over_best_rival": ratios, "prediction_coverage": coverage}, figure


STUDY = Study("real_data", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
