"""A field whose variances are given, and not chosen."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

import lhwr_torch as lh
from lhwr_torch.field import _fitted
from lhwr_torch.field._prior import Component
from lhwr_torch.field.kernels._kernels import NODE, Geometric, SameLevel
from lhwr_torch.field.variances._choosing import Choice


class Known(NamedTuple):
    charts: list
    decays: list
    variances: list  # for each kernel, of an intercept and a slope
    node_variance: list
    sigma2: float


PRIOR = Known(
    [0, 0, 1, 1, 2],
    [0.4, 1.5, 0.2, 0.7, 0.4],
    [[0.4, 0.05], [0.1, 0.15], [0.25, 0.02], [0.05, 0.08], [0.2, 0.1]],
    [0.05, 0.03],
    0.1,
)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def use_known_prior(monkeypatch):
    def choose(x, responses, sites, unit_prior, *_):
        basis, components = unit_prior.components[0].basis, []
        for chart in range(sites.charts.shape[1]):
            own = tensor(PRIOR.charts) == chart
            kernels = Geometric(chart, tensor(PRIOR.decays)[own])
            components.append(Component(f"chart {chart}", kernels, basis, tensor(PRIOR.variances)[own]))
        components.append(Component("node", SameLevel(NODE), basis, tensor([PRIOR.node_variance])))
        return Choice(replace(unit_prior, components=components), PRIOR.sigma2, None, None)

    monkeypatch.setattr(_fitted, "choose_variances", choose)


def module_with(prior, unit=1.0, **options):
    """Its estimates do not depend on the ``unit`` of the responses' variance, but its likelihood does."""
    field, kept = (
        lh.CoefficientField(2, **options),
        slice(None if options.get("metric", "lorentz") == "lorentz" else -1),
    )
    state = {
        "charts": torch.tensor(prior.charts[kept]),
        "log_decay": tensor(prior.decays[kept]).log(),
        "log_variance": (tensor(prior.variances[kept]) / unit).log(),
        "log_node_variance": (tensor(prior.node_variance) / unit).log(),
        "log_sigma2": tensor(prior.sigma2 / unit).log(),
    }
    field.load_state_dict(field.state_dict() | state)
    return field


def repeated(count=25):
    """One to five rows on a node, in no order."""
    rng, z = np.random.default_rng(0), lh.simulate.uniform_ball(count, 2.0, seed=0)
    nodes = rng.permutation(np.repeat(np.arange(count), 1 + np.arange(count) % 5))
    x = np.column_stack([np.ones(len(nodes)), 3 + 2 * rng.standard_normal(len(nodes))])
    return x, x[:, 1] * z[nodes, 1].numpy() + rng.standard_normal(len(nodes)), z, nodes


def field_fit(x, y, z, nodes, covariance=None, **options):
    embedding, X = lh.Embedding(z, range(len(z)), covariance=covariance), pd.DataFrame({"a": x[:, 1]})
    return lh.fit(X.set_axis(pd.Index(nodes, name="node")), y, embedding, estimator="field", **options)
