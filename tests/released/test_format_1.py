"""Files that release 0.1.0 saved open whole. Beside each lie the numbers that this release gave for it."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder, SupervisedEmbedder, hierarchy_graph

FOLDER = Path(__file__).parents[1] / "fixtures" / "format-1"
ROWS, EDGES = pd.read_csv(FOLDER / "rows.csv").set_index("node", drop=False), pd.read_csv(FOLDER / "edges.csv")


def expected(name, index=1):
    return pd.read_csv(FOLDER / f"{name}.csv", index_col=list(range(index)))


def assert_kept(found, then):
    """The estimates stay. Total intervals come from the present model of the bias, so they only stay near."""
    assert found.columns.tolist() == then.columns.tolist()
    np.testing.assert_allclose(found.iloc[:, 0], then.iloc[:, 0])
    assert 1 / 1.5 < np.median(found["se"].to_numpy() / then["se"].to_numpy()) < 1.5


@pytest.fixture(params=["as saved", "saved again"])
def load(request, tmp_path):
    def opened(name):
        loaded = lh.load(FOLDER / f"{name}.lhwr")
        if request.param == "as saved":
            return loaded
        loaded.save(tmp_path / name)
        return lh.load(tmp_path / name)

    return opened


def test_an_embedding_keeps_its_covariance_and_places_nodes(load):
    embedding, table = load("embedding"), expected("embedding")
    assert embedding.nodes.tolist() == table.index.tolist()
    np.testing.assert_allclose(torch.cat([embedding.z, embedding.covariance.blocks().flatten(1)], 1), table)
    placed, then = LorentzEmbedder(seed=0).place(embedding, EDGES), load("placed")
    moved = lh.geometry.dist(*(e.z[e.nodes.get_indexer(["n0", "n1"])] for e in (placed, then)))
    assert moved.max() < 0.1


def test_a_fit_on_a_network_keeps_its_intervals_also_at_placed_nodes(load):
    fit = load("network-fit")
    assert_kept(fit.intervals(), expected("network-fit", 2))
    assert_kept(fit.prediction_intervals(ROWS[["a"]][:2], load("placed")), expected("placed"))
    assert fit.profile["score"].idxmin() == fit.k


@pytest.mark.filterwarnings("ignore:.*does not record its lineages")
def test_a_hierarchy_places_new_leaves(load):
    placed = LorentzEmbedder(seed=0).place(load("hierarchy"), hierarchy_graph(ROWS, ["family", "genus", "node"]))
    np.testing.assert_allclose(placed.z, expected("hierarchy").loc[placed.nodes])


def test_a_feature_map_keeps_its_constants_and_a_fit_its_settings(load):
    placed = lh.FeatureMap().place(load("feature-map"), ROWS[["u", "v"]])
    intervals = load("feature-fit").prediction_intervals(ROWS[["a"]][:2], placed)
    assert_kept(intervals, expected("feature-fit"))


def test_a_supervised_embedding_keeps_its_map(load):
    embedding = load("supervised")
    np.testing.assert_allclose(embedding.z, expected("supervised"))
    placed = SupervisedEmbedder(LorentzEmbedder(seed=0)).place(embedding, EDGES)
    assert placed.z[:, 0].max() < 3 * embedding.z[:, 0].max()
    assert len(placed.covariance.blocks()) == len(ROWS)


@pytest.mark.filterwarnings("ignore:.*does not record its lineages")
@pytest.mark.parametrize("name", ["cli-edges", "cli-hierarchy", "cli-features"])
def test_a_command_line_model_keeps_its_categories_and_constants(lhwr, name):
    printed = lhwr("predict", FOLDER / f"{name}.lhwr", FOLDER / "rows.csv")
    predictions = pd.read_csv(io.StringIO(printed), index_col=0)
    assert_kept(predictions, expected(name))
