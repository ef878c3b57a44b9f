"""The paper's comparison of geometries, on localised and on smooth bumps, near the rim and near the centre."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.study import COLORS, Case, Records, Study, with_errors

METHODS = {"LHWR": "lorentz", "Poincaré-E": "poincare_euclidean", "Tangent-E": "tangent"}
# How many neighbours a bump reaches, and each field's standard deviation, set to give the paper's errors for OLS.
_SIZES = {"localised": (20, 0.79), "smooth": (80, 0.41)}
# A bump is centred on a row, and nearly all rows lie near the rim. An inner one stands at a third of the radius.
SURFACES = (*_SIZES, *(f"inner {name}" for name in _SIZES))
# The search for the oracle's k ends once this many larger candidates in a row have done worse.
_PATIENCE = 4


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(1 if quick else 100):
        for radius in (6.0,) if quick else (4.0, 6.0, 8.0, 10.0):
            for surface in SURFACES:
                yield {"surface": surface, "radius": radius, "n": 100 if quick else 500, "replication": replication}


def bump_design(rng: np.random.Generator, surface: str, radius: float, n: int) -> tuple[torch.Tensor, ...]:
    """``x`` with an intercept and two predictors, the coefficients, and the locations."""
    reach, spread = _SIZES[surface.removeprefix("inner ")]
    z = lh.simulate.uniform_ball(n, radius, seed=rng)
    centers = z if surface in _SIZES else lh.geometry.from_polar(radius / 3, 2 * np.pi * rng.random(n))
    bumps = lh.simulate.bump_field(z, k=reach, terms=3, seed=rng, centers=centers)
    x = torch.from_numpy(np.column_stack([np.ones(n), rng.standard_normal((n, 2))]))
    return x, 1 + spread * (bumps - bumps.mean(0)) / bumps.std(0), z


def replicate(rng: np.random.Generator, surface: str, radius: float, n: int, replication: int) -> Records:
    x, beta, z = bump_design(rng, surface, radius, n)
    signal, grid = (x * beta).sum(1), range(10, n // 2 + 1, 10)
    y = signal + (signal.var() / 6).sqrt() * torch.from_numpy(rng.standard_normal(n))

    def errors(estimate: torch.Tensor) -> dict[str, float]:
        gap = estimate - beta
        return {"rmse_signal": (x * gap).sum(1).square().mean().sqrt(), "rmse_beta": gap.square().sum(1).mean().sqrt()}

    records = [{"method": "OLS", **errors(torch.linalg.lstsq(x, y[:, None]).solution[:, 0])}]
    for method, metric in METHODS.items():
        chosen = lh.fit(x, y, z, k=grid, criterion="cv", metric=metric).k
        by_k, oracle = {}, grid[0]
        for k in grid:
            by_k[k] = errors(lh.LHWR(k=k, metric=metric)(x, y, z))
            oracle = min(oracle, k, key=lambda k: by_k[k]["rmse_beta"])
            if k >= max(chosen, oracle + _PATIENCE * grid.step):
                break
        records.append({"method": method, "k": chosen, **by_k[chosen], "oracle_rmse_beta": by_k[oracle]["rmse_beta"]})
    return records


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    columns = ["k", "rmse_signal", "rmse_beta", "oracle_rmse_beta"]
    overall = records.groupby(["surface", "method", "replication"])[columns].mean().groupby(["surface", "method"])
    by_radius = with_errors(records.groupby(["surface", "method", "radius"])[["rmse_beta"]])
    figure = Figure(figsize=(8.5, 7), layout="constrained")
    for ax, surface in zip(figure.subplots(2, 2).flat, SURFACES, strict=True):
        for method, color, marker in zip([*METHODS, "OLS"], COLORS, "os^x", strict=False):
            part = by_radius.loc[surface, method]
            ax.errorbar(
                part.index,
                part["rmse_beta"],
                2 * part["rmse_beta_mcse"].fillna(0),
                marker=marker,
                color=color,
                label=method,
            )
        ax.set(title=f"{surface} bumps", xlabel="radius of the domain", ylabel="RMSE of the coefficients")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return {"errors": with_errors(overall), "by_radius": by_radius}, figure


STUDY = Study("geometries", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
