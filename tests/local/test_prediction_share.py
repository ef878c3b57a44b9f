import numpy as np
import pandas as pd
import pytest
import torch

import lhwr_torch as lh


def test_a_covariance_that_the_left_out_errors_refute_does_not_widen_predictions():
    rng, z = np.random.default_rng(0), lh.simulate.uniform_ball(1500, 2.0, seed=0)
    x = rng.standard_normal(1500)
    y = 3 * z[:, 1].numpy() + x + 0.3 * rng.standard_normal(1500)
    wild = lh.LocationCovariance.from_blocks(torch.eye(2, dtype=torch.float64).repeat(1500, 1, 1))
    fit = lh.fit(x[:900], y[:900], lh.Embedding(z, range(1500), covariance=wild), k=30)
    rows = fit.intervals().xs("Intercept", level="term")
    assert (rows["se_representation"] / rows["se"]).mean() > 0.7
    table = fit.prediction_intervals(pd.DataFrame({"x0": x[900:]}, range(900, 1500)), fit.internal.locations.embedding)
    assert ((table["lower"] < y[900:]) & (y[900:] < table["upper"])).mean() == pytest.approx(0.95, abs=0.025)
