"""The field on data that are skewed, weak or wide, at known points: coverage and error of each coefficient."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.study import Case, Records, Study, dot_figure, with_errors

ROWS, NOISE = 200, 0.3
# The amplitude of the slope, and how many further predictors have no effect.
DESIGNS = {
    "clean": (0.4, 0),
    "weak": (0.1, 0),
    "constant": (0.0, 0),
    "far": (0.4, 0),
    "lognormal": (0.4, 0),
    "nearly straight": (0.0, 1),
    "30 predictors": (0.4, 29),
    "100 predictors": (0.4, 99),
    "drawn": (0.0, 0),
}
REPLICATIONS = {"100 predictors": 5, "drawn": 300}


def cases(quick: bool) -> Iterator[Case]:
    for design in DESIGNS:
        if not quick or design in ("clean", "far"):
            for replication in range(1 if quick else REPLICATIONS.get(design, 30)):
                yield {"design": design, "replication": replication}


def sample(rng: np.random.Generator, design: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """``X``, ``y``, the points, and the true coefficients."""
    amplitude, further = DESIGNS[design]
    z = lh.simulate.uniform_ball(ROWS, 2.5 if design == "nearly straight" else 2.0, seed=rng).numpy()
    X, phases = rng.standard_normal((ROWS, 1 + further)), rng.uniform(0, 2 * np.pi, 2)
    beta = np.zeros((ROWS, 2 + further))
    beta[:, 0], beta[:, 1] = 0.5 * np.cos(z[:, 2] + phases[0]), 0.7 + amplitude * np.sin(z[:, 1] + phases[1])
    if design == "nearly straight":
        beta = np.column_stack([np.sin(z[:, 2] / 3), 1 + z[:, 1] / 6, 2 + z[:, 2] / 8])
    elif design == "drawn":  # Gaussian processes of a random range and size, rough even between near neighbours
        kernel = np.exp(-lh.geometry.cdist(z, z).numpy() / rng.uniform(0.5, 4))
        beta = [0.0, 0.7] + np.linalg.cholesky(kernel) @ rng.standard_normal((ROWS, 2)) * rng.uniform(0, 0.6, 2)
    elif design == "far":
        X[0] = 1000
    elif design == "lognormal":
        X = np.exp(2.5 * X)
    return X, beta[:, 0] + (X * beta[:, 1:]).sum(1) + NOISE * rng.standard_normal(ROWS), z, beta


def replicate(rng: np.random.Generator, design: str, replication: int) -> Records:
    X, y, z, beta = sample(rng, design)
    fit = lh.fit(X, y, z, estimator="field")
    table = fit.intervals().assign(truth=beta.ravel())
    table["coverage"] = table["truth"].between(table["lower"], table["upper"])
    table["squared_error"] = (table["estimate"] - table["truth"]) ** 2
    means = table.groupby("term", sort=False)[["coverage", "squared_error"]].mean()[:3]
    effects = fit.effects()[:3]
    means["effect_coverage"] = (effects["lower"] <= beta.mean(0)[:3]) & (beta.mean(0)[:3] <= effects["upper"])
    is_warned = any("vary=" in note for note in fit.internal.estimator.notes())
    return means.reset_index().assign(caveat=is_warned).to_dict("records")


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    cells = records.groupby(["design", "term"], sort=False)
    table = with_errors(cells[["coverage", "effect_coverage"]]).assign(
        rmse=cells["squared_error"].mean() ** 0.5, caveat=cells["caveat"].mean()
    )
    return {"coverage": table}, dot_figure(
        table["coverage"], "coverage of total intervals", 0.95, table["coverage_mcse"]
    )


STUDY = Study("ordinary_data", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
