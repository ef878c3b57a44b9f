"""What a step of training costs as the graph or the batch grows, and the links' influence beside the embedding."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch

import lhwr_torch as lh
from experiments.benchmarks.measuring import timed
from experiments.benchmarks.network import LARGE
from experiments.coverage import sample
from experiments.real_sets import load
from lhwr_embeddings import LinkModel, LorentzEmbedder, link_influence


def link_steps(quick: bool) -> dict[str, Any]:
    """From the true positions, on graphs of about one mean degree."""
    from geoopt.optim import RiemannianAdam

    def step(model: LinkModel, optimizer: RiemannianAdam) -> None:
        optimizer.zero_grad()
        model.loss().backward()
        optimizer.step()

    results, (most, radius, r0, T) = {}, LARGE
    for n in [200] if quick else [most // 4, most // 2, most]:
        shrinking = math.log(most / n)
        z = lh.simulate.uniform_ball(n, radius - shrinking, seed=0)
        graph = lh.simulate.latent_graph(z, r0, T, seed=0)
        model = LinkModel(graph, start=z)
        seconds, _ = timed(partial(step, model, RiemannianAdam(model.parameters(), lr=1e-4)), 5)
        results |= {f"links_{n}": graph.number_of_edges(), f"step_s_{n}": seconds}
    return results


def batches(quick: bool) -> dict[str, Any]:
    """Forwards and backwards through leave-one-out fits."""
    n, rng, layer = 200 if quick else 50_000, np.random.default_rng(0), lh.LHWR(k=100)
    z, x, y = (
        lh.simulate.uniform_ball(n, 6.0, seed=rng),
        *map(torch.tensor, (rng.normal(size=(n, 4)), rng.normal(size=n))),
    )

    def step(rows: np.ndarray) -> None:
        layer(x, y, z.requires_grad_(), rows=rows, leave_one_out=True).square().sum().backward()

    sizes = [10] if quick else [50, 500, 5000, n]
    return {f"step_s_{size}": timed(partial(step, rng.permutation(n)[:size]), 3)[0] for size in sizes}


def influence(quick: bool) -> dict[str, Any]:
    """On the airports, for the mean slope over all rows. Both times are of code that is already compiled."""
    small = lh.simulate.latent_graph(lh.simulate.uniform_ball(60, 2.0, seed=0), 2.0, 0.3, seed=0)
    X, y = sample(np.random.default_rng(0), np.ones((60, 2)))
    link_influence(lh.fit(X, y, LorentzEmbedder(seed=0).fit(small)), small, "x")
    X, y, source = (X, y, small) if quick else load("airports")[:3]
    results = {}
    for dim in [2] if quick else [2, "auto"]:
        results[f"embed_s_{dim}"], embedding = timed(partial(LorentzEmbedder(dim=dim, seed=0).fit, source))
        for estimator in ("local", "field"):
            fit = lh.fit(X, y, embedding, estimator=estimator)
            term = fit.coef.columns[1]
            results[f"{estimator}_s_{dim}"], _ = timed(partial(link_influence, fit, source, term))
    return results
