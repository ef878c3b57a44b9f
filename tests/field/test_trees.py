"""Fits on a tree as users meet them: against R's figures, at new tips, with jumps, and saved."""

import json
import re
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder, hierarchy_graph, read_tree, read_trees
from lhwr_torch.field.solvers import _tree_posterior
from tests.field import trees

PGLS = {"vary": ["Intercept"], "criterion": "ml"}


def planted(jump=0.0, tips=200, seed=0):
    """The slope jumps on the clade that is nearest in size to a quarter of the tips."""
    rng = np.random.default_rng(seed)
    tree, nodes = trees.yule_tree(rng, tips)
    inside = trees.below(tree, nodes)
    clade = int(np.abs(inside.sum(0) - tips / 4).argmin())
    X = pd.DataFrame({"x": 5 + 2 * rng.standard_normal(tips)}, pd.Index(nodes, name="node"))
    y = trees.brownian(rng, tree, nodes) + (1 + jump * inside[:, clade]) * (X["x"] - 5) + rng.normal(0, 0.5, tips)
    return tree, X, y, clade, inside[:, clade]


def assert_agrees(fit, reference):
    effects = fit.effects()
    np.testing.assert_allclose((effects["estimate"] - reference["coef"]) / reference["se"], 0, atol=0.01)
    np.testing.assert_allclose(effects["se"], reference["se"], rtol=0.02)
    assert fit.likelihood()["aic"] == pytest.approx(reference["AIC"], abs=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("name", "file"), [("lizards", "tree.nwk"), ("alien_mammals", "trees.nwk")])
def test_pagels_lambda_is_phylolms(data, name, file):
    table, tree = pd.read_csv(data / name / "nodes.csv"), read_tree(data / name / file)
    references = json.loads((data / name / "r_reference.json").read_text())
    for reference in (each for model, each in references.items() if model.endswith("lambda")):
        fit = lh.fit_formula(reference["formula"], table, tree, **PGLS)
        assert_agrees(fit, reference)
        assert fit.components()["share"]["tree", "Intercept"] == pytest.approx(reference["optpar"], abs=0.002)
    assert f"the tree holds {reference['optpar']:.2f} of" in lh.fit_formula(reference["formula"], table, tree).summary()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_meta_analysis_is_metafors(data):
    table, tree = pd.read_csv(data / "offspring_size/nodes.csv"), read_tree(data / "offspring_size/tree.nwk")
    references = json.loads((data / "offspring_size/r_reference.json").read_text())
    for model, terms in (("mean", "1"), ("mods", "environment + amniotes")):
        options = {"vary": ["Intercept"], "criterion": "reml", "variances": "vi"}
        fit = lh.fit_formula(f"yi ~ {terms} + (1 | article)", table, tree, **options)
        assert_agrees(fit, references[model])
        variances = fit.components()["sd"].droplevel("term")[["article", "noise", "node", "tree"]] ** 2
        np.testing.assert_allclose(variances, references[model]["sigma2"], atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_pool_over_trees_follows_rubins_rules_on_phylolms_fits(data):
    table, formula = pd.read_csv(data / "alien_mammals/nodes.csv"), "log(gestaLen) ~ log(adultMass)"
    reference = pd.DataFrame(json.loads((data / "alien_mammals/r_reference.json").read_text())["trees"])
    pool = lh.pool(
        lh.fit_formula(formula, table, tree, **PGLS) for tree in read_trees(data / "alien_mammals/trees.nwk")
    )
    se = ((reference["se"] ** 2).mean() + (1 + 1 / 101) * reference["slope"].var()) ** 0.5
    assert pool.effects()["estimate"].iloc[1] == pytest.approx(reference["slope"].mean(), abs=0.01 * se)
    assert pool.effects()["se"].iloc[1] == pytest.approx(se, rel=0.02)
    assert "over 101 trees" in pool.summary()


def test_neither_the_form_of_the_tree_nor_its_unit_nor_an_outgroup_changes_the_fit():
    tree, X, y, *_ = planted()
    expected, rescaled, rooted = lh.fit(X, y, tree).effects(), tree.copy(), tree.copy()
    for *_, values in rescaled.edges(data=True):
        values["length"] *= 1e6
    rooted.add_edges_from([(0, -1, {"length": 50}), (-2, -1, {"length": 51})])
    for form in (rescaled, rooted, tree.to_undirected(), tree.reverse()):
        pd.testing.assert_frame_equal(lh.fit(X, y, form).effects(), expected, atol=1e-6)


def test_a_taxonomy_is_a_tree_whose_branches_count_one():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {level: [f"{level}{i // size}" for i in range(90)] for level, size in {"o": 30, "g": 3, "s": 1}.items()}
    )
    X = pd.DataFrame({"x": rng.standard_normal(90)}, pd.Index(table["s"], name="node"))
    y = X["x"] + rng.standard_normal(30).repeat(3) + 0.5 * rng.standard_normal(90)
    fit = lh.fit(X, y, hierarchy_graph(table, ["o", "g", "s"]), **PGLS)
    sd = fit.components()["sd"].to_numpy()
    covariance = sd[0] ** 2 / 3 * sum(np.equal.outer(own, own) for own in table.to_numpy().T) + sd[1] ** 2 * np.eye(90)
    x = np.column_stack([np.ones(90), X])
    np.testing.assert_allclose(
        fit.effects()["se"] ** 2, np.linalg.inv(x.T @ np.linalg.solve(covariance, x)).diagonal(), 1e-5
    )
    edges = pd.DataFrame([*table[["s", "g"]].to_numpy(), *table[["g", "o"]].to_numpy()], columns=["child", "parent"])
    pd.testing.assert_frame_equal(lh.fit(X, y, lh.Network(edges), **PGLS).effects(), fit.effects(), atol=1e-5)


