"""The time to read and to embed a dated tree, and what a prediction loses by taking the embedding for the tree."""

import sys
import tempfile
import time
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
    results = reading(quick)
    for name, is_coalescent in (("pure_birth", False), ("coalescent", True)):
        results[f"{name}_error_ratio"], results[f"{name}_dim"] = error_ratio(30 if quick else 3000, is_coalescent)
    for tips in [30] if quick else [5000, 50_000]:
        tree = simulated(tips, False, np.random.default_rng(0))
        results[f"{tips}_tips_s"] = timed(partial(LorentzEmbedder(dim=8, seed=0).fit, tree))[0]
    return results


def reading_times(path: Path) -> dict[str, float]:
    start = time.process_time()
    seconds, tree = timed(partial(read_tree, path))
    return {"s": seconds, "cpu_s": time.process_time() - start, "nodes": len(tree)}


def reading(quick: bool) -> dict[str, Any]:
    """The two extremes of shape."""
    tips, depth = (100, 20) if quick else (100_000, 20_000)
    texts = {
        "polytomy": "(" + ",".join(f"t_{tip}:1.5" for tip in range(tips)) + ");",
        "ladder": "(" * depth + "t:1.5" + "".join(f",t_{tip}:1.5):1.5" for tip in range(depth)) + ";",
    }
    results: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, text in texts.items():
            (path := Path(folder) / f"{name}.nwk").write_text(text)
            results |= {f"read_{name}_{key}": value for key, value in reading_times(path).items()}
    return results


if __name__ == "__main__":
    # python -m experiments.benchmarks.trees FILE... times the reading of your own trees as well.
    print(reading(quick=False))
    for file in sys.argv[1:]:
        print(file, reading_times(Path(file)))
