"""A simulated network with known coefficients, and how often each kind of interval covers them."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .. import simulate
from ._analysis import Analysis
from ._writing import write_csv

_NODES, _RADIUS, _R0, _T, _NOISE = 500, 2.5, 1.0, 0.3, 0.3


def write_example(folder: Path, seed: int) -> np.ndarray:
    """Write ``nodes.csv`` and ``edges.csv``, and return the true coefficients."""
    rng = np.random.default_rng(seed)
    z = simulate.uniform_ball(_NODES, _RADIUS, seed=rng)
    graph, beta = simulate.latent_graph(z, _R0, _T, seed=rng), simulate.smooth_field(z, _RADIUS).numpy()
    x = rng.standard_normal(_NODES)
    y = beta[:, 0] + beta[:, 1] * x + _NOISE * rng.standard_normal(_NODES)
    nodes = {"node": range(_NODES), "x": x, "y": y, "true_intercept": beta[:, 0], "true_slope": beta[:, 1]}
    write_csv(pd.DataFrame(nodes), folder / "nodes.csv")
    write_csv(pd.DataFrame(graph.edges, columns=["source", "target"]), folder / "edges.csv")
    return beta


def own_quantity(analysis: Analysis, beta: np.ndarray) -> str:
    """As a user would ask with ``fit.propagate``."""
    truth = torch.from_numpy(beta[analysis.study.ids.astype(int)])
    is_high = truth[:, 1] > truth[:, 1].median()

    def contrast(coef: Tensor) -> Tensor:
        return coef[is_high, 1].mean() - coef[~is_high, 1].mean()

    found = analysis.fit.propagate(contrast)
    return (
        "A quantity of your own, by fit.propagate: how much steeper is the slope in the steeper half of the nodes?\n"
        f"  {found.estimate:.3f}, with a 95% interval from {found.lower:.3f} to {found.upper:.3f}. "
        f"The truth is {contrast(truth):.3f}."
    )


def coverage(analysis: Analysis, beta: np.ndarray) -> str:
    truth = beta[analysis.study.ids.astype(int)].ravel()
    tables = {
        "conditional (response error alone)": analysis.fit.intervals(method="conditional"),
        "total": analysis.intervals,
    }
    shares = {
        name: table["lower"].le(truth).mul(table["upper"].ge(truth)).groupby("term", sort=False).mean()
        for name, table in tables.items()
    }
    text = pd.DataFrame(shares).T.rename_axis(columns=None).to_string(float_format="{:.2f}".format)
    return f"Share of the nodes whose 95% interval covers the true coefficient, in this one network:\n\n{text}"