def test_a_jump_is_named_with_its_size_and_sharpens_the_estimates(tmp_path):
    tree, X, y, clade, inside = planted(1)
    fit = lh.fit(X, y, tree, jumps=True)
    (shift,) = fit.shifts().itertuples()
    assert (shift.term, shift.clade, shift.rows) == ("x", clade, inside.sum())
    knowing = (
        lh.fit(X.assign(jump=(X["x"] - X["x"].mean()) * inside), y, tree, vary=["Intercept"]).effects().loc["jump"]
    )
    se = (shift.upper - shift.estimate) / 1.96
    assert abs(shift.estimate - knowing["estimate"]) < 2 * (se**2 - knowing["se"] ** 2) ** 0.5  # Hausman's test
    assert 1 < (shift.upper - shift.lower) / (knowing["upper"] - knowing["lower"]) < 2
    assert shift.probability > 0.5
    errors = [(each.coef["x"] - 1 - inside).std() for each in (fit, lh.fit(X, y, tree))]
    assert errors[0] < 0.8 * errors[1]
    assert fit.variation().loc["x", "p"] < 0.01

    x, nodes = np.column_stack([np.ones(200), X]), X.index.to_numpy()
    dense = trees.dense_field(fit, tree, x, y.to_numpy(), nodes, nodes, np.full(200, fit.stats.sigma2))
    np.testing.assert_allclose(fit.intervals()["se"] ** 2, (dense.response + dense.smoothing).diagonal(), rtol=1e-7)
    assert f"with a mean of {fit.coef['x'][inside].mean():.3g} inside" in " ".join(fit.summary().split())
    lh.write_report(fit, tmp_path / "report.html")
    assert f"<td>x</td><td>{clade}</td><td>{inside.sum()}</td>" in (tmp_path / "report.html").read_text()
    assert [text.get_text() for text in lh.plot.coefficients(fit, "x").texts] == ["1"]
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(lh.load(tmp_path / "fit").shifts(), fit.shifts())
    pd.testing.assert_frame_equal(lh.load(tmp_path / "fit").intervals(), fit.intervals())


def test_the_jump_of_the_manuals_example_is_found():
    folder = Path(__file__).parents[2] / "examples"
    traits = pd.read_csv(folder / "traits.csv", index_col="species")
    (shift,) = (
        lh.fit_formula("log(rate) ~ log(mass)", traits, read_tree(folder / "tree.nwk"), jumps=True)
        .shifts()
        .itertuples()
    )
    assert (shift.term, shift.rows) == ("log(mass)", (traits["clade"] == "B").sum())
    assert shift.lower < -0.25 < shift.upper


