"""Pooling fits over embeddings."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import stats
from typer.testing import CliRunner

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder
from lhwr_torch.cli._commands import app
from lhwr_torch.inference._pooling import pooled_variation


def fits_of(count=3, blur=0.3, **options):
    rng = np.random.default_rng(0)
    z, x = lh.simulate.uniform_ball(80, 2.0, seed=rng), rng.standard_normal(80)
    y = x * z[:, 1].numpy() / 3 + 0.3 * rng.standard_normal(80)
    return [lh.fit(x, y, lh.geometry.exp(z, blur * rng.standard_normal((80, 2))), **options) for _ in range(count)]


TABLES = {
    "intervals": lambda fit: fit.intervals(),
    "effects": lambda fit: fit.effects(),
    "averages": lambda fit: fit.averages(np.arange(80) % 3),
}


@pytest.mark.parametrize("options", [{"k": 30}, {"estimator": "field"}])
def test_tables_follow_rubins_rules_and_are_saved(options, tmp_path):
    fits = fits_of(**options)
    pooled = lh.pool(fits)
    pooled.save(tmp_path / "pool.lhwr")
    for table_of in TABLES.values():
        found, tables = table_of(pooled), [table_of(fit) for fit in fits]
        estimates, se = (np.stack([table[column] for table in tables]) for column in ("estimate", "se"))
        between = 4 / 3 * estimates.var(0, ddof=1)
        expected = [estimates.mean(0), between**0.5, ((se**2).mean(0) + between) ** 0.5]
        np.testing.assert_allclose(found[["estimate", "se_between", "se"]].T, expected)
        assert found.columns.tolist() == [*tables[0].columns, "se_between"]
        assert_frame_equal(table_of(lh.load(tmp_path / "pool.lhwr")), found)
    assert_frame_equal(pooled.coef, sum(fit.coef for fit in fits) / 3)
    assert pooled.test("x0")["p"] == pytest.approx(pooled.effects().loc["x0", "p"])
    assert "pooled over 3 embeddings" in " ".join(pooled.summary().split())
    lh.write_report(pooled, tmp_path / "report.html", groups=np.arange(80) % 3)
    assert "se_between" in (tmp_path / "report.html").read_text("utf-8")


def test_equal_fits_pool_to_themselves():
    fits = fits_of(blur=0, estimator="field")
    for table_of in (*TABLES.values(), lambda fit: fit.variation()):
        assert_frame_equal(table_of(lh.pool(fits)).drop(columns="se_between", errors="ignore"), table_of(fits[0]))


def test_tests_that_disagree_pool_to_a_larger_p():
    p = np.array([0.032, 0.14, 0.004])
    scores = stats.norm.isf(p)
    between = 4 / 3 * scores.var(ddof=1)
    expected = stats.t.sf(scores.mean() / (1 + between) ** 0.5, 2 * (1 + 1 / between) ** 2)
    found = pooled_variation([pd.DataFrame({"sd": [1.0], "p": [each]}) for each in p])
    assert found.loc[0, "p"] == pytest.approx(expected) and expected > np.median(p)


def test_unlike_fits_are_refused():
    (fit,) = fits_of(1, k=30)
    other = lh.fit(fit.internal.rows.x["x0"], fit.internal.rows.y + 1, fit.internal.locations.z, k=30)
    for fits, problem in [
        ([fit], "at least two"),
        ([fit, other], "responses"),
        ([fit, *fits_of(1, estimator="field")], "estimator"),
    ]:
        with pytest.raises(ValueError, match=problem):
            lh.pool(fits)
    with pytest.raises(TypeError, match="not a Pool"):
        lh.pool([fit, lh.pool([fit, fit])])


@pytest.mark.slow
def test_the_command_line_pools_successive_seeds_and_holds_terms_constant(tmp_path):
    graph, rng = nx.relabel_nodes(nx.karate_club_graph(), "n{}".format), np.random.default_rng(0)
    table = pd.DataFrame({"node": list(graph), "x": rng.standard_normal(34), "y": rng.standard_normal(34), "v": 0.1})
    table["g"] = np.arange(34) % 2
    table.to_csv(tmp_path / "nodes.csv", index=False)
    nx.to_pandas_edgelist(graph)[["source", "target"]].to_csv(tmp_path / "edges.csv", index=False)
    command = ["fit", tmp_path / "nodes.csv", "--id", "node", "--edges", tmp_path / "edges.csv", "--formula", "y ~ x"]
    command += [
        "--estimator",
        "field",
        "--vary",
        "Intercept",
        "--variances",
        "v",
        "--by",
        "g",
        "--out",
        tmp_path / "out",
    ]
    for _ in range(2):  # a second run knows the first one's files
        run = CliRunner().invoke(app, [*map(str, command), "--embeddings", "2", "--seed", "3"])
        assert run.exit_code == 0, run.output
    pooled = lh.load(tmp_path / "out")
    assert_frame_equal(pd.read_csv(tmp_path / "out/effects.csv", index_col="term"), pooled.effects(), rtol=1e-5)
    assert json.loads((tmp_path / "out/summary.json").read_text())["embeddings"] == 2
    assert pooled.coef["x"].std() < 1e-12 and (pooled.internal.rows.variances == 0.1).all()
    assert "lh.pool" not in run.output
    edges = pd.read_csv(tmp_path / "edges.csv")
    found, expected = pooled.fits[1].internal.locations.embedding, LorentzEmbedder(seed=4).fit(edges)
    np.testing.assert_allclose(found.z, expected.z)
