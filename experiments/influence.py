"""Derivatives through the link model, against what they predict: links really removed, and the Laplace covariance."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.coverage import DESIGNS, sample
from experiments.study import Case, Records, Study, dot_figure, with_errors
from lhwr_embeddings import LinkModel, LorentzEmbedder, link_influence

ROWS = 20  # the conclusion is the mean slope of one node's nearest rows


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(1 if quick else 3):
        for design in "A" if quick else "ABC":
            yield {"design": design, "n": 60 if quick else 300, "links": 2 if quick else 20, "replication": replication}


def replicate(rng: np.random.Generator, design: str, n: int, links: int, replication: int) -> Records:
    radius, r0, T, dim = DESIGNS[design]
    z = lh.simulate.uniform_ball(n, radius, dim, seed=rng)
    graph, (X, y) = (
        lh.simulate.latent_graph(z, r0, T, seed=rng),
        sample(rng, lh.simulate.smooth_field(z, radius).numpy()),
    )
    embedding, refitter = LorentzEmbedder(seed=replication).fit(graph), LorentzEmbedder(uncertainty=None, seed=0)
    model = LinkModel(graph, start=embedding)
    covariance = lh.LocationCovariance.from_model(model.points, model.loss, model.parameters())
    from_model = lh.Embedding(embedding.z, embedding.nodes, covariance=covariance)
    rows, records = lh.geometry.knn(z, ROWS)[1][0].numpy(), []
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
    cells = records.groupby(["design", "estimator"])
    table = with_errors(cells[["correlation", "slope", "from_model_error"]]).assign(lowest=cells["correlation"].min())
    name = "correlation of the influences with the real changes"
    return {"influence": table}, dot_figure(table["correlation"], table["correlation_mcse"], name, 1)


STUDY = Study("influence", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