def test_a_jump_between_the_two_halves_leaves_the_root_open_and_its_level_is_at_the_mean():
    tree, X, *_ = planted()
    smaller = min((trees.below(tree, X.index)[:, child] for child in (1, 2)), key=sum)
    noise = np.random.default_rng(1).normal(0, 0.3, 200)
    fit = lh.fit(X, X["x"] * (1 + 2 * smaller) + noise, tree, jumps=True)
    slope, level = (fit.shifts().set_index("term").loc[term] for term in ("x", "Intercept"))
    assert (slope["rows"], slope["estimate"]) == pytest.approx((smaller.sum(), 2), abs=0.2)
    assert slope["probability"] > 0.9
    assert fit.effects().loc["x", "lower"] < 1 < 3 < fit.effects().loc["x", "upper"]
    assert level["estimate"] == pytest.approx(2 * X["x"].mean(), abs=0.5)
    inside = re.search(r"Intercept by .*? with a mean of (\S+) inside", " ".join(fit.summary().split()))[1]
    assert float(inside) == pytest.approx(3 * X["x"].mean(), abs=0.3)


def test_lengths_that_are_not_read_and_trees_that_differ_draw_a_warning():
    tree, X, y, *_ = planted(tips=30)
    edges, fit = nx.to_pandas_edgelist(tree), lh.fit(X, y, tree)
    for source in (edges, edges.rename(columns={"length": "weight"}), nx.DiGraph(tree.edges(data=True))):
        with pytest.warns(UserWarning, match="If they are branch lengths"):
            lh.fit(X, y, lh.Network(source))
    pd.testing.assert_frame_equal(lh.fit(X, y, nx.DiGraph(tree.edges(data=True), dated=True)).coef, fit.coef)
    first, last = X.index[[0, -1]]
    with pytest.warns(UserWarning, match="fit again on this tree"):
        fit.predict(X, nx.relabel_nodes(tree, {first: last, last: first}))
    with pytest.raises(ValueError, match="no node of training"):
        fit.predict(X, nx.relabel_nodes(tree, "new {}".format))
    on_one_tip = lh.fit(X.set_axis(X.index[[0] * 30]), y.to_numpy(), tree, vary=[])
    np.testing.assert_allclose(on_one_tip.effects()["estimate"], np.polyfit(X["x"], y, 1)[::-1])


def test_without_a_jump_none_is_found():
    tree, X, y, *_ = planted()
    fit = lh.fit(X, y, tree, jumps=True)
    assert fit.shifts().columns.tolist() == ["term", "clade", "rows", "estimate", "lower", "upper", "probability"]
    assert fit.shifts().empty
    assert "No clade shows a clear jump" in fit.summary()
    assert fit.alternatives().index.tolist() == ["ols", "tree", "pgls"]
    assert fit.alternatives()["rmse"]["pgls"] == lh.fit(X, y, tree, **PGLS).alternatives()["rmse"]["tree"]


def test_the_test_of_variation_keeps_its_level_beside_an_intercept_that_evolves():
    tree, X, y, *_ = planted(tips=100)
    network, rng = lh.Network(tree), np.random.default_rng(0)
    tables = (X.assign(x=rng.standard_normal(100)) for _ in range(30))
    p = pd.DataFrame([lh.fit(each, y - X["x"] + each["x"], network).variation()["p"] for each in tables])
    assert p["Intercept"].max() < 0.05
    assert 0.3 < p["x"].median() < 0.7


