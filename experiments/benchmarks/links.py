"""The time to embed a graph with its covariance, and how well the result finds a hidden tenth of the links."""

from typing import Any

import networkx as nx
import numpy as np

from experiments import hidden_links as links
from experiments.benchmarks.measuring import isolated, timed
from experiments.benchmarks.network import LARGE, QUICK, simulated


def embedded(name: str, quick: bool) -> dict[str, Any]:
    from lhwr_embeddings import LorentzEmbedder

    if name == "simulated":
        _, graph = simulated(np.random.default_rng(0), *(QUICK if quick else LARGE))
    else:
        graph = links.real_graph(name)
    seen, hidden, non_links = links.split(links.largest_component(graph), np.random.default_rng(0))
    LorentzEmbedder(seed=0).fit(nx.karate_club_graph())
    seconds, embedding = timed(lambda: LorentzEmbedder(seed=0).fit(seen))
    auc = links.auc(-links.distances(embedding, hidden), -links.distances(embedding, non_links))
    return {"s": seconds, "auc": auc, "converged": "stopped early" not in " ".join(embedding.info["notes"])}


def graphs(quick: bool) -> dict[str, Any]:
    names = ["simulated"] if quick else ["twitch_ptbr", "airports", "simulated"]
    return {f"{name}_{key}": value for name in names for key, value in isolated(embedded, name, quick).items()}
