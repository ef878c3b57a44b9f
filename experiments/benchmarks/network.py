"""The whole main job on a large simulated network."""

from typing import Any

import networkx as nx
import numpy as np
from torch import Tensor

import lhwr_torch as lh
from experiments.benchmarks.measuring import isolated, timed
from experiments.coverage import sample

# The number of nodes, the radius of the ball, r0 and T. The larger designs have a mean degree of 20.
LARGE, MIDDLE, QUICK = (50_000, 15.0, 12.15, 0.6), (10_000, 12.0, 9.4, 0.6), (150, 3.0, 2.0, 0.4)


def simulated(rng: np.random.Generator, n: int, radius: float, r0: float, T: float) -> tuple[Tensor, nx.Graph]:
    z = lh.simulate.uniform_ball(n, radius, seed=rng)
    return z, lh.simulate.latent_graph(z, r0, T, seed=rng)


def job(n: int, radius: float, r0: float, T: float) -> dict[str, Any]:
    from lhwr_embeddings import LorentzEmbedder

    rng = np.random.default_rng(0)
    z, graph = simulated(rng, n, radius, r0, T)
    beta = lh.simulate.smooth_field(z, radius).numpy()
    X, y = sample(rng, beta)
    embed, embedding = timed(lambda: LorentzEmbedder(seed=0).fit(graph))
    select, fit = timed(lambda: lh.fit(X, y, embedding))
    intervals, total = timed(fit.intervals)
    results = {"mean_degree": 2 * graph.number_of_edges() / n, "r0": embedding.info["r0"], "T": embedding.info["T"]}
    results |= {"k": fit.k, "embed_s": embed, "select_s": select, "intervals_s": intervals}
    results["total_s"], truth = embed + select + intervals, beta.ravel()
    for name, table in (("conditional", fit.intervals(method="conditional")), ("total", total)):
        covered = ((table["lower"] <= truth) & (truth <= table["upper"])).groupby("term").mean()
        results |= covered.add_prefix(f"{name}_coverage_").to_dict()
    ratio = (total["se"] ** 2).groupby("term").mean() / ((total["estimate"] - truth) ** 2).groupby("term").mean()
    return results | (ratio**0.5).add_prefix("se_over_rmse_").to_dict()


def main_job(quick: bool) -> dict[str, Any]:
    return isolated(job, *(QUICK if quick else LARGE))


def with_links(n: int, radius: float, r0: float, T: float, embeds: bool) -> dict[str, Any]:
    from lhwr_embeddings import LorentzEmbedder

    rng = np.random.default_rng(0)
    z, graph = simulated(rng, n, radius, r0, T)
    beta = lh.simulate.smooth_field(z, radius).numpy()
    X, y = sample(rng, beta)
    embed, places = timed(lambda: LorentzEmbedder(seed=0).fit(graph) if embeds else graph)
    fitting, fit = timed(lambda: lh.fit(X, y, places, estimator="field", links=graph if embeds else None))
    intervals, table = timed(fit.intervals)
    coverage = ((table["lower"] <= beta.ravel()) & (beta.ravel() <= table["upper"])).mean()
    times = {"embed_s": embed, "fit_s": fitting, "intervals_s": intervals}
    return {"mean_degree": 2 * graph.number_of_edges() / n, **times, "coverage": coverage}


def field_on_links(quick: bool) -> dict[str, Any]:
    runs = {"alone": False} if quick else {"alone": False, "beside_embedding": True}
    found = {name: isolated(with_links, *(QUICK if quick else MIDDLE), embeds) for name, embeds in runs.items()}
    return {f"{name}_{key}": value for name, results in found.items() for key, value in results.items()}