def test_new_tips_may_split_old_branches_and_lie_outside_the_old_root(tmp_path):
    (tmp_path / "trees.nwk").write_text(
        "((a:2,b:2):3,((c:1,d:1):2,(e:2,f:2):1):2);\n"
        "(out:7,(((a:1,new:1):1,b:2):3,(((c:1,d:1):1,stem:2):1,(e:2,f:2):1):2):2);\n"
        "(out:7,((a:1,new:1):4,(d:2,stem:2):3):2);"
    )
    (small, large, partial), rng = read_trees(tmp_path / "trees.nwk"), np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.standard_normal(33)}, pd.Index([*"abcdef" * 5, "new", "stem", "out"], name="node"))
    y = np.tile(rng.standard_normal(6), 5) + 0.3 * rng.standard_normal(30)
    fit = lh.fit(X[:30], y, small)
    expected = lh.fit(X[:30], y, large).prediction_intervals(X[30:], large)
    for tree in (large, partial):
        pd.testing.assert_frame_equal(fit.prediction_intervals(X[30:], tree), expected, atol=1e-8)
    for *_, values in large.edges(data=True):
        values["length"] *= 10
    with pytest.warns(UserWarning, match="fit again on this tree"):
        fit.predict(X[30:], large)
    with pytest.raises(ValueError, match="the new graph is none"):
        fit.predict(X[30:], nx.complete_graph(X.index.unique()))


def test_a_new_tip_inside_a_clade_takes_its_jump():
    tree, X, y, clade, _ = planted(1)
    larger = nx.DiGraph([(-1, clade, {"length": 0.0}), *tree.edges(data=True)], hierarchy=True, dated=True)
    fit, new = lh.fit(X, y, tree, jumps=True), pd.DataFrame({"x": [9.0]}, pd.Index([-1], name="node"))
    assert len(fit.shifts()) == 1
    np.testing.assert_allclose(fit.predict(new, larger), fit.predict(new.rename({-1: clade}), tree))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_draws_sums_and_folds_agree_with_the_fit(family):
    tree, X, y, *_ = planted(tips=60)
    y = {"gaussian": y, "binomial": y > y.sample(frac=1, random_state=0).to_numpy(), "poisson": np.exp(y / 3) // 1}[
        family
    ]
    fit = lh.fit(X, y, tree, family=family)
    table = fit.intervals()
    assert float(fit.propagate(lambda coef: coef[3, 1]).se) == pytest.approx(table["se"].iloc[7], rel=1e-6)
    np.testing.assert_allclose(fit.draws(4000).std(0).flatten(), table["se"], rtol=0.06)
    crossed, kept = lh.cross_fit(X, y, tree, folds=np.arange(60) % 2, family=family), np.arange(60) % 2 == 0
    expected = lh.fit(X[kept], y[kept], tree, family=family).predict(X[~kept], tree)
    np.testing.assert_allclose(crossed.predictions[~kept], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_tree_stands_beside_its_embedding():
    tree, X, y, clade, _ = planted(1, tips=120)
    embedding = LorentzEmbedder(dim=4, seed=0).fit(tree)
    fit = lh.fit(X, y, embedding, estimator="field", links=tree, jumps=True)
    assert {"geodesic", "tree", "jumps"} <= set(fit.components().index.unique("component"))
    assert fit.shifts()["clade"].tolist() == [clade]
    assert {"field", "links", "field+links", "pgls"} <= set(fit.alternatives().index)
    np.testing.assert_allclose(fit.draws(4000).std(0).flatten(), fit.intervals()["se"], rtol=0.07)
    assert "Phylogenetic signal" in fit.summary()


def test_what_a_tree_cannot_do_is_refused_or_handed_to_the_general_solver(monkeypatch):
    tree, X, y, *_ = planted(tips=60)
    with pytest.raises(ValueError, match="did not look for shifts"):
        lh.fit(X, y, tree).shifts()
    z = lh.simulate.uniform_ball(60, 2.0, seed=0)
    with pytest.raises(ValueError, match="needs a tree"):
        lh.fit(X, y, z, estimator="field", jumps=True)
    with pytest.raises(ValueError, match="jumps belongs to the field"):
        lh.fit(X, y, z, jumps=True)
    expected = lh.fit(X, y, tree, group_effects=np.arange(60) % 10).effects()
    monkeypatch.setattr(_tree_posterior, "MOST_GROUP_EFFECTS", 5)
    pd.testing.assert_frame_equal(lh.fit(X, y, tree, group_effects=np.arange(60) % 10).effects(), expected)
    with pytest.raises(ValueError, match="Leave out jumps"):
        lh.fit(X, y, tree, group_effects=np.arange(60) % 10, jumps=True)
