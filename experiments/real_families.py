"""Held-out deviance of a real count and a real yes or no, beside global fits on the same folds."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance

import lhwr_torch as lh
from experiments.real_data import FOLDS
from experiments.real_sets import RealSet, load
from experiments.study import Case, Records, Study, dot_figure
from lhwr_embeddings import LorentzEmbedder

# By folder: the family, the response and the predictors.
MODELS = {
    "mammal_viruses": ("poisson", "viruses", ["log_citations", "log_mass"]),
    "twitch_ptbr": ("binomial", "partner", ["years"]),
}
OURS = {"field": {"estimator": "field"}, "local": {}, "local, by CV": {"criterion": "cv"}}


def cases(quick: bool) -> Iterator[Case]:
    for data in ["mammal_viruses"] if quick else MODELS:
        yield {"data": data, "rows": 120 if quick else None}


def replicate(rng: np.random.Generator, data: str, rows: int | None) -> Records:
    family, *model = MODELS[data]
    real = load(data, model)
    real = real._replace(X=real.X[:rows], y=real.y[:rows])
    held_out = np.random.default_rng(0).permutation(len(real.y)) % FOLDS == np.arange(FOLDS)[:, None]
    records = [{"method": "global", "loss": global_loss(real, family, held_out)}]
    if family == "binomial":
        with_degree = real.X.assign(log_degree=np.log1p([real.graph.degree[node] for node in real.X.index]))
        loss = global_loss(real._replace(X=with_degree), family, held_out)
        records.append({"method": "global with degree", "loss": loss})
    embedding = LorentzEmbedder(dim=2 if rows else "auto", seed=0).fit(real.source)
    for method, options in OURS.items():
        parts = []
        for fold in held_out:
            fit = lh.fit(real.X[~fold], real.y[~fold], embedding, family=family, **options)
            parts.append(fit.prediction_intervals(real.X[fold], embedding))
        table = pd.concat(parts).loc[real.y.index]
        coverage = real.y.between(table["lower"], table["upper"]).mean()
        records.append({"method": method, "loss": mean_loss(family, real.y, table["prediction"]), "coverage": coverage})
    return records


def global_loss(real: RealSet, family: str, held_out: np.ndarray) -> float:
    """Of scikit-learn's fit, without its penalty."""
    means = np.empty(len(real.y))
    for fold in held_out:
        training = real.X[~fold], real.y[~fold]
        if family == "binomial":
            model = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10).fit(*training)
            means[fold] = model.predict_proba(real.X[fold])[:, 1]
        else:
            model = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-10).fit(*training)
            means[fold] = model.predict(real.X[fold])
    return mean_loss(family, real.y, means)


def mean_loss(family: str, y: pd.Series, means: np.ndarray) -> float:
    return log_loss(y, means) if family == "binomial" else mean_poisson_deviance(y, means)


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    table = records.set_index(["data", "method"])[["loss", "coverage"]]
    table["over_global"] = table["loss"].div(table["loss"].xs("global", level="method"), level="data")
    return {"loss": table}, dot_figure(table["over_global"], "held-out loss over the global fit's", 1)


STUDY = Study("real_families", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
