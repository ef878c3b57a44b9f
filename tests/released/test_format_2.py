"""What commit 50ecff9 saved opens whole. Beside each file lie the numbers that this commit gave for it."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import lhwr_torch as lh
from lhwr_embeddings import LinkModel
from lhwr_torch.field.kernels._charts import ClassicalScaling
from lhwr_torch.field.solvers import _layout

FOLDER = Path(__file__).parents[1] / "fixtures" / "format-2"
ROWS = pd.read_csv(FOLDER / "rows.csv").set_index("node", drop=False)
TRAINING, NEW = ROWS[:60], ROWS[56:]
ROUNDING = {"rtol": 1e-7, "atol": 1e-9}


def points(rows):
    return lh.geometry.lift(rows[["u", "v"]].to_numpy())


# For each saved fit, the locations of the new rows.
LOCATIONS = {
    "network": lambda: lh.load(FOLDER / "placed.lhwr"),
    "tree": lambda: lh.load(FOLDER / "tips.lhwr"),
    "repeated": lambda: lh.load(FOLDER / "tips.lhwr"),
    "flat": lambda: NEW[["u", "v"]],
    "distances": lambda: lh.geometry.cdist(points(NEW), points(TRAINING)).numpy(),
    **dict.fromkeys(["count", "overdispersed", "binary", "weighted", "large", "local"], lambda: points(NEW)),
}


def expected(name):
    return pd.read_csv(FOLDER / f"{name}.csv", index_col=0)


def assert_as_released(fit, name):
    """The estimates of a long table were kept at every few rows."""
    estimates = expected(f"{name}-estimates")
    assert fit.coef.columns.tolist() == estimates.columns.tolist()
    np.testing.assert_allclose(fit.coef[:: max(1, len(fit.coef) // 60)], estimates, **ROUNDING)
    if name in LOCATIONS:
        predictions = expected(f"{name}-predictions")["prediction"]
        np.testing.assert_allclose(fit.predict(NEW, LOCATIONS[name]()), predictions, **ROUNDING)


@pytest.mark.slow
@pytest.mark.parametrize("name", LOCATIONS)
def test_a_fit_keeps_its_estimates_and_predictions_also_when_saved_again(name, tmp_path):
    fit = lh.load(FOLDER / f"{name}.lhwr")
    assert_as_released(fit, name)
    fit.save(tmp_path / "again.lhwr")
    assert_as_released(lh.load(tmp_path / "again.lhwr"), name)


@pytest.mark.parametrize("name", ["network", "distances", "count", pytest.param("large", marks=pytest.mark.slow)])
def test_other_constants_of_the_field_move_no_saved_prediction(name, monkeypatch, tmp_path):
    lh.load(FOLDER / f"{name}.lhwr").save(tmp_path / "present.lhwr")
    monkeypatch.setattr(_layout, "APPROXIMATION", _layout.Approximation(20, 10, 30, 5, 12, 15, 10**4, 0.5))
    monkeypatch.setattr(ClassicalScaling.of.__func__, "__defaults__", (7, 1, 0.5))
    monkeypatch.setattr("lhwr_torch.field.kernels._near._NEAR", 2)
    monkeypatch.setattr("lhwr_torch.field._basis._CLIPPED_AT", 0.5)
    monkeypatch.setattr("lhwr_torch.field.kernels._kernels._SLOWEST_DECAY", 2.0)
    for path in (FOLDER / f"{name}.lhwr", tmp_path / "present.lhwr"):
        assert_as_released(lh.load(path), name)


@pytest.mark.parametrize("name", [name for name in LOCATIONS if name != "large"])
def test_a_fit_still_gives_intervals_and_a_summary(name):
    fit = lh.load(FOLDER / f"{name}.lhwr")
    table, predicted = fit.intervals(), fit.predict(NEW, LOCATIONS[name]())
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    weights = {"weights": 1} if name == "weighted" else {}
    np.testing.assert_allclose(fit.prediction_intervals(NEW, LOCATIONS[name](), **weights)["prediction"], predicted)
    assert f"{len(fit.coef)}" in fit.summary()


@pytest.mark.parametrize("name", ["cli-edges", "cli-tree"])
def test_a_command_line_model_keeps_its_category_and_interaction(lhwr, name):
    assert_as_released(lh.load(FOLDER / f"{name}.lhwr"), name)
    predictions = pd.read_csv(io.StringIO(lhwr("predict", FOLDER / f"{name}.lhwr", FOLDER / "rows.csv")), index_col=0)
    np.testing.assert_allclose(predictions["prediction"], expected(f"{name}-predictions")["prediction"], **ROUNDING)


@pytest.mark.parametrize(("name", "arguments"), [("field-fitted", (3,)), ("field-trained", (1, "tangent"))])
def test_the_state_of_a_field_gives_the_same_coefficients_and_likelihood(name, arguments):
    field, then = lh.CoefficientField(*arguments), expected(name)
    field.load_state_dict(torch.load(FOLDER / f"{name}.pt", weights_only=True))
    x = torch.tensor(np.column_stack([np.ones(len(TRAINING)), TRAINING[["a", "b"]]]))
    rows = x, torch.tensor(TRAINING["y"].to_numpy()), points(TRAINING)
    np.testing.assert_allclose(field.log_likelihood(*rows).item(), then.pop("log_likelihood"), **ROUNDING)
    np.testing.assert_allclose(field(*rows, points(NEW)).detach(), then, **ROUNDING)


def test_the_state_of_a_link_model_gives_the_same_points_and_loss():
    model, then = LinkModel(pd.read_csv(FOLDER / "edges.csv")), expected("link-model")
    model.load_state_dict(torch.load(FOLDER / "link-model.pt", weights_only=True))
    assert model.nodes.tolist() == then.index.tolist()
    np.testing.assert_allclose(model.loss().item(), then.pop("loss"), **ROUNDING)
    np.testing.assert_allclose(model.points().detach(), then, **ROUNDING)
