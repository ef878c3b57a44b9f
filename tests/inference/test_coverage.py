"""Coverage from the graph and the table alone, on a small design in which both corrections matter."""

import numpy as np
import pandas as pd
import pytest

import lhwr_torch as lh
from lhwr_embeddings import LorentzEmbedder

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def table():
    tables = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        z = lh.simulate.uniform_ball(200, 2.0, seed=rng)
        graph, beta = lh.simulate.latent_graph(z, 1.0, 0.3, seed=rng), lh.simulate.smooth_field(z, 2.0).numpy()
        x = rng.standard_normal(200)
        y = beta[:, 0] + beta[:, 1] * x + 0.2 * rng.standard_normal(200)
        fit = lh.fit(x, y, LorentzEmbedder(seed=seed).fit(graph))
        tables.append(fit.intervals().assign(truth=beta.ravel()))
    return pd.concat(tables)


def coverage(table, *parts):
    se = np.sqrt((table[list(parts)] ** 2).sum(axis=1))
    return ((table["estimate"] - table["truth"]).abs() <= 1.97 * se).mean()


def test_total_intervals_cover_and_are_not_merely_wide(table):
    covered = table["truth"].between(table["lower"], table["upper"]).groupby("term").mean()
    assert covered.between(0.92, 0.98).all()
    assert (table["se"] ** 2).mean() <= 1.5**2 * ((table["estimate"] - table["truth"]) ** 2).mean()


@pytest.mark.parametrize("remaining", ["se_smoothing", "se_representation"])
def test_coverage_fails_without_either_correction(table, remaining):
    assert coverage(table, "se_response", remaining) < 0.92
