import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import minimize

import lhwr_torch as lh
from lhwr_torch.field.variances._bounded_step import bounded_step


@pytest.mark.parametrize("least_information", [1.0, 1e-8, 1e-14, 0.0])
def test_a_parameter_without_information_leaves_the_step_of_the_others(least_information):
    rng = np.random.default_rng(0)
    images = rng.standard_normal((40, 20)) + 2 * rng.standard_normal((40, 1))
    images[:, 0] *= least_information**0.5
    information, gradient, bound = images.T @ images, 20 * rng.standard_normal(20), np.full(20, 0.5)

    def loss(step):
        return gradient @ step + step @ information @ step / 2

    best = minimize(loss, 0 * bound, jac=lambda step: gradient + information @ step, bounds=[(-0.5, 0.5)] * 20)
    step = bounded_step(*map(torch.from_numpy, (gradient, information, -bound, bound))).numpy()
    assert loss(step) == pytest.approx(best.fun, abs=0.01)


def test_clades_among_the_predictors_leave_a_constant_slope_constant():
    rng = np.random.default_rng(0)
    clade = np.arange(150) % 5
    z = lh.geometry.from_polar(np.full(150, 6.0), 1.2 * clade + 1e-4 * rng.standard_normal(150))
    table = pd.DataFrame({"x": rng.standard_normal(150), "clade": clade})
    table["y"] = clade + table["x"] + 0.3 * rng.standard_normal(150)
    fit = lh.fit_formula("y ~ x + C(clade)", table, z, estimator="field")
    assert fit.stats.sigma2 == pytest.approx(0.09, rel=0.3)
    assert fit.coef["x"].std() < 0.01
