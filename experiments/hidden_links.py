"""How well embeddings in 2, 4, 8 and "auto" dimensions find a hidden tenth of a graph's links.

The real graphs are read from the folder that LHWR_DATA names: ``NAME/edges.csv``, with the ends in its first columns.
"""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import spatial, stats

import lhwr_torch as lh
from experiments.study import COLORS, Case, Records, Study
from lhwr_embeddings import LorentzEmbedder

GRAPHS = ("twitch_ptbr", "airports", "delaunay")
DIMENSIONS = (2, 4, 8, "auto")
_HIDDEN_SHARE, _NON_LINKS_PER_LINK = 0.1, 10


def cases(quick: bool) -> Iterator[Case]:
    if quick:
        yield {"graph": "delaunay", "points": 60, "dimensions": [2]}
    else:
        for graph in GRAPHS:
            yield {"graph": graph, "points": 3000, "dimensions": DIMENSIONS}


def replicate(rng: np.random.Generator, graph: str, points: int, dimensions: list) -> Records:
    """All dimensions are scored on the same hidden links."""
    whole = delaunay_graph(points, rng) if graph == "delaunay" else real_graph(graph)
    seen, hidden, non_links = split(largest_component(whole), rng)
    shared = [[score for *_, score in nx.resource_allocation_index(seen, pairs)] for pairs in (hidden, non_links)]
    records = [{"method": "resource allocation", "auc": auc(*shared)}]
    for dim in dimensions:
        began = time.process_time()
        embedding = LorentzEmbedder(dim, "likelihood", uncertainty=None, seed=int(rng.integers(2**32))).fit(seen)
        seconds = time.process_time() - began
        found = auc(-distances(embedding, hidden), -distances(embedding, non_links))
        records.append({"method": f"dim={dim}", "auc": found, "dim": embedding.info["dim"], "cpu_seconds": seconds})
    return records


def delaunay_graph(points: int, rng: np.random.Generator) -> nx.Graph:
    graph = nx.Graph()
    for triangle in spatial.Delaunay(rng.random((points, 2))).simplices.tolist():
        nx.add_cycle(graph, triangle)
    return graph


def real_graph(name: str) -> nx.Graph:
    path = Path(os.environ.get("LHWR_DATA", "../shared/data")) / name / "edges.csv"
    if not path.exists():
        raise SystemExit(f"This study needs {path}. Set LHWR_DATA, or pass --quick.")
    ends = pd.read_csv(path, keep_default_na=False).iloc[:, :2].to_numpy()
    numbers = pd.factorize(ends.ravel())[0].reshape(-1, 2)
    return nx.Graph((i, j) for i, j in numbers.tolist() if i != j)


def largest_component(graph: nx.Graph) -> nx.Graph:
    return graph.subgraph(max(nx.connected_components(graph), key=len)).copy()


def split(graph: nx.Graph, rng: np.random.Generator) -> tuple[nx.Graph, list, list]:
    """The largest component of what is seen, and the hidden links and random non-links within it."""
    links = rng.permutation(list(graph.edges)).tolist()
    count = int(_HIDDEN_SHARE * len(links))
    seen = largest_component(nx.Graph(links[count:]))
    hidden = [(i, j) for i, j in links[:count] if i in seen and j in seen]
    nodes, non_links = np.array(seen.nodes), []
    while len(non_links) < _NON_LINKS_PER_LINK * len(hidden):
        i, j = rng.choice(nodes, 2).tolist()
        if i != j and not graph.has_edge(i, j):
            non_links.append((i, j))
    return seen, hidden, non_links


def distances(embedding: lh.Embedding, pairs: list) -> np.ndarray:
    first, second = (embedding.z[embedding.nodes.get_indexer(end)] for end in np.transpose(pairs))
    return lh.geometry.dist(first, second).numpy()


def auc(of_links: np.ndarray, of_non_links: np.ndarray) -> float:
    """The chance that a link scores higher than a non-link; a tie counts half."""
    return stats.mannwhitneyu(of_links, of_non_links).statistic / (len(of_links) * len(of_non_links))


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    table = records.set_index(["graph", "method"])[["auc", "dim", "cpu_seconds"]]
    figure = Figure(figsize=(7, 1 + 0.25 * len(table)), layout="constrained")
    ax = figure.subplots()
    ax.plot(table["auc"], [", ".join(key) for key in table.index], "o", color=COLORS[0])
    ax.set(xlabel="AUC for hidden links", ylim=(len(table) - 0.5, -0.5))
    return {"auc": table}, figure


STUDY = Study("hidden_links", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
