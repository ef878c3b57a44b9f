"""A hidden signal on a real network that drives both the predictor and the response."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.planting import prepared, prepared_embedding, prepared_network
from experiments.study import Case, Records, Study, dot_figure, with_errors
from lhwr_torch.inference.summary._confounding import confounding_notes
from lhwr_torch.internal import Caveat

EFFECT, NOISE = 0.5, 0.5
# In the last two, nothing drives both: each has a pattern of its own, or the predictor has none.
SIGNALS = ("smooth", "blocks", "degree", "separate patterns", "no pattern in x")


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(1 if quick else 10):
        for data in ["world_trade"] if quick else ["twitch_ptbr", "wikipedia"]:
            for signal in SIGNALS[: 1 if quick else None]:
                yield {"data": data, "signal": signal, "replication": replication}


def replicate(rng: np.random.Generator, data: str, signal: str, replication: int) -> Records:
    (X, planter), embedding = prepared(data), prepared_embedding(data)
    if signal == "degree":
        hidden = planter.log_degree
    else:
        hidden = planter.blocks(rng) if signal == "blocks" else planter.smooth(rng)
    in_x = {"separate patterns": planter.smooth(rng), "no pattern in x": 0}.get(signal, hidden)
    X = X.assign(x=in_x + rng.standard_normal(len(X)))
    y = EFFECT * X["x"] + hidden + NOISE * rng.standard_normal(len(X))
    # A mean effect's representation error is slight, and would take most of the time.
    fit = lh.fit(X, y, replace(embedding, covariance=None), estimator="field", links=prepared_network(data))
    has_caveat = any(isinstance(note, Caveat) for note in confounding_notes(fit.internal, "iid"))
    return [
        {
            "effect": name,
            "bias": row["estimate"] - EFFECT,
            "coverage": row["lower"] <= EFFECT <= row["upper"],
            "se": row["se"],
            "caveat": has_caveat,
        }
        for name, row in (("plain", fit.effects().loc["x"]), ("adjusted", fit.effects(adjusted=True).loc["x"]))
    ]


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    cells = records.astype({"coverage": float, "caveat": float}).groupby(["signal", "data", "effect"], sort=False)
    table = with_errors(cells[["bias"]]).join(cells[["se", "coverage", "caveat"]].mean()).assign(runs=cells.size())
    return {"effects": table}, dot_figure(table["bias"], "bias", 0.0, table["bias_mcse"])


STUDY = Study("confounding", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
