"""Coverage on design A with the points of other embedders, as they come and refined through ``start=``."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.coverage import DESIGNS, sample, score
from experiments.other_embedders import gcn_points, gensim_points
from experiments.study import Case, Records, Study, dot_figure, with_errors
from lhwr_embeddings import LinkModel, LorentzEmbedder


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(1 if quick else 20):
        yield {"n": 80 if quick else 500, "replication": replication}


def replicate(rng: np.random.Generator, n: int, replication: int) -> Records:
    radius, r0, T, dim = DESIGNS["A"]
    z = lh.simulate.uniform_ball(n, radius, dim, seed=rng)
    graph, beta = lh.simulate.latent_graph(z, r0, T, seed=rng), lh.simulate.smooth_field(z, radius).numpy()
    (X, y), model, records = sample(rng, beta), LinkModel(graph), []
    for maker, points in (("GCN", gcn_points(graph, rng, n // 3)), ("gensim", gensim_points(graph, rng, 5))):
        given = model.embedding(points)
        refined = LorentzEmbedder(seed=replication).fit(graph, start=points)
        about_given = {
            "warned": any("worse than refined" in note for note in given.info["notes"]),
            "shortfall": given.info["shortfall"],
            "fresh_start_won": refined.info["runs"][0]["separation"] > 0,
        }
        for state, embedding, about in (("as given", given, about_given), ("refined", refined, {})):
            for estimator in ["local"] if about else ["local", "field"]:
                found = score(estimator, lh.fit(X, y, embedding, estimator=estimator), beta)
                records += [record | about | {"maker": maker, "points": state} for record in found]
    return records


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    cells = records.rename(columns={"field": "estimator"}).groupby(["maker", "points", "estimator", "term"])
    table = with_errors(cells[["total"]]).assign(rmse=cells["squared_error"].mean() ** 0.5)
    table["se_over_rmse"] = cells["variance"].mean() ** 0.5 / table["rmse"]
    given = records[records["points"] == "as given"].groupby("maker")[["warned", "shortfall", "fresh_start_won"]]
    tables = {"coverage": table, "given": given.mean().astype(float)}
    return tables, dot_figure(table["total"], "coverage of 95% intervals", 0.95, table["total_mcse"])


STUDY = Study("given_points", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
