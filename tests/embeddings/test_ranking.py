import pandas as pd
import pytest

import lhwr_torch as lh
from experiments.benchmarks.wordnet import reconstruction
from lhwr_embeddings import LorentzEmbedder, PoincareEmbedder


def test_reconstruction_scores_a_known_ranking():
    z = lh.geometry.from_polar([0.0, 1.0, 2.0, 3.0], [0.0] * 4)
    pairs = pd.DataFrame({"source": ["a", "a"], "target": ["b", "d"]})
    assert reconstruction(z, pd.Index(list("abcd")), pairs) == {"map": pytest.approx((1 + 2 / 3) / 2), "mean_rank": 1.5}


@pytest.mark.slow
@pytest.mark.parametrize(("embedder", "dim", "target"), [(LorentzEmbedder, 2, 0.95), (PoincareEmbedder, 5, 0.97)])
def test_mammals_are_reconstructed(data, embedder, dim, target):
    pairs = pd.read_csv(data / "wordnet" / "mammal_closure.csv").set_axis(["source", "target"], axis=1)
    embedding = embedder(dim=dim, seed=0).fit(pairs)
    assert reconstruction(embedding.z, embedding.nodes, pairs)["map"] >= target
