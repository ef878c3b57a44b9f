"""Origins, units and names change nothing, and data that mislead draw a caveat."""

import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh
from experiments.ordinary_data import sample
from tests import examples


@pytest.fixture(scope="module")
def rows():
    X, y, z = examples.table(120)
    rng = np.random.default_rng(1)
    return X.assign(y=y, b=np.exp(1.5 * rng.standard_normal(120)), g=rng.choice(["p", "q", "r"], 120)), z


def field(formula, table, z, **options):
    return lh.fit_formula(formula, table, z, estimator="field", **options)


@pytest.mark.parametrize(
    "formula", ["y ~ a * b + g", "y ~ a * g + b", "y ~ g + g:a + b", "y ~ a + I(a^2) + b + g", "y ~ 0 + g + a + b"]
)
def test_origins_units_and_the_names_of_categories_change_no_fit(rows, formula):
    table, z = rows
    changed = table.assign(a=5 - 30 * table["a"], b=table["b"] / 1000 + 2, g=table["g"].replace("p", "z"))
    first, second = field(formula, table, z), field(formula, changed, z)
    np.testing.assert_allclose(second.fitted, first.fitted, atol=1e-4)
    np.testing.assert_allclose(second.variation()["p"], first.variation()["p"], atol=0.002)
    assert second.stats.aic == pytest.approx(first.stats.aic, abs=1e-3)


def test_a_formula_chooses_the_baseline_and_a_category_is_named_as_a_whole(rows):
    table, z = rows
    plain, other = (field(f"y ~ a + {g}", table, z, vary=["Intercept", "a"]) for g in ("g", "C(g, ref='r')"))
    assert other.effects()["estimate"].iloc[2] == pytest.approx(-plain.effects().loc["g[T.r]", "estimate"])
    pd.testing.assert_series_equal(other.test("g"), plain.test(["g[T.q]", "g[T.r]"]))
    np.testing.assert_allclose(other.predict(table[:2], z[:2]), plain.fitted[:2])
    assert plain.coef.std().gt(1e-9).tolist() == [True, True, False, False]
    assert field("y ~ a + g", table, z, vary="g").components().index.unique("term").tolist() == ["g", ""]


@pytest.mark.parametrize("design", ["far", "lognormal"])
def test_a_skewed_predictor_keeps_its_coverage(design):
    covered = []
    for seed in range(4):
        X, y, z, beta = sample(np.random.default_rng(seed), design)
        table = lh.fit(X, y, z, estimator="field").intervals()
        covered.append(
            (np.abs(table["estimate"].to_numpy() - beta.ravel()) < 1.97 * table["se"].to_numpy()).reshape(-1, 2)
        )
    assert (np.concatenate(covered).mean(0) > 0.88).all()


@pytest.mark.parametrize("estimator", ["local", "field"])
@pytest.mark.parametrize("column", ["y", "a"])
def test_a_mistyped_cell_is_named_with_the_effect_without_it(rows, column, estimator):
    table, z = rows
    clean = lh.fit_formula("y ~ a", table.drop(17), z[np.arange(120) != 17], estimator=estimator)
    assert "sway" not in clean.summary()
    mistyped = table.assign(**{column: table[column].mask(table.index == 17, 300.0)})
    text = " ".join(lh.fit_formula("y ~ a", mistyped, z, estimator=estimator).summary().split())
    if (column, estimator) == ("a", "field"):  # the row's own slope absorbs it, or else it is named
        slope = field("y ~ a", mistyped, z).effects().loc["a"]
        assert "17 sway" in text or abs(slope["estimate"] - clean.effects().loc["a", "estimate"]) < slope["se"]
    else:
        assert "The row(s) 17 sway" in text
    if (column, estimator) == ("y", "field"):
        assert f"that of a is {clean.effects().loc['a', 'estimate']:.3g}" in text


def test_too_many_varying_terms_draw_a_caveat_that_names_vary():
    X, y, z = examples.table(50)
    X = X.join(pd.DataFrame(np.random.default_rng(0).standard_normal((50, 6))).add_prefix("b"))
    assert "vary=" in lh.fit(X, y, z, estimator="field").summary()
    assert "vary=" not in lh.fit(X, y, z, estimator="field", vary=["Intercept", "a"]).summary()


@pytest.mark.parametrize("estimator", ["local", "field"])
def test_the_effects_are_the_mean_coefficients_and_open_the_summary(rows, estimator):
    fit = lh.fit_formula("y ~ a", *rows, estimator=estimator)
    effects, averages = fit.effects(), fit.averages()
    assert effects.columns.tolist() == ["estimate", "se", "lower", "upper", "t", "p"]
    np.testing.assert_allclose(effects["estimate"], fit.coef.mean())
    pd.testing.assert_frame_equal(effects[["estimate", "se"]], averages[["estimate", "se"]], rtol=0.05)
    assert fit.summary().split("\n\n")[1].startswith("Effects, with 95% intervals")
