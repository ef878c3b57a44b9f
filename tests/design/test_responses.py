"""Labels, bad input, and the way of a family through cross-fitting, scikit-learn, saving and the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import cross_val_predict

import lhwr_torch as lh
from tests import examples


@pytest.fixture(scope="module")
def binary():
    return examples.responses("binomial", 90)[:3]


@pytest.fixture(scope="module")
def counts():
    """A raw table, and its locations."""
    X, y, z, _ = examples.responses("poisson", 90)
    rng, places = np.random.default_rng(0), {f"z{i}": z[:, i].numpy() for i in range(3)}
    return X.assign(y=y, area=rng.uniform(0.8, 1.2, 90), trust=rng.integers(1, 3, 90), **places), z


@pytest.mark.parametrize(
    ("labels", "one"),
    [
        (lambda y: y > 0, "True"),
        (lambda y: y.map({0: "no", 1: "Yes"}), "Yes"),
        (lambda y: pd.Categorical.from_codes(y, ["well", "ill"]), "ill"),
        (lambda y: pd.Categorical(y > 0, [True, False]), "True"),
        (lambda y: np.where(y, "b", "a").tolist(), "b"),
    ],
)
def test_two_labels_are_a_binary_response(binary, labels, one):
    X, y, z = binary
    fit = lh.fit(X, labels(y), z, family="binomial", k=70)
    pd.testing.assert_frame_equal(fit.coef, lh.fit(X, y, z, family="binomial", k=70).coef)
    assert f"'{one}' counts as 1" in fit.summary()


def test_a_gaussian_fit_of_zeros_and_ones_suggests_the_family(binary):
    with pytest.warns(UserWarning, match="family='binomial'"):
        assert "family='binomial'" in lh.fit(*binary, k=70).summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"family": "binomial", "y": np.arange(90) % 3}, "0 or 1, but y is 2 in row 2"),
        ({"family": "binomial", "y": ["a", "b", "c"] * 30}, "two labels, but y holds 3"),
        ({"family": "binomial", "y": np.ones(90)}, "1 in every row"),
        ({"family": "poisson", "y": np.arange(90) - 1}, "y is -1 in row 0"),
        ({"family": "poisson", "y": np.arange(90) / 2}, "log of the exposure as offset"),
        ({"y": ["a", "b"] * 45}, "Pass family='binomial'"),
        ({"family": "poison"}, "poisson"),
        ({"family": "binomial", "weights": np.arange(90) - 1.0}, "zero or positive.*row 0"),
        ({"family": "binomial", "weights": np.zeros(90)}, "All weights are zero"),
        ({"family": "binomial", "weights": np.ones(89)}, "each of the 90 rows"),
        ({"family": "poisson", "offset": np.append(-np.inf, np.zeros(89))}, "offset"),
    ],
)
def test_bad_input_is_named(binary, change, message):
    with pytest.raises(ValueError, match=message):
        lh.fit(**dict(zip("Xyz", binary, strict=True)) | change)


@pytest.mark.filterwarnings("ignore:.*no stable maximum")
@pytest.mark.parametrize(
    ("options", "message"), [({"weights": 300}, "divide them by their mean"), ({"offset": range(90)}, "pass its log")]
)
def test_doubtful_input_gets_a_warning(binary, options, message):
    with pytest.warns(UserWarning, match=message):
        lh.fit(*binary, family="poisson", k=70, **options)


def test_columns_of_a_sorted_table_follow_its_rows_and_not_its_ids(counts):
    table = counts[0].assign(node=np.random.default_rng(0).permutation(90)).sort_values("a")
    z, options = table[["z0", "z1", "z2"]], {"family": "poisson", "k": 60, "id": "node"}
    by_name = lh.fit_formula("y ~ a", table, z.to_numpy(), offset="log(area)", **options)
    by_value = lh.fit_formula("y ~ a", table, z, offset=np.log(table["area"]), **options)
    pd.testing.assert_frame_equal(by_value.coef, by_name.coef)
    np.testing.assert_allclose(by_value.predict(table, z, offset=np.log(table["area"])), by_name.fitted)


def test_a_new_row_of_weight_zero_gets_an_interval(counts):
    table, z = counts
    fit = lh.fit_formula("y ~ a", table, z, family="poisson", weights="trust", k=60)
    with pytest.warns(UserWarning, match="3 new row.*median weight"):
        found = fit.prediction_intervals(table[:3].assign(trust=0), z[:3])
    typical = table[:3].assign(trust=table["trust"].quantile(0.5, "lower"))
    pd.testing.assert_frame_equal(found, fit.prediction_intervals(typical, z[:3]))
    np.testing.assert_allclose(found["prediction"], fit.fitted[:3])


def test_the_regressor_takes_labels_and_both_names_of_the_weights(binary):
    X, y, z = binary
    X, weights = X.assign(u=z[:, 1].numpy(), v=z[:, 2].numpy()), 1 + np.arange(90) % 2
    first, second = (lh.LHWRegressor(["u", "v"], "features", k=70, family="binomial") for _ in range(2))
    labels = np.array(["no", "yes"])[y]
    first.fit(X, y, weights=weights, sample_weight=None)
    assert second.fit(X, labels, sample_weight=weights).score(X, labels) == pytest.approx(first.score(X, y))


def test_the_layer_checks_its_response():
    x, y, z = examples.tensors()
    with pytest.raises(ValueError, match="needs y from 0 to 1"):
        lh.LHWR(k=20, family="binomial")(x, y, z)
    with pytest.raises(ValueError, match="zero or positive"):
        lh.LHWR(k=20)(x, y, z, weights=-y.abs())


def test_predictions_need_the_offset(counts):
    table, z = counts
    fit = lh.fit(table[["a"]], table["y"], z, family="poisson", offset=np.log(table["area"]), k=60)
    with pytest.raises(ValueError, match="Pass offset="):
        fit.predict(table[["a"]], z)
    np.testing.assert_allclose(table["area"] * fit.predict(table[["a"]], z, offset=0), fit.fitted)
    by_formula = lh.fit_formula("y ~ a", table, z, family="poisson", offset="log(area)", k=60)
    np.testing.assert_allclose(by_formula.predict(table, z), fit.fitted)
    with pytest.raises(ValueError, match="Add its column"):
        by_formula.predict(table[["a"]], z)


@pytest.mark.parametrize("member", ["f_tests", "moran", "lisa"])
def test_gaussian_diagnostics_say_so(binary, member):
    with pytest.raises(ValueError, match="only for Gaussian errors"):
        getattr(lh.fit(*binary, family="binomial", k=70), member)()


@pytest.mark.parametrize("estimator", ["local", "field"])
def test_a_saved_fit_keeps_family_offset_and_weights(counts, estimator, tmp_path):
    table, z = counts
    fit = lh.fit_formula("y ~ a", table, z, family="poisson", offset="log(area)", weights="trust", estimator=estimator)
    fit.save(tmp_path / "fit.lhwr")
    loaded = lh.load(tmp_path / "fit.lhwr")
    assert loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.prediction_intervals(table, z), fit.prediction_intervals(table, z))


def test_cross_fit_and_compare_score_by_deviance(binary, counts):
    table, z = counts
    folds, options = np.arange(90) % 3, {"family": "poisson", "offset": np.log(table["area"]), "k": 45}
    features, lifted = table[["z1", "z2"]], lh.FeatureMap()
    crossed = lh.cross_fit(table[["a"]], table["y"], features, lifted, folds=folds, **options)
    assert crossed.scores.deviance == pytest.approx(90 * mean_poisson_deviance(table["y"], crossed.predictions))
    compared = lh.compare(table[["a"]], table["y"], z, folds=folds, **options)
    assert compared.loc["ols", "deviance"] == pytest.approx(crossed.scores.ols_deviance)
    by_field = lh.cross_fit(*binary[:2], features, lifted, folds=folds, family="binomial", estimator="field")
    assert by_field.scores.deviance == pytest.approx(180 * log_loss(binary[1], by_field.predictions))

    X = table[["a", "z1", "z2"]].assign(exposure=options["offset"])
    regressor = lh.LHWRegressor(["z1", "z2"], "features", family="poisson", offset="exposure", k=45)
    splits = [(np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)) for fold in range(3)]
    np.testing.assert_allclose(cross_val_predict(regressor, X, table["y"], cv=splits), crossed.predictions)


@pytest.mark.slow
def test_the_command_line_fits_and_predicts_counts(lhwr, counts, tmp_path):
    table, z = counts
    table.to_csv(tmp_path / "nodes.csv", index=False)
    model = [tmp_path / "nodes.csv", "--formula", "y ~ a", "--lorentz", "z0,z1,z2", "--family", "poisson"]
    model += ["--offset", "log(area)", "--row-weights", "trust"]
    printed = lhwr("fit", *model, "--folds", 3, "--out", tmp_path)
    fit = lh.fit_formula("y ~ a", table, z, family="poisson", offset="log(area)", weights="trust")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "coefficients.csv").iloc[:, 2:], fit.intervals())
    assert "the global Poisson fit" in " ".join(printed.split())
    assert "only for Gaussian errors" in (tmp_path / "report.html").read_text("utf-8")
    lhwr("predict", tmp_path / "model.lhwr", tmp_path / "nodes.csv", "--out", tmp_path / "new.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "new.csv")["prediction"], fit.fitted)
    table.drop(columns="area").to_csv(tmp_path / "bare.csv", index=False)
    assert "offset" in lhwr(
        "predict", tmp_path / "model.lhwr", tmp_path / "bare.csv", "--out", tmp_path / "b.csv", code=1
    )
    assert "delta_deviance" in lhwr("compare", *model, "--folds", 3)


@pytest.mark.parametrize("labels", [("FALSE", "TRUE"), ("no", "yes")])
def test_the_command_line_says_which_label_counts(lhwr, binary, labels, tmp_path):
    X, y, z = binary
    table = X.assign(y=np.array(labels)[y], **{f"z{i}": z[:, i].numpy() for i in range(3)})
    table.to_csv(tmp_path / "nodes.csv", index=False)
    model = ["--formula", "y ~ a", "--lorentz", "z0,z1,z2", "--k", 70, "--out", tmp_path]
    printed = lhwr("fit", tmp_path / "nodes.csv", *model, "--family", "binomial")
    assert f"'{labels[1]}' counts as 1" in printed
    assert json.loads((tmp_path / "summary.json").read_text("utf-8"))["counts_as_1"] == labels[1]
    expected = lh.fit(X, y, z, family="binomial", k=70).coef.to_numpy().ravel()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "coefficients.csv")["estimate"], expected)
    # TRUE and FALSE are numbers too, so their Gaussian fit runs.
    as_gaussian = lhwr("fit", tmp_path / "nodes.csv", *model, code=int(labels[1] == "yes"))
    assert "--family binomial" in " ".join(as_gaussian.split())
