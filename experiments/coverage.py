"""How often the intervals cover the true coefficients when only the graph and the table are given."""

import sys
from pathlib import Path

if not __package__:  # Run as a file, this module would pass for the package `coverage`, which numba imports.
    sys.path[0] = str(Path(__file__).parents[1])

from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.planted import scored_groups
from experiments.study import COLORS, Case, Records, Study, with_errors
from lhwr_embeddings import LorentzEmbedder

# The radius of the ball, r0, T, and the dimension.
DESIGNS = {"A": (2.5, 1.0, 0.3, 2), "B": (5.0, 4.0, 0.5, 2), "C": (9.0, 9.0, 0.8, 2), "3-d": (2.5, 1.8, 0.3, 3)}
NOISE = 0.3


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(1 if quick else 20):
        for design in ["A", "blocks"] if quick else [*DESIGNS, "blocks", "A, by CV"]:
            yield {"design": design, "n": 100 if quick else 500, "replication": replication}


def replicate(rng: np.random.Generator, design: str, n: int, replication: int) -> Records:
    embedder = LorentzEmbedder(dim=3 if design == "3-d" else 2, seed=int(rng.integers(2**32)))
    if design == "blocks":
        block = np.arange(n) * 5 // n
        graph = nx.stochastic_block_model(
            np.bincount(block).tolist(), (0.02 + 0.18 * np.eye(5)).tolist(), seed=embedder.seed
        )
        beta = rng.standard_normal((5, 2))[block]
        return score("block-wise", lh.fit(*sample(rng, beta), embedder.fit(graph)), beta)
    radius, r0, T, dim = DESIGNS[design.removesuffix(", by CV")]
    z = lh.simulate.uniform_ball(n, radius, dim, seed=rng)
    graph = lh.simulate.latent_graph(z, r0, T, seed=rng)
    embedding = embedder.fit(graph)
    if design == "A, by CV":
        return repeated_rows(rng, embedding, lh.simulate.smooth_field(z, radius).numpy(), "cv")
    found = log_likelihood(graph, embedding.z, embedding.info["r0"], embedding.info["T"])
    records = [{"gain": found - log_likelihood(graph, z, r0, T), "r0": embedding.info["r0"], "T": embedding.info["T"]}]
    smooth, bumps = (
        lh.simulate.smooth_field(z, radius).numpy(),
        lh.simulate.bump_field(z, k=n * 4 // 25, seed=rng).numpy(),
    )
    for name, beta in (("smooth", smooth), ("bumps", bumps)):
        X, y = sample(rng, beta)
        for label, estimator in ((name, "local"), (f"{name}, field", "field")):
            fit = lh.fit(X, y, embedding, estimator=estimator)
            records += score(label, fit, beta)
            if design == "A":
                records += group_scores(label, fit, z, beta)
    if design == "A":
        records += score("smooth, cross_fit", lh.cross_fit(*sample(rng, smooth), graph, embedder), smooth)
        records += other_errors(rng, embedding, smooth)
    return records


def group_scores(field: str, fit: lh.Fit, z: Any, beta: np.ndarray) -> Records:
    """For six sectors of the true disk."""
    sectors = np.floor(3 * np.arctan2(z[:, 2].numpy(), z[:, 1].numpy()) / np.pi)
    return [
        record | {"field": f"{field}, group {record['target']}", "term": term, "total": record["coverage"]}
        for term, truth in zip(fit.coef.columns, beta.T, strict=True)
        for record in scored_groups(fit, sectors, truth, term)
    ]


def other_errors(rng: np.random.Generator, embedding: lh.Embedding, smooth: np.ndarray) -> Records:
    n, records = len(smooth), []
    # With constant coefficients all rows share one estimate, so one response says little about coverage.
    for _ in range(max(1, n // 80)):
        records += score("constant", lh.fit(*sample(rng, np.ones((n, 2))), embedding), np.ones((n, 2)))

    X, signal = sample(rng, smooth, noise=0)
    spread = NOISE * np.sqrt(0.5 + 1.5 * X["x"] ** 2) * np.exp(0.3 * (smooth[:, 0] - 1))
    fit = lh.fit(X, signal + spread * rng.standard_normal(n), embedding)
    records += score("heteroskedastic, robust", fit, smooth, "robust")
    return records + repeated_rows(rng, embedding, smooth, "aicc")


def repeated_rows(rng: np.random.Generator, embedding: lh.Embedding, smooth: np.ndarray, criterion: str) -> Records:
    n = len(smooth)
    nodes = np.repeat(np.arange(n), 3)
    x = (rng.standard_normal(n)[nodes] + rng.standard_normal(3 * n)) / 2**0.5
    noise = NOISE * (rng.standard_normal(n)[nodes] + 0.5 * rng.standard_normal(3 * n))
    fit = lh.fit(
        pd.DataFrame({"x": x}, nodes), smooth[nodes, 0] + smooth[nodes, 1] * x + noise, embedding, criterion=criterion
    )
    return score("repeated rows, cluster", fit, smooth[nodes], "cluster")


def sample(rng: np.random.Generator, beta: np.ndarray, noise: float = NOISE) -> tuple[pd.DataFrame, np.ndarray]:
    x = rng.standard_normal(len(beta))
    return pd.DataFrame({"x": x}), beta[:, 0] + beta[:, 1] * x + noise * rng.standard_normal(len(beta))


def log_likelihood(graph: nx.Graph, z: Any, r0: float, T: float) -> float:
    odds = (r0 - lh.geometry.cdist(z).numpy()) / T
    return np.triu(nx.to_numpy_array(graph) * odds - np.logaddexp(0, odds), 1).sum()


def score(field: str, fit: Any, beta: np.ndarray, errors: str = "iid") -> Records:
    """A row without an interval counts as not covered."""
    truth, total, conditional = beta.ravel(), fit.intervals(errors=errors), fit.intervals(method="conditional")
    columns = {
        "conditional": (conditional["lower"] <= truth) & (truth <= conditional["upper"]),
        "total": (total["lower"] <= truth) & (truth <= total["upper"]),
        "variance": total["se"] ** 2,
        "squared_error": (total["estimate"] - truth) ** 2,
    }
    return pd.DataFrame(columns).groupby("term").mean().reset_index().assign(field=field).to_dict("records")


def coverage_table(records: pd.DataFrame) -> pd.DataFrame:
    keys = ["design", "field", "term"]
    runs = records.groupby([*keys, "replication"])[["conditional", "total", "variance", "squared_error"]].mean()
    runs = runs.astype(float).groupby(keys)
    table = with_errors(runs[["conditional", "total"]])
    table["rmse"] = runs["squared_error"].mean() ** 0.5
    table["se_over_rmse"] = runs["variance"].mean() ** 0.5 / table["rmse"]
    return table


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    table = coverage_table(records)
    first = records.dropna(subset="gain").assign(beats_truth=lambda r: r["gain"] >= 0)
    optimum = with_errors(first.groupby("design")[["beats_truth", "gain", "r0", "T"]])

    figure = Figure(figsize=(7.5, 1 + 0.24 * len(table)), layout="constrained")
    ax, labels = figure.subplots(), [", ".join(key) for key in table.index]
    ax.axvspan(0.92, 0.98, color="0.9")
    for name, color, marker in (("conditional", COLORS[1], "s"), ("total", COLORS[0], "o")):
        ax.errorbar(table[name], labels, xerr=2 * table[f"{name}_mcse"].fillna(0), fmt=marker, color=color, label=name)
    ax.set(xlabel="coverage of 95% intervals, with two Monte Carlo errors", ylim=(len(table) - 0.5, -0.5))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return {"coverage": table, "optimum": optimum}, figure


STUDY = Study("coverage", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
