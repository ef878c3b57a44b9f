"""What a supervised embedder gains out of fold, and how far a fit on its own responses flatters it."""

from collections.abc import Iterator

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.coverage import sample
from experiments.study import COLORS, Case, Records, Study, with_errors
from lhwr_embeddings import LorentzEmbedder, SupervisedEmbedder

# r0 and T of the links that follow the coefficients' positions, and r0 of further links that follow unrelated ones.
SCENARIOS = {
    "pure noise": (1.0, 0.3, None),
    "weak graph: noisy links": (-1.0, 1.5, None),
    "weak graph: mostly unrelated links": (1.2, 0.3, 1.5),
}
_RADIUS, _FOLDS = 2.5, 3


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(1 if quick else 30):
        for scenario in list(SCENARIOS)[:: 2 if quick else 1]:
            yield {"scenario": scenario, "n": 90 if quick else 300, "replication": replication}


def replicate(rng: np.random.Generator, scenario: str, n: int, replication: int) -> Records:
    r0, T, unrelated = SCENARIOS[scenario]
    z = lh.simulate.uniform_ball(n, _RADIUS, seed=rng)
    graph = lh.simulate.latent_graph(z, r0, T, seed=rng)
    if unrelated:
        other = lh.simulate.uniform_ball(n, _RADIUS, seed=rng)
        graph = nx.compose(graph, lh.simulate.latent_graph(other, unrelated, T, seed=rng))
    base = LorentzEmbedder(uncertainty=None, seed=int(rng.integers(2**32)))
    supervised = SupervisedEmbedder(base)
    X, y = sample(rng, lh.simulate.smooth_field(z, _RADIUS).numpy() * (scenario != "pure noise"), noise=0.1)
    scores = {"supervised, cross-fitted": lh.cross_fit(X, y, graph, supervised, folds=_FOLDS).scores.r2}
    if scenario == "pure noise":
        stats = lh.fit(X, y, supervised.fit(graph, X, y)).stats
        scores["supervised, in sample"] = stats.r2
        scores["supervised, leave-one-out on its own embedding"] = 1 - stats.cv / (n * y.var())
    else:
        scores["base, cross-fitted"] = lh.cross_fit(X, y, graph, base, folds=_FOLDS).scores.r2
        scores["gain"] = scores["supervised, cross-fitted"] - scores["base, cross-fitted"]
    return [{"figure": name, "r2": value} for name, value in scores.items()]


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    groups = records.groupby(["scenario", "figure"])
    table = with_errors(groups[["r2"]]).assign(lowest=groups["r2"].min(), highest=groups["r2"].max())
    figure = Figure(figsize=(9, 4), layout="constrained")
    ax = figure.subplots()
    ax.barh([": ".join(key) for key in table.index], table["r2"], xerr=2 * table["r2_mcse"].fillna(0), color=COLORS[0])
    ax.set(xlabel="R2, with two Monte Carlo errors", ylim=(len(table) - 0.5, -0.5))
    return {"r2": table}, figure


STUDY = Study("supervision", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
