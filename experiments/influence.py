"""Derivatives through the link model, against what they predict: links really removed, and the Laplace covariance."""

from collections.abc import Iterator

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.coverage import DESIGNS, sample
from experiments.real_sets import load
from experiments.study import Case, Records, Study, dot_figure
from lhwr_embeddings import LinkModel, LorentzEmbedder, link_influence

ROWS = 20  # the conclusion is the mean slope of one node's nearest rows


def cases(quick: bool) -> Iterator[Case]:
    for design in "A" if quick else ["A", "B", "C", "airports", "twitch_ptbr"]:
        yield {"design": design, "n": 60 if quick else 300, "links": 2 if quick else 20}


def simulated(rng: np.random.Generator, design: str, n: int) -> tuple[nx.Graph, pd.DataFrame, np.ndarray]:
    radius, r0, T, dim = DESIGNS[design]
    z = lh.simulate.uniform_ball(n, radius, dim, seed=rng)
    return lh.simulate.latent_graph(z, r0, T, seed=rng), *sample(rng, lh.simulate.smooth_field(z, radius).numpy())


def community(data: str, n: int) -> tuple[nx.Graph, pd.DataFrame, np.ndarray]:
    """The one nearest to ``n`` nodes. On the whole graph, the sampling of pairs would drown one link's effect."""
    real = load(data)
    nodes = min(nx.community.louvain_communities(real.graph, seed=0), key=lambda part: abs(len(part) - n))
    inside = real.X.index.isin(list(nodes))
    return nx.Graph(real.graph.subgraph(nodes)), real.X[inside].iloc[:, 0].to_frame("x"), real.y[inside].to_numpy()


def replicate(rng: np.random.Generator, design: str, n: int, links: int) -> Records:
    graph, X, y = simulated(rng, design, n) if design in DESIGNS else community(design, n)
    embedding, refitter = LorentzEmbedder(seed=0).fit(graph), LorentzEmbedder(uncertainty=None, seed=0)
    model = LinkModel(graph, start=embedding)
    covariance = lh.LocationCovariance.from_model(model.points, model.loss, model.parameters())
    from_model = lh.Embedding(embedding.z, embedding.nodes, covariance=covariance)
    rows, records = X.index.isin(embedding.nodes[lh.geometry.knn(embedding.z, ROWS)[1][0].numpy()]), []
    for estimator in ("local", "field"):
        fit = lh.fit(X, y, embedding, estimator=estimator)
        influence, options = link_influence(fit, graph, "x", rows), {"estimator": estimator, "k": fit.k}
        chosen = pd.concat([influence.iloc[:links], influence.iloc[links:].sample(links, random_state=rng)])
        changes = []
        for link in chosen.index:
            thinner = graph.copy()
            thinner.remove_edge(*link)
            refit = lh.fit(X, y, refitter.fit(thinner, start=embedding), **options)
            changes.append((refit.coef["x"] - fit.coef["x"])[rows].mean())
        ours, theirs = (each.intervals()["se_representation"] for each in (fit, lh.fit(X, y, from_model, **options)))
        records.append(
            {
                "estimator": estimator,
                "correlation": np.corrcoef(chosen, changes)[0, 1],
                "slope": np.polyfit(chosen, changes, 1)[0],
                "from_model_error": (((theirs - ours) ** 2).mean() / (ours**2).mean()) ** 0.5,
            }
        )
    return records


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    table = records.set_index(["design", "estimator"])[["correlation", "slope", "from_model_error"]]
    return {"influence": table}, dot_figure(table["correlation"], "correlation with the real changes", 1)


STUDY = Study("influence", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
