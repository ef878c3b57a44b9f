"""Formulas from Python follow the command line's rules, and both equal a design made by hand."""

import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

import lhwr_torch as lh
from tests import examples

FORMULA = "log(y) ~ scale(a) + g + C(year)"


@pytest.fixture
def study():
    X, y, z = examples.table()
    columns = {"y": np.exp(y), "g": np.array(["p", "q"])[X.index % 2], "year": 2020 + X.index % 3}
    return X.assign(node=[f"n{i}" for i in X.index], **columns), z


def by_hand(table, training):
    a = (table["a"] - training["a"].mean()) / training["a"].std()
    return pd.concat([a, table["g"] == "q", table["year"] == 2021, table["year"] == 2022], axis=1, keys=range(4))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, lambda table: table.set_index("node")])
def test_it_equals_a_design_by_hand_and_predicts_raw_rows_also_after_saving(study, convert, tmp_path):
    table, z = study
    old, new, embedding = table[:70], table[70:].drop(columns="y"), lh.Embedding(z.flip(0), table["node"][::-1])
    expected = lh.fit(by_hand(old, old), np.log(old["y"]), z[:70], k=40)
    lh.fit_formula(FORMULA, convert(old), embedding, k=40).save(tmp_path / "fit")
    fit = lh.load(tmp_path / "fit")
    assert fit.coef.columns.tolist() == ["Intercept", "scale(a)", "g[T.q]", "C(year)[T.2021]", "C(year)[T.2022]"]
    np.testing.assert_allclose(fit.coef, expected.coef)
    intervals = fit.prediction_intervals(convert(new), embedding, method="conditional")
    np.testing.assert_allclose(
        intervals, expected.prediction_intervals(by_hand(new, old), z[70:], method="conditional")
    )
    assert intervals.index.tolist() == new["node"].tolist()


def test_unusable_rows_are_left_out_and_said_in_training_and_empty_in_prediction(study):
    table, z = study
    dirty = table.assign(a=table["a"].mask(table.index == 2), year=table["year"].mask(table.index == 5))
    with pytest.warns(UserWarning, match="2 of 80 rows were left out for empty cells, in 'a', 'year'"):
        fit = lh.fit_formula(FORMULA, dirty, z, k=40)
    kept = table.drop([2, 5])
    assert_frame_equal(fit.coef, lh.fit_formula(FORMULA, kept, z[kept.index.tolist()], k=40).coef)
    assert "2 of 80 rows" in fit.summary()
    with pytest.warns(UserWarning, match="left out") as caught:
        predictions = fit.predict(dirty.assign(g=table["g"].mask(table.index == 7, "r")), z)
    assert "no such category in 'g': 'r'" in str(caught[1].message)
    assert predictions.index[predictions.isna()].tolist() == [2, 5, 7]
    np.testing.assert_allclose(predictions.dropna(), fit.fitted.drop(7))
    with pytest.warns(UserWarning, match="not in the graph: 'n0'"):
        assert len(lh.fit_formula(FORMULA, table, lh.Embedding(z[1:], table["node"][1:]), k=40).coef) == 79


def test_a_categorical_keeps_its_base_level_and_the_formula_decides_the_intercept(study):
    table, z = study
    ordered = table.assign(g=pd.Categorical(table["g"], ["unused", "q", "p"]))
    fit, plain = lh.fit_formula("y ~ g", ordered, z, k=40), lh.fit_formula("y ~ g", table, z, k=40)
    np.testing.assert_allclose(fit.coef["g[T.p]"], -plain.coef["g[T.q]"])
    np.testing.assert_allclose(fit.predict(table, z), plain.fitted)
    assert lh.fit_formula("y ~ a - 1", table, z, k=40).coef.columns.tolist() == ["a"]
    np.testing.assert_allclose((mean := lh.fit_formula("y ~ 1", table, z, k=40)).predict(table, z), mean.fitted)


@pytest.fixture
def run(study, lhwr, tmp_path):
    """Fit a changed table from a file and from Python, and check that both agree."""
    z = pd.DataFrame(study[1].numpy(), columns=list("tuv"))

    def both(table, formula=FORMULA):
        table.join(z).to_csv(tmp_path / "t.csv", index=False)
        lhwr("fit", tmp_path / "t.csv", "--formula", formula, "--lorentz", "t,u,v", "--k", 40, "--out", tmp_path)
        coef = lh.load(tmp_path).coef
        python = lh.fit_formula(formula, table, z, k=40).coef
        assert_frame_equal(coef.reset_index(drop=True), python.reset_index(drop=True))
        return python, " ".join(json.loads((tmp_path / "summary.json").read_text())["notes"])

    return both


@pytest.mark.slow
def test_two_spellings_of_a_level_are_one_level(study, run):
    table = study[0]
    spelt = [f"{year}.0" if i % 4 else str(year) for i, year in enumerate(table["year"])]
    assert_frame_equal(run(table.assign(year=spelt))[0], run(table)[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(left out|as missing|as a category)")
@pytest.mark.parametrize("column", ["year", "g", "a"])
def test_na_is_missing_and_no_level(study, run, column):
    table, gaps = study[0], study[0].index % 11 == 0
    coef, notes = run(table.assign(**{column: table[column].astype(str).mask(gaps, "NA")}))
    assert_frame_equal(coef, run(table.assign(**{column: table[column].mask(gaps)}))[0])
    assert len(coef) == 72
    assert column == "a" or "'NA' count(s) as missing" in notes


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*count")
def test_na_among_two_letter_codes_and_near_spellings_are_levels_with_a_note(study, run):
    table = study[0]
    coef, notes = run(table.assign(g=table["g"].map({"p": "EU", "q": "NA"})))
    np.testing.assert_allclose(coef["g[T.NA]"], run(table)[0]["g[T.q]"])
    assert "'NA' count(s) as a category" in notes
    coef, notes = run(table.assign(g=["P", "q.", *table["g"][2:]]))
    assert_frame_equal(coef, run(table)[0])
    assert "'P', 'q.' count(s) as 'p', 'q'" in notes


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ a + g", "y ~ C(year) + year:a"])
def test_the_command_line_leaves_a_row_of_an_unseen_category_empty(study, run, lhwr, tmp_path, formula):
    run(study[0], formula)
    new = pd.read_csv(tmp_path / "t.csv")
    new.loc[1, ["g", "year"]] = "r", 1999
    new.to_csv(tmp_path / "new.csv", index=False)
    predictions = pd.read_csv(io.StringIO(lhwr("predict", tmp_path, tmp_path / "new.csv")))["prediction"]
    assert predictions.isna().tolist() == (new.index == 1).tolist()
    np.testing.assert_allclose(predictions.dropna(), np.delete(lh.load(tmp_path).fitted.to_numpy(), 1))
