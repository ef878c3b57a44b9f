"""Hold the positions and the table of design A fixed, redraw the graph, and compare the spread with its estimate."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.coverage import DESIGNS, sample
from experiments.study import COLORS, Case, Records, Study
from lhwr_embeddings import LorentzEmbedder

METHODS = ("laplace", "bootstrap")


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(3 if quick else 30):
        yield {"n": 80 if quick else 500, "draws": 8 if quick else 64, "replication": replication}


def replicate(rng: np.random.Generator, n: int, draws: int, replication: int) -> Records:
    radius, r0, T, _ = DESIGNS["A"]
    fixed = np.random.default_rng(n)
    z = lh.simulate.uniform_ball(n, radius, seed=fixed)
    X, y = sample(fixed, lh.simulate.smooth_field(z, radius).numpy())
    graph, seed, records = lh.simulate.latent_graph(z, r0, T, seed=rng), int(rng.integers(2**32)), []
    for method in METHODS:
        table = lh.fit(X, y, LorentzEmbedder(uncertainty=method, seed=seed, draws=draws).fit(graph)).intervals()
        for term, part in table.groupby("term"):
            records.append({"method": method, "term": term, **part[["estimate", "se_representation"]].to_dict("list")})
    return records


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    figure, rows = Figure(figsize=(8, 4), layout="constrained"), {}
    axes = dict(zip(METHODS, figure.subplots(1, 2, sharex=True, sharey=True), strict=True))
    for (method, term), part in records.groupby(["method", "term"]):
        estimates, se = (np.array(part[name].tolist()) for name in ("estimate", "se_representation"))
        m = len(part)
        others = [np.delete(np.arange(m), i) for i in range(m)]
        ratio, *jackknife = (
            np.sqrt(np.nanmean(se[i] ** 2) / estimates[i].var(0, ddof=1).mean()) for i in [range(m), *others]
        )
        rows[method, term] = {
            "spread": np.sqrt(estimates.var(0, ddof=1).mean()),
            "se_representation": np.sqrt(np.nanmean(se**2)),
            "ratio": ratio,
            "ratio_mcse": np.sqrt((m - 1) * np.var(jackknife)),
        }
        color = COLORS[term != "x"]
        axes[method].scatter(estimates.std(0, ddof=1), np.sqrt(np.nanmean(se**2, 0)), 6, color, label=term)
    for method, ax in axes.items():
        ax.axline((0, 0), slope=1, color="0.4", linewidth=1)
        ax.set(title=method, xlabel="a node's spread over redrawn graphs", ylabel="its rms se_representation")
        ax.legend(frameon=False)
    return {"spread": pd.DataFrame(rows).T.rename_axis(["method", "term"])}, figure


STUDY = Study("redrawn_graphs", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
