"""Reconstruction of WordNet's hierarchies (Princeton University), beside gensim."""

import os
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch

import lhwr_torch as lh
from experiments.benchmarks.measuring import isolated, timed


def closure(name: str, quick: bool) -> pd.DataFrame:
    """Pairs of a node and an ancestor. The quick mode uses a small tree, and needs no data."""
    if quick:
        tree = nx.relabel_nodes(nx.balanced_tree(3, 3, nx.DiGraph).reverse(), str)
    else:
        path = Path(os.environ.get("LHWR_DATA", "../shared/data")) / "wordnet" / f"{name}_hypernyms.csv"
        path = path if path.exists() else path.with_suffix(".csv.gz")
        if not path.exists():
            raise SystemExit(f"This benchmark needs {path}, with the columns child and parent. Set LHWR_DATA.")
        tree = nx.from_pandas_edgelist(pd.read_csv(path, na_filter=False), "child", "parent", create_using=nx.DiGraph)
    pairs = [(node, ancestor) for node in tree for ancestor in sorted(nx.descendants(tree, node))]
    return pd.DataFrame(pairs, columns=["source", "target"])


def reconstruction(z: torch.Tensor, nodes: pd.Index, pairs: pd.DataFrame) -> dict[str, float]:
    """Each node ranks all others by distance. An ancestor's rank ignores the other ancestors; ties count against it."""
    ball, scale = lh.geometry.to_poincare(z), (1 + z[:, 0]).sqrt()
    ancestors = pd.Series(nodes.get_indexer(pairs["target"])).groupby(nodes.get_indexer(pairs["source"])).agg(list)
    precisions, ranks = [], []
    for block in np.array_split(ancestors.index.to_numpy(), max(1, len(ancestors) // 32)):
        # For a given node, this increases with the distance, and cancels no digits.
        gaps = torch.cdist(ball[block.tolist()], ball, compute_mode="donot_use_mm_for_euclid_dist").mul_(scale).numpy()
        for node, row in zip(block, gaps, strict=True):
            own = np.sort(row[ancestors[node]])
            row[[node, *ancestors[node]]] = np.inf
            nearer, place = np.searchsorted(np.sort(row[row <= own[-1]]), own, "right"), np.arange(1, len(own) + 1)
            precisions.append(np.mean(place / (place + nearer)))
            ranks.extend(1 + nearer)
    return {"map": float(np.mean(precisions)), "mean_rank": float(np.mean(ranks))}


def ours(embedder: str, name: str, dim: int, quick: bool) -> dict[str, Any]:
    import lhwr_embeddings

    model, pairs = getattr(lhwr_embeddings, embedder)(dim=dim, seed=0), closure(name, quick)
    model.fit(closure(name, quick=True))
    seconds, embedding = timed(lambda: model.fit(pairs))
    return {"s": seconds, **reconstruction(embedding.z, embedding.nodes, pairs)}


def gensim(name: str, dim: int, quick: bool) -> dict[str, Any]:
    from gensim.models.poincare import PoincareModel

    pairs = closure(name, quick)

    def train() -> Any:
        model = PoincareModel(list(pairs.itertuples(index=False, name=None)), size=dim, negative=10, seed=0)
        model.train(epochs=50)
        return model.kv

    seconds, vectors = timed(train)
    z = lh.geometry.from_poincare(vectors.vectors)
    return {"s": seconds, **reconstruction(z, pd.Index(vectors.index_to_key), pairs)}


def mammals(quick: bool) -> dict[str, Any]:
    results = {}
    for dim in (2,) if quick else (2, 5):
        runs = {"gensim": isolated(gensim, "mammal", dim, quick)}
        for embedder in ("LorentzEmbedder", "PoincareEmbedder")[: 1 if quick else 2]:
            run = runs[embedder] = isolated(ours, embedder, "mammal", dim, quick)
            run["speedup"] = runs["gensim"]["s"] / run["s"]
        results |= {f"{dim}d_{who}_{name}": value for who, run in runs.items() for name, value in run.items()}
    return results


def nouns(quick: bool) -> dict[str, Any]:
    return isolated(ours, "LorentzEmbedder", "noun", 2 if quick else 10, quick)
