"""As the curvature vanishes, the estimates and their constants become those of Euclidean local regression."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.single_target import DOMAIN, field, radius_for
from experiments.study import COLORS, Case, Records, Study, with_errors

_CURVATURES, _FLAT = (-1.0, -0.3, -0.1, -0.03, -0.01, -0.001), -1e-12
_TARGET = torch.tensor([[0.8, 0.4]], dtype=torch.float64)


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(2 if quick else 100):
        yield {"n": 300 if quick else 1500, "replication": replication}


def replicate(rng: np.random.Generator, n: int, replication: int) -> Records:
    """One sample of normal coordinates, uniform in a flat disk, is carried into each curved space."""
    q, h = lh.simulate.uniform_ball(n, DOMAIN, curvature=_FLAT, seed=rng)[:, 1:], radius_for(n)
    x = torch.from_numpy(np.column_stack([np.ones(n), rng.standard_normal(n)]))
    y = (x * field(q)).sum(1) + torch.from_numpy(rng.standard_normal(n))
    flat, records = lh.LHWR(radius=h, metric="euclidean")(x, y, q, _TARGET), []
    for curvature in _CURVATURES:
        z, at = (lh.geometry.exp(lh.geometry.lift([0.0, 0.0], curvature), v, curvature) for v in (q, _TARGET))
        gap = (lh.LHWR(radius=h, curvature=curvature)(x, y, z, at) - flat).norm()
        records.append({"curvature": curvature, "estimate": gap})
    return records


def constants(curvature: float) -> tuple[torch.Tensor, torch.Tensor]:
    """``B`` and ``V`` at the target. Curvature spreads the points over a larger area, and so thins them."""
    origin = lh.geometry.lift([0.0, 0.0], curvature)

    def density(z: torch.Tensor) -> torch.Tensor:
        r = (-curvature) ** 0.5 * lh.geometry.dist(origin, z, curvature)
        return r / r.sinh() / (np.pi * DOMAIN**2)

    at = lh.geometry.exp(origin, _TARGET[0], curvature)
    bias = lh.theory.bias(lambda z: field(lh.geometry.log(origin, z, curvature)), at, density, curvature=curvature)
    return bias, lh.theory.variance(float(density(at)), np.eye(2), 1.0)


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    table, flat = with_errors(records.groupby("curvature")[["estimate"]]), constants(_FLAT)
    gaps = [[float((a - b).norm()) for a, b in zip(constants(c), flat, strict=True)] for c in table.index]
    table[["B", "V"]] = gaps
    figure = Figure(figsize=(5.5, 3.8), layout="constrained")
    ax = figure.subplots()
    for name, color, marker in zip(("estimate", "B", "V"), COLORS, "os^", strict=False):
        ax.loglog(-table.index, table[name], marker=marker, color=color, label=name)
    ax.set(xlabel="minus the curvature", ylabel="distance from the Euclidean value")
    ax.legend(frameon=False)
    return {"distance_from_flat": table}, figure


STUDY = Study("flat_limit", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
