"""Slopes planted on the vertebrates' tree, and fitted on the tree itself, with and without the search for jumps."""

from collections.abc import Iterator

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.planted import NOISE, SLOPE_SD, scored
from experiments.planting import prepared, prepared_network
from experiments.study import Case, Records, Study, dot_figure, with_errors

DATA, JUMP, CLADE_ROWS, OVERLAP = "vertebrate_bmr", 0.8, (30, 150), 0.7
# Only the intercept jumps in the last.
SLOPES = ("one jump", "blocks", "smooth", "constant", "constant, among blocks")


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(1 if quick else 40):
        for predictor in ["normal"] if quick else ["normal", "body mass"]:
            for slope in SLOPES[: 1 if quick else None]:
                yield {"predictor": predictor, "slope": slope, "replication": replication}


def replicate(rng: np.random.Generator, predictor: str, slope: str, replication: int) -> Records:
    X, planter = prepared(DATA)
    X = X.assign(x=rng.standard_normal(len(X))) if predictor == "normal" else X
    intercept = planter.blocks(rng) if slope.endswith("blocks") else planter.smooth(rng)
    clade = planter.clade(rng, *CLADE_ROWS)
    changes = {
        "one jump": JUMP * clade,
        "blocks": SLOPE_SD * planter.blocks(rng),
        "smooth": SLOPE_SD * planter.smooth(rng),
    }
    truth = np.ones(len(X)) + changes.get(slope, 0)
    y, records = intercept + truth * X["x"].to_numpy() + NOISE * rng.standard_normal(len(X)), []
    for jumps in (False, True):
        fit = lh.fit(X, y, prepared_network(DATA), jumps=jumps)
        rejected = fit.variation().loc["x", "p"] <= 0.05
        records.append(scored("rows", fit.intervals(), truth) | {"jumps": jumps, "rejected": rejected})
    shifts = fit.shifts()
    sure = shifts[shifts["probability"] > 0.5]
    records[-1] |= {"any_shift": len(sure) > 0, "shift_of_slope": (sure["term"] == "x").any()}
    if slope == "one jump":
        is_found = len(shifts) > 0 and shifts["term"][0] == "x"
        inside = X.index.isin(
            tips_below(planter.graph, X.index, shifts["clade"][0], shifts["rows"][0]) if is_found else []
        )
        knowing = lh.fit(X.assign(jump=X["x"] * clade), y, prepared_network(DATA), vary=["Intercept"])
        records[-1]["t_if_known"] = knowing.effects().loc["jump", "t"]
        records[-1]["found"] = (inside & clade).sum() >= OVERLAP * (inside | clade).sum()
        if records[-1]["found"]:
            records[-1]["jump_covered"] = shifts["lower"][0] <= JUMP <= shifts["upper"][0]
    return records


def tips_below(tree: nx.Graph, tips: pd.Index, node: str, count: int) -> set:
    """The graph has no direction, so the ``count`` of the clade's rows tells which side is above."""
    sides = [side & set(tips) for side in nx.connected_components(nx.restricted_view(tree, [node], []))]
    return set(tips) - next(side for side in sides if len(side) == len(tips) - count)


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    shares = ["rejected", "any_shift", "shift_of_slope", "found", "jump_covered", "t_if_known"]
    records = records.reindex(columns=records.columns.union(shares))
    cells = records.astype(dict.fromkeys(shares, float)).groupby(["predictor", "slope", "jumps"], sort=False)
    table = with_errors(cells[["coverage"]]).assign(rmse=cells["squared_error"].mean() ** 0.5)
    table = table.assign(se_over_rmse=cells["variance"].mean() ** 0.5 / table["rmse"]).join(cells[shares].mean())
    return {"slopes": table.assign(runs=cells.size())}, dot_figure(
        table["coverage"], "coverage", 0.95, table["coverage_mcse"]
    )


STUDY = Study("jumps", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
