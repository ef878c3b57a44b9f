"""Group effects, known variances and constant terms, against statsmodels and against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import lhwr_torch as lh
from lhwr_torch.field.solvers import _layout


def studies(seed=0, n=240, count=16):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"g": rng.integers(count, size=n), "h": rng.integers(7, size=n), "x": rng.standard_normal(n)})
    table["x"] -= table["x"].mean()
    table["w"], table["v"] = rng.standard_normal(count)[table["g"]], rng.uniform(0.05, 1, n)
    of_groups = rng.standard_normal((count, 2))[table["g"]] * [0.8, 0.4]
    noise = 0.5 * rng.standard_normal(7)[table["h"]] + 0.7 * rng.standard_normal(n)
    table["y"] = 1 + of_groups[:, 0] + (0.5 + of_groups[:, 1]) * table["x"] - table["w"] + noise
    return table, lh.simulate.uniform_ball(n, 2.0, seed=seed)


def mixed(formula, table, z, **options):
    return lh.fit_formula(formula, table, z, estimator="field", vary=[], **options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("criterion", ["ml", "reml"])
@pytest.mark.parametrize(
    ("effects", "theirs"),
    [
        ("(1 | g)", ["0 + C(g)"]),
        ("(x | g)", ["0 + C(g)", "0 + C(g):x"]),
        ("(1 | g) + (0 + x | g)", ["0 + C(g)", "0 + C(g):x"]),
        ("(1 | g) + (1 | h)", ["0 + C(g)", "0 + C(h)"]),
    ],
)
def test_group_effects_equal_those_of_statsmodels(effects, theirs, criterion):
    mixedlm = pytest.importorskip("statsmodels.formula.api").mixedlm
    table, z = studies()
    fit = mixed(f"y ~ x + w + {effects}", table, z, criterion=criterion)
    model = mixedlm("y ~ x + w", table, groups=np.zeros(len(table)), vc_formula=dict(zip("ab", theirs, strict=False)))
    expected = model.fit(reml=criterion == "reml", method="powell", xtol=1e-8, ftol=1e-12)
    np.testing.assert_allclose(fit.effects()["estimate"], expected.fe_params, atol=1e-4)
    np.testing.assert_allclose(fit.effects()["se"], expected.bse_fe, rtol=0.01)
    np.testing.assert_allclose(fit.components()["sd"] ** 2, [*expected.vcomp, expected.scale], atol=1e-3)
    assert fit.likelihood()["log_likelihood"] == pytest.approx(expected.llf, abs=1e-4)
    assert fit.likelihood()["parameters"] == 4 + len(theirs)
    np.testing.assert_allclose(fit.fitted, expected.fittedvalues, atol=1e-3)


def test_known_variances_equal_a_dense_reference():
    table, z = studies(n=80)
    x, same = np.column_stack([np.ones(80), table["x"]]), table["g"].to_numpy() == table[["g"]].to_numpy()

    def dense(logs):
        covariance = np.exp(logs[0]) * same + np.diag(np.exp(logs[1]) + table["v"])
        of_effects = np.linalg.inv(x.T @ np.linalg.solve(covariance, x))
        effects = of_effects @ x.T @ np.linalg.solve(covariance, table["y"])
        return -stats.multivariate_normal.logpdf(table["y"], x @ effects, covariance), effects, of_effects

    best = optimize.minimize(lambda logs: dense(logs)[0], [0, 0], method="Nelder-Mead", tol=1e-9).x
    loss, effects, covariance = dense(best)
    fit = mixed("y ~ x + (1 | g)", table, z, variances="v", criterion="ml")
    np.testing.assert_allclose(fit.effects()[["estimate", "se"]].T, [effects, np.diag(covariance) ** 0.5], atol=1e-5)
    np.testing.assert_allclose(fit.components()["sd"] ** 2, np.exp(best), atol=1e-4)
    assert fit.likelihood()["log_likelihood"] == pytest.approx(-loss, abs=1e-6)
    assert fit.test(["Intercept", "x"])["statistic"] == pytest.approx(
        effects @ np.linalg.solve(covariance, effects), 1e-4
    )
    assert fit.test("x")["p"] == pytest.approx(fit.effects().loc["x", "p"])


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_without_any_component_the_field_is_the_global_fit(family):
    api = pytest.importorskip("statsmodels.formula.api")
    table, z = studies()
    table["y"] = table["y"] if family == "gaussian" else 1 * (table["y"] > 1)
    fit = mixed("y ~ x + w", table, z, family=family, criterion="reml" if family == "gaussian" else "ml")
    expected = api.ols("y ~ x + w", table).fit() if family == "gaussian" else api.logit("y ~ x + w", table).fit(disp=0)
    np.testing.assert_allclose(fit.effects()[["estimate", "se"]].T, [expected.params, expected.bse], rtol=1e-3)
    assert fit.variation()["p"].isna().all()
    assert "None may" in fit.summary()
    if family == "binomial":
        assert fit.stats.aic == pytest.approx(expected.aic, abs=1e-3)


def test_a_known_group_keeps_its_effect_and_a_new_one_gets_its_variance(tmp_path):
    table, z = studies()
    mixed("y ~ x + (1 | g)", table, z, variances="v").save(tmp_path / "fit")
    fit = lh.load(tmp_path / "fit")
    np.testing.assert_allclose(fit.predict(table[::-1], z.flip(0)), fit.fitted[::-1])
    new = fit.prediction_intervals(pd.DataFrame({"x": [0.0], "g": [99], "v": [0.3]}), z[:1]).iloc[0]
    assert new["prediction"] == pytest.approx(fit.effects().loc["Intercept", "estimate"])
    assert new["se"] ** 2 == pytest.approx(
        fit.effects().loc["Intercept", "se"] ** 2 + (fit.components()["sd"] ** 2).sum() + 0.3
    )
    by_labels = lh.fit(
        table[["x"]], table["y"], z, estimator="field", vary=[], group_effects=table["g"], variances=table["v"]
    )
    assert_frame_equal(by_labels.effects(), fit.effects())
    np.testing.assert_allclose(by_labels.predict(table[["x"]], z, group_effects=table["g"]), fit.fitted)


def test_held_out_rows_use_their_groups():
    table, z = studies()
    options = {"estimator": "field", "vary": [], "folds": 3}
    plain, grouped = (
        lh.cross_fit(table[["x"]], table["y"], z[:, 1:], lh.FeatureMap(), group_effects=labels, **options).scores.rmse
        for labels in (None, table["g"])
    )
    assert grouped < 0.8 * plain


def test_a_large_table_keeps_its_groups_together(monkeypatch):
    table, z = studies(n=500, count=40)
    exact = lh.fit_formula("y ~ x + (x | g)", table, z, estimator="field")
    monkeypatch.setattr(_layout, "APPROXIMATION", _layout.Approximation(100, 60, 200, landmarks=100))
    large = lh.fit_formula("y ~ x + (x | g)", table, z, estimator="field")
    assert_frame_equal(large.effects()[["estimate", "se"]], exact.effects()[["estimate", "se"]], rtol=0.05)
    assert large.likelihood()["log_likelihood"] == pytest.approx(exact.likelihood()["log_likelihood"], abs=1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1 | g)", {"estimator": "local"}, "belongs to the field"),
        ("y ~ x", {"estimator": "local", "vary": []}, "belongs to the field"),
        ("y ~ x", {"estimator": "local", "criterion": "ml"}, "belongs to the field"),
        ("y ~ x + (w | g)", {}, "add that term"),
        ("y ~ x * (1 | g)", {}, "only be added"),
        ("y ~ x + (1 | g) + (x | g)", {}, "same effect twice"),
        ("y ~ x + (1 | log(v))", {}, "columns after it"),
        ("y ~ x", {"vary": ["z"]}, "none of the terms"),
        ("y ~ x", {"variances": "w"}, "zero or positive"),
        ("y ~ C(g, ref=77)", {}, "no row has the level"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        lh.fit_formula(formula, *studies(n=60), **{"estimator": "field"} | options)


def test_a_response_that_is_mostly_zero_keeps_the_variance_between_groups():
    table, z = studies()
    table["y"] = np.where(table["g"] < 5, 10 + table["y"], 0.0)
    penalised, plain = (mixed("y ~ x + (1 | g)", table, z, criterion=each).components() for each in ("aicc", "reml"))
    np.testing.assert_allclose(penalised["sd"], plain["sd"], rtol=0.25)


def test_a_predictor_of_a_few_groups_gets_the_t_test_of_their_means():
    table, z = studies(n=60)
    table["g"] = np.arange(60) // 10
    table["w"], table["y"] = table["g"] % 2, table["x"] + np.array([0, 3, 5, 2, -3, 9])[table["g"]]
    means = table.groupby("g")["y"].mean()
    found = mixed("y ~ w + (1 | g)", table, z, criterion="reml").effects().loc["w", "p"]
    assert found == pytest.approx(stats.ttest_ind(means[1::2], means[::2]).pvalue, rel=0.01)


def test_responses_that_are_constant_within_groups_or_everywhere_still_get_errors():
    table, z = studies()
    within = mixed("y ~ x + (1 | g)", table.assign(y=table["g"] * 1.0), z, criterion="reml")
    assert within.effects().loc["Intercept", "se"] == pytest.approx(np.arange(16).std(ddof=1) / 4, rel=0.01)
    equal = mixed("y ~ 1", table.assign(y=2.0), z, variances="v", criterion="reml").effects().loc["Intercept"]
    assert equal["t"] == pytest.approx(2 * (1 / table["v"]).sum() ** 0.5, rel=1e-3)


@pytest.mark.parametrize("formula", ["y ~ c + (0 + c | g)", "y ~ x + x:c"])
def test_no_level_of_a_category_is_special(formula):
    table, z = studies()
    names = ({0: "a", 1: "b", 2: "c"}, {0: "z", 1: "b", 2: "c"})
    tables = [table.assign(c=(table["h"] % 3).map(each)) for each in names]
    first, second = (lh.fit_formula(formula, each, z, estimator="field").fitted for each in tables)
    np.testing.assert_allclose(first, second, atol=1e-4)


def test_repeated_rows_that_count_as_independent_draw_a_caveat():
    table, z = studies()
    z = z[table["g"].to_numpy().copy()]
    assert "under different ids" in str(lh.fit_formula("y ~ x", table, z, estimator="field").summary())
    assert "They count as independent." in " ".join(str(mixed("y ~ x", table.set_index("g"), z).summary()).split())


def test_the_effects_count_a_weighted_count_as_repeated_rows():
    table, z = studies(n=60)
    table["y"], table["n"] = (
        np.random.default_rng(0).poisson(np.exp(1 + table["x"] * z[:, 1].numpy() / 3)),
        1 + table["h"] % 4,
    )
    fit = lh.fit_formula("y ~ x", table, z, estimator="field", family="poisson", weights="n")
    np.testing.assert_allclose(fit.effects()["estimate"], np.average(fit.coef, 0, table["n"]), atol=1e-9)
