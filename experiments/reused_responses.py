"""A supervised embedding's in-sample variance against redrawn responses, and the coverage of its intervals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.coverage import DESIGNS, sample, score
from experiments.study import Case, Records, Study, dot_figure, with_errors
from lhwr_embeddings import LorentzEmbedder, SupervisedEmbedder

# The factor on the smooth coefficients, and the noise's standard deviation.
SIGNALS = {"strong": (1.0, 0.3), "weak": (1.0, 1.0), "none": (0.0, 1.0)}
_FOLDS = 3


@dataclass
class _TrainedOnce(LorentzEmbedder):
    """For many responses on one graph."""

    def fit(self, *arguments: Any, **options: Any) -> lh.Embedding:
        if not hasattr(self, "embedding"):
            self.embedding = super().fit(*arguments, **options)
        return self.embedding


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(1 if quick else 2):
        for signal in ["weak"] if quick else SIGNALS:
            yield {
                "signal": signal,
                "n": 60 if quick else 200,
                "redraws": 2 if quick else 30,
                "replication": replication,
            }
    for replication in range(1 if quick else 10):
        yield {"signal": "strong", "n": 90 if quick else 300, "redraws": 0, "replication": replication}


def replicate(rng: np.random.Generator, signal: str, n: int, redraws: int, replication: int) -> Records:
    (radius, r0, T, dim), (size, noise) = DESIGNS["A"], SIGNALS[signal]
    z = lh.simulate.uniform_ball(n, radius, dim, seed=rng)
    graph, beta = lh.simulate.latent_graph(z, r0, T, seed=rng), size * lh.simulate.smooth_field(z, radius).numpy()
    if redraws:
        return variances(rng, graph, *sample(rng, beta, noise=0), noise, redraws)
    (X, y), embedder = sample(rng, beta, noise), SupervisedEmbedder(LorentzEmbedder(seed=replication))
    embedding = embedder.fit(graph, X, y)
    return [
        *score("in sample", lh.fit(X, y, embedding), beta),
        *score("in sample, counted once", lh.fit(X, y, counted_once(embedding)), beta),
        *score("in sample, field", lh.fit(X, y, embedding, estimator="field"), beta),
        *score("cross-fitted", lh.cross_fit(X, y, graph, embedder, folds=_FOLDS), beta),
    ]


def variances(
    rng: np.random.Generator, graph: Any, X: pd.DataFrame, mean: np.ndarray, noise: float, redraws: int
) -> Records:
    """With the graph and ``k`` fixed. Each is a mean over the rows, over that of the estimates' real variance."""
    embedder, k = SupervisedEmbedder(_TrainedOnce(uncertainty=None, seed=0)), len(X) // 5
    estimates, stated = [], {"counted twice": [], "counted once": []}
    for draw in range(redraws):
        y = mean + noise * rng.standard_normal(len(X))
        embedding = embedder.fit(graph, X, y)
        fit = lh.fit(X, y, embedding, k=k)
        estimates.append(fit.coef)
        if draw % 3 == 0:  # the stated variances differ far less from draw to draw
            for name, each in zip(stated, (fit, lh.fit(X, y, counted_once(embedding), k=k)), strict=True):
                stated[name].append(each.intervals()["se_response"] ** 2)
    real = pd.concat(estimates).groupby(level=0).var().mean()
    return [
        {"responses": name, "term": term, "ratio": ratio}
        for name, parts in stated.items()
        for term, ratio in (pd.concat(parts).groupby("term").mean() / real).items()
    ]


def counted_once(embedding: lh.Embedding) -> lh.Embedding:
    return replace(
        embedding, info={key: value for key, value in embedding.info.items() if key != "response_derivative"}
    )


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    ratios = with_errors(records.groupby(["signal", "responses", "term"])[["ratio"]])
    cells = records.groupby(["field", "term"])
    coverage = with_errors(cells[["total"]]).assign(rmse=cells["squared_error"].mean() ** 0.5)
    coverage["se_over_rmse"] = cells["variance"].mean() ** 0.5 / coverage["rmse"]
    figure = dot_figure(ratios["ratio"], "stated variance over the real one", 1, ratios["ratio_mcse"])
    return {"variance": ratios, "coverage": coverage.rename_axis(["fit", "term"])}, figure


STUDY = Study("reused_responses", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
