"""The link models with weights and with two sides: hidden links of real networks, and coverage on their own graphs."""

from collections.abc import Iterator

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import lhwr_torch as lh
from experiments.coverage import DESIGNS, NOISE
from experiments.real_sets import load
from experiments.study import Case, Records, Study, dot_figure, with_errors
from lhwr_embeddings import LorentzEmbedder

HIDDEN_SHARE, NON_LINKS = 0.1, 20_000
WEIGHT_SD = 1.0  # of a link's log weight about minus its length


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(1 if quick else 20):
        for option in ("weighted", "bipartite"):
            yield {"option": option, "on": "model", "size": 100 if quick else 500, "replication": replication}
        for dim in () if quick else (2, "auto"):
            if replication < 2:
                yield {"option": "weighted", "on": "county_moves", "size": dim, "replication": replication}
            if replication < 10:
                yield {"option": "bipartite", "on": "host_virus", "size": dim, "replication": replication}


def replicate(rng: np.random.Generator, option: str, on: str, size: int | str, replication: int) -> Records:
    """``size`` is the number of a simulated graph's nodes, or the dimension of a real one's embedding."""
    if on == "model":
        return coverage(rng, option, int(size))
    edges = load(on).source
    pairs = pd.factorize(pd.Series(map(frozenset, zip(edges["source"], edges["target"], strict=True))))[0]
    is_hidden = (rng.random(pairs.max() + 1) < HIDDEN_SHARE)[pairs]
    seen, hidden = edges[~is_hidden], edges[is_hidden]
    ends = {end: seen[end].unique() for end in ("source", "target")}
    hidden = hidden[hidden["source"].isin(ends["source"]) & hidden["target"].isin(ends["target"])]
    others = pd.DataFrame({end: rng.choice(nodes, NON_LINKS) for end, nodes in ends.items()})
    others = others[~pd.MultiIndex.from_frame(others).isin(pd.MultiIndex.from_frame(edges[list(ends)]))]

    def score(is_on: bool) -> float:
        embedding = LorentzEmbedder(size, uncertainty=None, seed=replication, **{option: is_on}).fit(seen)
        if option == "weighted":
            return -stats.spearmanr(lengths(embedding, hidden), hidden["weight"]).statistic
        longer = stats.mannwhitneyu(lengths(embedding, others), lengths(embedding, hidden)).statistic
        return longer / len(others) / len(hidden)

    without, with_option = score(False), score(True)
    measure = "rank correlation" if option == "weighted" else "AUC"
    return [{"measure": measure, "without": without, "with": with_option, "gain": with_option - without}]


def lengths(embedding: lh.Embedding, edges: pd.DataFrame) -> np.ndarray:
    return lh.geometry.dist(
        *(embedding.z[embedding.nodes.get_indexer(edges[end])] for end in ("source", "target"))
    ).numpy()


def coverage(rng: np.random.Generator, option: str, n: int) -> Records:
    radius, r0, T, _ = DESIGNS["C"]
    z = lh.simulate.uniform_ball(n, radius, seed=rng)
    graph, beta = lh.simulate.latent_graph(z, r0, T, seed=rng), lh.simulate.smooth_field(z, radius).numpy()
    ends = np.array(graph.edges)
    if option == "weighted":
        logs = rng.normal(-lh.geometry.dist(z[ends[:, 0]], z[ends[:, 1]]), WEIGHT_SD)
        nx.set_edge_attributes(graph, dict(zip(graph.edges, np.exp(logs), strict=True)), "weight")
    else:
        graph.remove_edges_from(ends[ends.sum(1) % 2 == 0].tolist())
        nx.set_node_attributes(graph, {node: node % 2 for node in graph}, "bipartite")
    embedding, x = LorentzEmbedder(seed=int(rng.integers(2**32)), **{option: True}).fit(graph), rng.standard_normal(n)
    y, records = rng.normal(beta[:, 0] + x * beta[:, 1], NOISE), []
    for estimator in ("local", "field"):
        table = lh.fit(x, y, embedding, estimator=estimator).intervals().assign(truth=beta.ravel()).dropna(subset="se")
        covered = table["truth"].between(table["lower"], table["upper"]).groupby("term").mean()
        records += [{"estimator": estimator, "term": term, "coverage": share} for term, share in covered.items()]
    return records


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    is_simulated = records["on"] == "model"
    table = with_errors(records[is_simulated].groupby(["option", "estimator", "term"])[["coverage"]])
    tables = {"coverage": table}
    if not is_simulated.all():
        cells = records[~is_simulated].astype({"size": str}).groupby(["on", "measure", "size"])
        tables["hidden"] = cells[["without", "with"]].mean().join(with_errors(cells[["gain"]]))
    return tables, dot_figure(table["coverage"], "coverage", 0.95, table["coverage_mcse"])


STUDY = Study("link_models", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
