import numpy as np
import pandas as pd
import polars as pl
import pytest

import lhwr_torch as lh
from lhwr_torch.cli import main

N = 40
OPTIONS = {"family": "binomial", "metric": "euclidean", "k": 30}


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(N, 3)).round(3), columns=["a", "u", "v"])
    table["n"] = rng.integers(1, 9, N)
    table["s"] = rng.binomial(table.n, 1 / (1 + np.exp(-table.a)))
    table["y"] = (2 * table.s > table.n).astype(int)
    return table.assign(**{"no luck": table.n - table.s})


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    assert stop.value.code == 0


def fit_file(path, formula, monkeypatch):
    monkeypatch.setattr("lhwr_torch.cli._analysis.render", lambda *arguments: "")  # the report takes most of the time
    where = ["--coordinates", "u,v", "--metric", "euclidean", "--k", 30]
    run("fit", path, "--formula", formula, "--family", "binomial", *where, "--out", path.parent / "out")
    return pd.read_csv(path.parent / "out" / "coefficients.csv")["estimate"].to_numpy().reshape(N, -1)


@pytest.mark.parametrize("left", ["cbind(s, n - s)", "cbind(yes = s, no = `no luck`)", "cbind(n - `no luck`, n - (s))"])
def test_cbind_is_the_share_weighted_by_the_trials(left, table, tmp_path):
    table.loc[3, ["s", "n", "no luck"]] = 0
    z = table[["u", "v"]]
    expected = lh.fit(table[["a"]], (table.s / table.n).fillna(0), z, weights=table.n, **OPTIONS)
    lh.fit_formula(f"{left} ~ a", table, z, **OPTIONS).save(tmp_path / "fit.lhwr")
    fit = lh.load(tmp_path / "fit.lhwr")
    np.testing.assert_allclose(fit.coef, expected.coef)
    np.testing.assert_allclose(fit.predict(table[["a"]], z), expected.predict(table[["a"]], z))


def test_the_command_line_fits_cbind_and_predicts_from_the_trials_alone(table, tmp_path, monkeypatch):
    z = table[["u", "v"]]
    expected = lh.fit(table[["a"]], table.s / table.n, z, weights=table.n, **OPTIONS)
    table.to_csv(tmp_path / "table.csv", index=False)
    np.testing.assert_allclose(fit_file(tmp_path / "table.csv", "cbind(s, n - s) ~ a", monkeypatch), expected.coef)
    table.assign(s=np.nan).to_csv(tmp_path / "new.csv", index=False)
    run("predict", tmp_path / "out", tmp_path / "new.csv", "--out", tmp_path / "predictions.csv")
    columns = ["prediction", "lower", "upper"]
    intervals = expected.prediction_intervals(table[["a"]], z, weights=table.n)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "predictions.csv")[columns], intervals[columns])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("cbind(s, n - s) ~ a", {"family": "gaussian"}, "family='binomial'"),
        ("factor(y) ~ a", {"family": "poisson"}, "family='binomial'"),
        ("factor(n) ~ a", {}, "needs two labels"),
        ("factor(y) ~ a + y", {}, "explain itself"),
        ("cbind(s, n - s) ~ a", {"weights": np.ones(N)}, "Leave out weights"),
        ("cbind(n, s - n) ~ a", {}, "s - n is -"),
        ("cbind(s / n, n - s) ~ a", {}, "s / n is 0."),
        ("cbind(s) ~ a", {}, "successes and the failures"),
        ("log(cbind(s, n)) ~ a", {}, "whole response"),
    ],
)
def test_a_doubtful_binomial_response_is_refused(formula, options, message, table):
    with pytest.raises(ValueError, match=message):
        lh.fit_formula(formula, table, table[["u", "v"]], **OPTIONS | options)


@pytest.mark.parametrize("left", ["factor(y)", "as.factor(code)", "C(code)", "factor(word)", "factor(2 * s > n)"])
def test_the_second_level_of_a_factor_counts_as_one(left, table, tmp_path):
    table["code"], table["word"] = 9 + table.y, np.where(table.y, "Yes", "no")
    z = table[["u", "v"]]
    expected = lh.fit(table[["a"]], table.y, z, **OPTIONS)
    lh.fit_formula(f"{left} ~ a", table, z, **OPTIONS).save(tmp_path / "fit.lhwr")
    fit = lh.load(tmp_path / "fit.lhwr")
    np.testing.assert_allclose(fit.coef, expected.coef)
    np.testing.assert_allclose(fit.predict(table[["a"]], z), expected.predict(table[["a"]], z))


@pytest.mark.parametrize("left", ["risk", "factor(risk)"])
def test_the_command_line_keeps_the_order_of_levels_in_parquet(left, table, tmp_path, monkeypatch):
    table["risk"] = pd.Categorical.from_codes(table.y, ["low", "high"])
    table["size"] = pd.Categorical.from_codes(np.arange(N) % 2, ["small", "large"])
    table.to_parquet(tmp_path / "table.parquet")
    X, z = table[["a"]].assign(large=np.arange(N) % 2), table[["u", "v"]]
    expected = lh.fit(X, table.y, z, **OPTIONS)
    np.testing.assert_allclose(fit_file(tmp_path / "table.parquet", f"{left} ~ a + size", monkeypatch), expected.coef)
    table.to_csv(tmp_path / "new.csv", index=False)
    run("predict", tmp_path / "out", tmp_path / "new.csv", "--out", tmp_path / "predictions.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "predictions.csv")["prediction"], expected.predict(X, z))


def test_the_order_of_a_polars_enum_decides_what_counts_as_one(table):
    risk = pl.Series(np.where(table.y, "high", "low")).cast(pl.Enum(["low", "high"]))
    z = table[["u", "v"]]
    fit = lh.fit_formula("risk ~ a", pl.DataFrame({"risk": risk, "a": table.a.to_numpy()}), z, **OPTIONS)
    np.testing.assert_allclose(fit.coef, lh.fit(table[["a"]], table.y, z, **OPTIONS).coef)
