import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder
from lhwr_torch.inference._result import Result
from lhwr_torch.inference.summary._verdict import HeldOut, verdict
from lhwr_torch.support._notes import Caveat, Risk, ranked
from tests import examples


def test_the_four_gravest_caveats_come_first_and_no_note_is_lost():
    caveats = [Caveat(risk, f"{risk.name}.", "Act.") for risk in Risk]
    notes = ranked(["A remark.", str(caveats[0]), *pickle.loads(pickle.dumps(caveats[::-1])), "A remark."])
    assert notes == (caveats[:4], caveats[4:], ["A remark."])


def test_caveats_of_the_graph_and_the_table_keep_their_rank_in_a_saved_fit(tmp_path):
    X, y, graph, _ = examples.network(60)
    graph.add_edge(100, 101)
    table = X.assign(y=y.mask(y.index < 20)).rename_axis("node")
    embedding = LorentzEmbedder(uncertainty=None).fit(nx.Graph(graph))
    with pytest.warns(UserWarning, match="left out"):
        fit = lh.fit_formula("y ~ a", table, embedding, k=20)
    fit.save(tmp_path / "fit")
    text = lh.load(tmp_path / "fit").summary()
    assert text == fit.summary()
    order = ["1. 20 of 60 rows", "2. Intervals hold", "locations treated as fixed", "3. The graph has", "Details"]
    assert sorted(order, key=text.index) == order
    assert text.count("What to do") == 3
    assert {type(note) for note in embedding.info["notes"]} == {str}


def test_the_summary_runs_neither_the_alternatives_nor_the_tests(monkeypatch):
    X, _, z = examples.table()
    fit = lh.fit(X, X["a"] + np.random.default_rng(1).standard_normal(80), z, k=[20, 79])
    monkeypatch.delattr(Result, "alternatives")
    monkeypatch.delattr(lh.Fit, "variation")
    assert fit.k == 79
    assert all(name in fit.summary() for name in ("alternatives()", "variation()"))


def test_a_fit_that_flattens_a_varying_term_says_so():
    result = lh.fit(*examples.table(), k=20).internal
    variation = pd.DataFrame({"sd": result.coef.std() * [1, 5], "p": 0.01})
    effects = verdict(result, result.against_ols, variation).effects
    assert ["smooths much" in effect.detail for effect in effects] == [False, True]


def test_the_answers_do_not_contradict_one_another():
    X, _, z = examples.table()
    result = lh.fit(X, X["a"] + np.random.default_rng(1).standard_normal(80), z, k=[20, 79]).internal

    def text(p, held_out=None):
        variation = pd.DataFrame({"sd": 0.1, "p": [0.5, p]}, result.coef.columns)
        answers = verdict(result, result.alternatives, variation, held_out).answers
        return " ".join(f"{answer.short} {answer.reason}" for answer in answers)

    for claim in ("may be constant", "Report the global coefficients"):
        assert claim in text(0.5)
        assert claim not in text(0.01)
        assert claim not in text(0.5, HeldOut(0.5, 1.0, 0.3, 0.7))
    assert "It decides" in text(0.5, HeldOut(0.5, 1.0, 0.3, 0.7))
