import random

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal, assert_series_equal

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder, SupervisedEmbedder
from tests import examples


class Given:
    """A user's own first stage: known points, each with an error of its own."""

    def __init__(self, error=0.05):
        self.error = error

    def fit(self, source, X=None, y=None, *, exclude=()):
        nodes = [node for node in range(len(source)) if node not in exclude]
        blocks = np.tile(self.error**2 * np.eye(2), (len(nodes), 1, 1))
        return lh.Embedding(source[nodes], nodes, covariance=lh.LocationCovariance.from_blocks(blocks))

    def place(self, embedding, source):
        return self.fit(source)


class Untrainable(Given):
    def fit(self, *arguments, **options):
        raise AssertionError("training started")


def test_each_fold_equals_a_fit_by_hand_with_both_location_errors():
    X, y, z = examples.table()
    crossed = lh.cross_fit(X, y, z, Given(), folds=3)
    out = (crossed.folds == 1).to_numpy(copy=True)
    fit = lh.fit(X[~out], y[~out], z[~out])
    assert_series_equal(crossed.predictions[out], fit.predict(X[out], z[out]))
    assert crossed.scores.rmse == pytest.approx(np.sqrt(((y - crossed.predictions) ** 2).mean()))
    x = np.column_stack([np.ones(80), X])
    arguments = lh.LHWR(k=fit.k), x[~out], y[~out].to_numpy(), z, Given().fit(z).covariance
    expected = lh.representation_covariance(*arguments, np.flatnonzero(~out), np.flatnonzero(out)).diagonal(0, 1, 2)
    np.testing.assert_allclose(crossed.intervals()["se_representation"][out.repeat(2)] ** 2, expected.ravel())


@pytest.mark.slow
def test_the_same_seed_gives_the_same_result_with_any_n_jobs_and_leaves_global_state_alone():
    X, y, graph, _ = examples.network(60)
    states = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002
    first, second = (lh.cross_fit(X, y, graph, LorentzEmbedder(), folds=2, n_jobs=n_jobs) for n_jobs in (None, 2))
    assert_frame_equal(first.intervals(), second.intervals())
    assert states == (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist())  # noqa: NPY002


@pytest.mark.slow
@pytest.mark.parametrize("holdout", ["nodes", "responses"])
@pytest.mark.parametrize("supervised", [False, True])
def test_a_response_changes_no_prediction_in_its_own_fold(supervised, holdout):
    X, y, graph, _ = examples.network(60)
    embedder = SupervisedEmbedder(LorentzEmbedder(seed=0)) if supervised else LorentzEmbedder(seed=0)
    first, second = (
        lh.cross_fit(X, response, graph, embedder, folds=2, holdout=holdout) for response in (y, y + 5 * (y.index == 7))
    )
    own = first.folds == first.folds[7]
    assert_series_equal(first.predictions[own], second.predictions[own], check_exact=True)
    assert not first.predictions[~own].equals(second.predictions[~own])


def test_rows_that_a_supervised_embedder_sees_do_not_enter_the_local_fits():
    X, y, z = examples.table()
    seen = []

    class Reading(Given):
        supervised = True

        def fit(self, source, X=None, y=None, *, exclude=()):
            seen.extend([] if y is None else [y.index])
            return super().fit(source, exclude=exclude)

    first = lh.cross_fit(X, y, z, Reading(), folds=np.arange(80) // 40)
    second = lh.cross_fit(X, y + 5 * y.index.isin(seen[0]), z, Reading(), folds=np.arange(80) // 40)
    assert len(seen[0]) == 20
    assert_series_equal(first.predictions[:40], second.predictions[:40], check_exact=True)


def test_rows_of_a_node_and_of_a_group_stay_together():
    X, y, z = examples.table()
    X, groups = X.set_axis(np.arange(80) // 2), (np.arange(80) + 1) // 8
    folds = lh.cross_fit(X, y.to_numpy(), z, Given(), groups=np.arange(80) // 8).folds
    assert (folds.groupby(np.arange(80) // 8).nunique() == 1).all()
    with pytest.raises(ValueError, match="several folds"):
        lh.cross_fit(X, y.to_numpy(), z, Given(), folds=groups)


def test_what_would_fail_is_said_before_any_training():
    X, y, z = examples.table()
    with pytest.raises(ValueError, match="Without fold 0.*'rare'"):
        lh.cross_fit(X.assign(rare=X.index < 3), y, z, Untrainable(), folds=np.arange(80) // 20)
    with pytest.raises(ValueError, match="too few for k=70. Pass k <= 63"):
        lh.cross_fit(X, y, z, Untrainable(), k=70)


def test_an_embedder_that_keeps_held_out_nodes_is_caught():
    class Leaky(Given):
        def fit(self, source, X=None, y=None, *, exclude=()):
            return super().fit(source)

    with pytest.raises(ValueError, match="kept the held-out"):
        lh.cross_fit(*examples.table(), Leaky())


def test_a_node_without_known_neighbours_gets_the_global_fit_and_is_counted():
    X, y, graph, _ = examples.network(60)
    graph.remove_edges_from(list(graph.edges(0)))
    with pytest.warns(UserWarning, match="1 held-out row|In some folds") as caught:
        crossed = lh.cross_fit(X, y, graph, LorentzEmbedder(seed=0), folds=pd.Series(np.arange(60) % 2))
    assert (crossed.scores.n_unplaced, len(caught)) == (1, 2)
    assert crossed.predictions[0] == pytest.approx(np.polyval(np.polyfit(X["a"][1::2], y[1::2], 1), X["a"][0]))
    assert crossed.intervals()["se"].isna().tolist() == [True] * 2 + [False] * 118


def test_an_array_of_features_goes_with_the_rows_whatever_their_index():
    X, y, z = examples.table()
    plain, labelled = (
        lh.cross_fit(table, y.to_numpy(), z[:, 1:], lh.FeatureMap()) for table in (X, X.set_axis(X.index[::-1]))
    )
    assert plain.scores == labelled.scores


@pytest.mark.slow
def test_the_animal_taxonomy_beats_ols_out_of_fold(data):
    table = pd.read_csv(data / "animal_traits" / "nodes.csv", index_col="node")
    logs = np.log(table[["brain_body_mass_kg", "brain_mass_kg"]].dropna())
    edges = pd.read_csv(data / "animal_traits" / "edges.csv")
    scores = lh.cross_fit(logs.iloc[:, :1], logs.iloc[:, 1], edges, LorentzEmbedder(seed=0)).scores
    assert scores.rmse <= 0.30
    assert scores.ols_rmse == pytest.approx(0.78, abs=0.01)


def test_compare_warns_once_of_a_supervised_embedding():
    X, y, z = examples.table(40)
    embedding = lh.Embedding(z, X.index, info={"supervised_nodes": [0]})
    with pytest.warns(UserWarning, match="flatter") as caught:
        lh.compare(X, y, embedding, folds=2, k=15)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_cross_fit_says_when_its_intervals_hold_no_representation_error():
    X, y, graph, _ = examples.network(60)
    for uncertainty, is_said in ((None, True), ("laplace", False)):
        embedder = LorentzEmbedder(uncertainty=uncertainty, seed=0)
        crossed = lh.cross_fit(X, y, graph, embedder, folds=2, holdout="responses", k=20)
        texts = repr(crossed), crossed.summary(), crossed.intervals().attrs.get("note", "")
        assert ["locations treated as fixed" in text for text in texts] == [is_said] * 3
