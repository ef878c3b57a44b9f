"""A target whose location is estimated: the paper's oracle intervals beside our feasible ones."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.single_target import DENSITY, ORIGIN, TERMS, beta, radius_for, sample
from experiments.study import COLORS, Case, Records, Study, with_errors

REGIMES = ("fixed", "negligible", "first order", "dominant")
KINDS = ("conditional", "adjusted", "feasible")


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(2 if quick else 1000):
        yield {"n": 1000 if quick else 16_000, "replication": replication}


def replicate(rng: np.random.Generator, n: int, replication: int) -> Records:
    (x, y, z), h = sample(rng, n), radius_for(n)
    scales = torch.tensor([0, n**-0.5, (n * h**2) ** -0.5, n**-0.25], dtype=torch.float64)
    targets = lh.geometry.exp(ORIGIN, scales[:, None] * torch.from_numpy(rng.standard_normal((4, 2))))
    # Rows beyond the radius have no weight. Dropping the far ones saves time, and only deprives the bias model.
    near = lh.geometry.cdist(z, targets).amin(1) < 1.1 * h
    feasible = feasible_intervals(x[near], y[near], z[near], targets, scales, h)

    # The oracle knows the bias, the variance of the response error, and the derivative of the coefficients.
    error = feasible["prediction"].to_numpy().reshape(4, 2) - beta(ORIGIN).numpy()
    centred = np.abs(error - h**2 * lh.theory.bias(beta, ORIGIN).numpy())
    response = (lh.theory.variance(DENSITY, np.eye(2), 1.0).diagonal() / (n * h**2)).expand(4, 2)
    adjusted = response + scales[:, None] ** 2 * lh.theory.differential(beta, ORIGIN).square().sum(1)
    ses = [
        response.sqrt(),
        adjusted.sqrt(),
        np.sqrt(feasible["se"] ** 2 - feasible["se_noise"] ** 2).to_numpy().reshape(4, 2),
    ]
    columns = {"regime": np.repeat(REGIMES, 2), "term": TERMS * 4, "error": error.ravel()}
    for kind, se, miss in zip(KINDS, map(np.asarray, ses), (centred, centred, np.abs(error)), strict=True):
        columns |= {f"{kind}_variance": se.ravel() ** 2, kind: (miss <= 1.96 * se).ravel()}
    return pd.DataFrame(columns).to_dict("records")


def feasible_intervals(
    x: torch.Tensor, y: torch.Tensor, z: torch.Tensor, targets: torch.Tensor, scales: torch.Tensor, h: float
) -> pd.DataFrame:
    """From the data and the targets' covariances alone. A prediction along a unit vector is a coefficient."""
    n, variances = len(z), torch.cat([z.new_zeros(len(z)), scales**2])
    covariance = lh.LocationCovariance.from_blocks(variances[:, None, None] * torch.eye(2))
    embedding = lh.Embedding(torch.cat([z, targets]), range(n + len(targets)), covariance=covariance)
    fit = lh.fit(pd.DataFrame(x.numpy()), y.numpy(), embedding, radius=h, intercept=False)
    units = pd.DataFrame(np.tile(np.eye(2), (len(targets), 1)), np.repeat(n + np.arange(len(targets)), 2))
    return fit.prediction_intervals(units, embedding)


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    groups = records.groupby(["regime", "term"], sort=False)
    sizes = (groups[[f"{kind}_variance" for kind in KINDS]].mean() ** 0.5).set_axis([f"{k}_se" for k in KINDS], axis=1)
    table = pd.concat([groups["error"].std().rename("empirical_sd"), sizes, with_errors(groups[list(KINDS)])], axis=1)
    figure = Figure(figsize=(7, 4), layout="constrained")
    ax, labels = figure.subplots(), [", ".join(key) for key in table.index]
    ax.axvline(0.95, color="0.6")
    for kind, color, marker in zip(KINDS, COLORS, "so^", strict=False):
        ax.errorbar(table[kind], labels, xerr=2 * table[f"{kind}_mcse"], fmt=marker, color=color, label=kind)
    ax.set(xlabel="coverage of 95% intervals, with two Monte Carlo errors", ylim=(len(table) - 0.5, -0.5))
    ax.legend(frameon=False)
    return {"coverage": table}, figure


STUDY = Study("generated_target", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
