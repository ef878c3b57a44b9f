"""Coverage for functions of the coefficients and of the points, for bands, for flat points, and under a prior."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.coverage import DESIGNS, NOISE
from experiments.study import Case, Records, Study, dot_figure, with_errors
from lhwr_embeddings import LorentzEmbedder

NODES_PER_PAIR = 20
FLAT_ERROR, FEATURE_ERROR = 0.1, 0.15  # in each coordinate


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(1 if quick else 40):
        for design in (
            ["A", "flat", "features"] if quick else ["A", "C", "flat", "features"][: 4 if replication < 20 else 2]
        ):
            yield {"design": design, "n": 60 if quick else 500, "replication": replication}


def replicate(rng: np.random.Generator, design: str, n: int, replication: int) -> Records:
    if design == "flat":
        return flat(rng, n)
    radius, r0, T, _ = DESIGNS["A" if design == "features" else design]
    z = lh.simulate.uniform_ball(n, radius, seed=rng)
    graph, beta = lh.simulate.latent_graph(z, r0, T, seed=rng), lh.simulate.smooth_field(z, radius)
    embedder, x = LorentzEmbedder(seed=int(rng.integers(2**32))), torch.tensor(rng.standard_normal(n))
    embedding, linear = embedder.fit(graph), beta[:, 0] + x * beta[:, 1]
    y = rng.normal(linear, NOISE)
    if design == "features":
        prior = with_known_errors(lh.geometry.exp(z, FEATURE_ERROR * rng.standard_normal((n, 2))), FEATURE_ERROR, -1.0)
        sources = {"features": prior, "links": embedding, "both": embedder.fit(graph, prior=prior)}
        return [
            {"quantity": f"slope, from {name}", "estimator": estimator, **of_slopes(fit.intervals(), beta)}
            for name, source in sources.items()
            for estimator, fit in both_fits(x, y, source)
        ]

    is_linked = ~torch.tensor(embedding.nodes.isin(embedding.info["isolated"]))
    (linked,) = is_linked.nonzero(as_tuple=True)
    ends = torch.tensor(rng.choice(linked, (2, n // NODES_PER_PAIR), replace=False))
    first, second = (is_linked & (sign * z[:, 1] > 0) for sign in (1, -1))

    def distance(pair: torch.Tensor) -> Callable[[torch.Tensor], torch.Tensor]:
        return lambda z: lh.geometry.dist(*z[pair])

    def ratio(coef: torch.Tensor) -> torch.Tensor:
        return coef[first, 1].mean() / coef[second, 1].mean()

    def marginal_effect(coef: torch.Tensor) -> torch.Tensor:
        chance = torch.sigmoid(coef[linked, 0] + x[linked] * coef[linked, 1])
        return (chance * (1 - chance) * coef[linked, 1]).mean()

    records = [
        scored("distance", "embedding", lh.propagate(distance(pair), embedding), distance(pair)(z)) for pair in ends.mT
    ]
    for estimator, fit in both_fits(x, y, embedding):
        records.append(scored("ratio", estimator, fit.propagate(ratio), ratio(beta)))
        band = fit.intervals(simultaneous=True).assign(truth=beta.flatten().numpy()).dropna(subset="se")
        holds = band["truth"].between(band["lower"], band["upper"]).groupby("term").all()
        records += [
            {"quantity": f"band of {term}", "estimator": estimator, "coverage": holds[term]} for term in holds.index
        ]
    for estimator, fit in both_fits(x, rng.random(n) < linear.sigmoid().numpy(), embedding, family="binomial"):
        records.append(scored("marginal effect", estimator, fit.propagate(marginal_effect), marginal_effect(beta)))
    return records


def flat(rng: np.random.Generator, n: int) -> Records:
    z, x = torch.tensor(rng.uniform(-1, 1, (n, 2))), torch.tensor(rng.standard_normal(n))
    beta = torch.stack([(2 * z[:, 0]).sin(), 1 + (2 * z[:, 1]).cos()], 1)
    seen = with_known_errors(z + FLAT_ERROR * torch.tensor(rng.standard_normal((n, 2))), FLAT_ERROR, 0.0)
    return [
        {"quantity": f"slope, {method}", "estimator": estimator, **of_slopes(fit.intervals(method=method), beta)}
        for estimator, fit in both_fits(x, rng.normal(beta[:, 0] + x * beta[:, 1], NOISE), seen)
        for method in ("total", "conditional")
    ]


def with_known_errors(z: torch.Tensor, sd: float, curvature: float) -> lh.Embedding:
    blocks = sd**2 * torch.eye(2, dtype=torch.float64).repeat(len(z), 1, 1)
    return lh.Embedding(z, range(len(z)), curvature, lh.LocationCovariance.from_blocks(blocks))


def both_fits(x: torch.Tensor, y: np.ndarray, embedding: lh.Embedding, **options: Any) -> Iterator[tuple[str, lh.Fit]]:
    for estimator in ("local", "field"):
        yield estimator, lh.fit(x, y, embedding, estimator=estimator, **options)


def of_slopes(table: pd.DataFrame, beta: torch.Tensor) -> dict[str, float]:
    slopes = table.xs("x0", level="term").assign(truth=beta[:, 1].numpy()).dropna(subset="se")
    return {
        "coverage": slopes["truth"].between(slopes["lower"], slopes["upper"]).mean(),
        "squared_error": ((slopes["estimate"] - slopes["truth"]) ** 2).mean(),
        "variance": (slopes["se"] ** 2).mean(),
    }


def scored(quantity: str, estimator: str, found: Any, truth: torch.Tensor) -> dict[str, Any]:
    return {
        "quantity": quantity,
        "estimator": estimator,
        "coverage": bool(found.lower <= truth <= found.upper),
        "squared_error": float(found.estimate - truth) ** 2,
        "variance": float(found.se) ** 2,
        "from_draws": found.from_draws,
    }


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    keys, columns = ["design", "quantity", "estimator"], ["coverage", "squared_error", "variance", "from_draws"]
    by_run = records.astype(dict.fromkeys(columns, float)).groupby([*keys, "replication"], sort=False)[columns].mean()
    cells = by_run.groupby(keys, sort=False)
    means = cells.mean()
    table = with_errors(cells[["coverage"]]).assign(
        rmse=means["squared_error"] ** 0.5, rms_se=means["variance"] ** 0.5, from_draws=means["from_draws"]
    )
    return {"coverage": table}, dot_figure(table["coverage"], "coverage", 0.95, table["coverage_mcse"])


STUDY = Study("joint_errors", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
