"""How often the intervals cover the true coefficients of binary and count responses, on learned embeddings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit

import lhwr_torch as lh
from experiments.coverage import DESIGNS, coverage_table, score
from experiments.study import Case, Records, Study, dot_figure, with_errors
from lhwr_embeddings import LorentzEmbedder

RESPONSES = ("binary", "counts", "overdispersed counts")
SIZE = 2.0  # of the negative binomial: a count with the mean m has the variance m + m^2 / SIZE


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(1 if quick else 20):
        for design in "A" if quick else "AC":
            yield {"design": design, "n": 100 if quick else 2000, "replication": replication}
    for replication in range(1 if quick else 200):
        yield {"design": "constant", "n": 60 if quick else 150, "replication": replication}


def replicate(rng: np.random.Generator, design: str, n: int, replication: int) -> Records:
    if design == "constant":
        return false_alarms(rng, n)
    radius, r0, T, dim = DESIGNS[design]
    z = lh.simulate.uniform_ball(n, radius, dim, seed=rng)
    graph = lh.simulate.latent_graph(z, r0, T, seed=rng)
    embedding, records = LorentzEmbedder(seed=int(rng.integers(2**32))).fit(graph), []
    for response in RESPONSES:
        X, y, options, beta = sample(rng, lh.simulate.smooth_field(z, radius).numpy(), response)
        for estimator in ("local", "field"):
            records += score(f"{response}, {estimator}", lh.fit(X, y, embedding, estimator=estimator, **options), beta)
    return records


def false_alarms(rng: np.random.Generator, n: int) -> Records:
    """Whether ``variation()`` rejects a constant slope at the level 0.05."""
    z, records = lh.simulate.uniform_ball(n, DESIGNS["A"][0], seed=rng), []
    for response in RESPONSES:
        X, y, options, _ = sample(rng, np.ones((n, 2)), response)
        p = lh.fit(X, y, z, estimator="field", **options).variation().loc["x", "p"]
        records.append({"response": response, "rejected": float(p <= 0.05)})
    return records


def sample(
    rng: np.random.Generator, field: np.ndarray, response: str
) -> tuple[pd.DataFrame, np.ndarray, dict, np.ndarray]:
    """``X``, ``y``, the fit's options and the true coefficients. Half the answers are yes; a typical count is 2."""
    x = rng.standard_normal(len(field))
    beta = field - [1, 0] if response == "binary" else field / 2
    X, linear = pd.DataFrame({"x": x}), beta[:, 0] + beta[:, 1] * x
    if response == "binary":
        return X, rng.binomial(1, expit(linear)), {"family": "binomial"}, beta
    offset = np.log(rng.uniform(0.5, 2, len(x)))
    frailty = rng.gamma(SIZE, 1 / SIZE, len(x)) if response == "overdispersed counts" else 1
    return X, rng.poisson(frailty * np.exp(linear + offset)), {"family": "poisson", "offset": offset}, beta


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    table = coverage_table(records)
    figure = dot_figure(table["total"], "coverage of total intervals", 0.95, table["total_mcse"])
    return {"coverage": table, "false_alarms": with_errors(records.groupby("response")[["rejected"]])}, figure


STUDY = Study("families", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
