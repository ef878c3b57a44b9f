"""The time to embed a dated tree, and what a prediction loses by taking the embedding for the tree."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

import lhwr_torch as lh
from experiments import rivals
from experiments.benchmarks.measuring import timed
from lhwr_embeddings import LorentzEmbedder, read_tree

_NOISE, _FOLDS = 1e-3, 5  # the noise's sd is relative to the trait's


def simulated(tips: int, is_coalescent: bool, rng: np.random.Generator) -> nx.DiGraph:
    """Random lineages merge, back in time. A coalescent's young clades are far younger than a pure-birth tree's."""
    lineages, now = [(f"t_{tip}", 0.0) for tip in range(tips)], 0.0
    for count in range(tips, 1, -1):
        now += rng.exponential(1 / (count * (count - 1) / 2 if is_coalescent else count))
        merged = [lineages.pop(rng.integers(len(lineages))) for _ in range(2)]
        lineages.append((f"({','.join(f'{text}:{now - age!r}' for text, age in merged)})", now))
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "tree.nwk").write_text(f"{lineages[0][0]};")
        return read_tree(Path(folder) / "tree.nwk")


def error_ratio(tips: int, is_coalescent: bool) -> tuple[float, int]:
    """Of PGLS predictions of a Brownian trait, with the embedding's path lengths over the true; and the dimension."""
    rng, names = np.random.default_rng(0), [f"t_{tip}" for tip in range(tips)]
    tree = simulated(tips, is_coalescent, rng)
    embedding = LorentzEmbedder(dim="auto", seed=0).fit(tree)
    z = embedding.z[embedding.nodes.get_indexer(names)]
    paths = lh.geometry.cdist(z, z).cosh().log().numpy()
    of_embedding, of_tree = (
        (paths[0, :, None] + paths[0] - paths) / 2,
        rivals.brownian_kernel(tree.to_undirected(), names),
    )
    values, vectors = np.linalg.eigh(of_tree)
    trait = vectors @ (values.clip(0) ** 0.5 * rng.standard_normal(tips))
    trait += _NOISE * trait.std() * rng.standard_normal(tips)
    ones, held_out = np.ones((tips, 1)), np.arange(tips) % _FOLDS == 0
    errors = [rivals.pgls(ones, trait, held_out, kernel) - trait[held_out] for kernel in (of_embedding, of_tree)]
    return float(np.linalg.norm(errors[0]) / np.linalg.norm(errors[1])), embedding.info["dim"]


def dated_trees(quick: bool) -> dict[str, Any]:
    results: dict[str, Any] = {}
    for name, is_coalescent in (("pure_birth", False), ("coalescent", True)):
        results[f"{name}_error_ratio"], results[f"{name}_dim"] = error_ratio(30 if quick else 3000, is_coalescent)
    for tips in [30] if quick else [5000, 50_000]:
        tree = simulated(tips, False, np.random.default_rng(0))
        results[f"{tips}_tips_s"] = timed(partial(LorentzEmbedder(dim=8, seed=0).fit, tree))[0]
    return results
