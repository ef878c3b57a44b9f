"""Coefficients planted on real graphs and trees: coverage, group averages, and the test of variation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import lhwr_torch as lh
from experiments.planting import prepared, prepared_embedding, prepared_network
from experiments.real_sets import TREES
from experiments.study import COLORS, Case, Records, Study, with_errors

GRAPHS = ("vertebrate_bmr", "animal_traits", "twitch_ptbr", "airports")
SLOPE_SD, NOISE = 0.5, 0.5


def cases(quick: bool) -> Iterator[Case]:
    for replication in range(1 if quick else 20):
        for data in ["world_trade"] if quick else GRAPHS:
            for slope in ["smooth"] if quick else ["smooth", "blocks", "constant"]:
                yield {"data": data, "slope": slope, "replication": replication}
                if data not in TREES and replication < 10:
                    yield {"data": data, "slope": slope, "replication": replication, "with_links": True}


def replicate(rng: np.random.Generator, data: str, slope: str, replication: int, with_links: bool = False) -> Records:
    (X, planter), embedding = prepared(data), prepared_embedding(data)
    # Beside a constant slope, the intercept is smooth and in blocks by turns.
    draw = planter.blocks if slope == "blocks" or (slope == "constant" and replication % 2) else planter.smooth
    intercept = draw(rng)
    truth = 1 + (0 if slope == "constant" else SLOPE_SD) * draw(rng)
    y = intercept + truth * X["x"].to_numpy() + NOISE * rng.standard_normal(len(X))
    records = []
    for estimator in ["field+links"] if with_links else ["local", "field"]:
        links = prepared_network(data) if with_links else None
        fit = lh.fit(X, y, embedding, estimator=estimator.removesuffix("+links"), links=links)
        found = [scored("rows", fit.intervals(), truth), *scored_groups(fit, planter.groups, truth)]
        records += [record | {"estimator": estimator} for record in found]
    return [*records, {"estimator": estimator, "target": "test", "rejected": fit.variation().loc["x", "p"] <= 0.05}]


def scored_groups(fit: lh.Fit, groups: np.ndarray, truth: np.ndarray, term: str = "x") -> Records:
    means = pd.Series(truth).groupby(groups).mean()
    differences = fit.averages(groups, reference=means.index[0])
    return [
        scored("means", fit.averages(groups), means.to_numpy(), term),
        scored("differences", differences, means.to_numpy()[1:] - means.iloc[0], term),
    ]


def scored(target: str, table: pd.DataFrame, truth: np.ndarray, term: str = "x") -> dict:
    """A row without an interval counts as not covered."""
    table = table.xs(term, level="term")
    return {
        "target": target,
        "coverage": ((table["lower"] <= truth) & (truth <= table["upper"])).mean(),
        "variance": (table["se"] ** 2).mean(),
        "squared_error": ((table["estimate"] - truth) ** 2).mean(),
    }


def report(records: pd.DataFrame) -> tuple[dict[str, pd.DataFrame], Figure]:
    tables = {}
    for target in ("rows", "means", "differences"):
        chosen = records[records["target"] == target]
        # The groups of a replication share their errors, so only pooled cells are precise.
        pooled = [chosen.assign(slope="all"), chosen.assign(data="all"), chosen.assign(data="all", slope="all")]
        cells = pd.concat([chosen, *pooled]).groupby(["estimator", "data", "slope"])
        table = with_errors(cells[["coverage"]]).assign(rmse=cells["squared_error"].mean() ** 0.5)
        tables[target] = table.assign(se_over_rmse=cells["variance"].mean() ** 0.5 / table["rmse"], runs=cells.size())
    tests = records[records["target"] == "test"].astype({"rejected": float})
    tests = pd.concat([tests, tests.assign(data="all")])
    tables["variation"] = with_errors(tests.groupby(["estimator", "slope", "data"])[["rejected"]])

    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    ax = figure.subplots()
    ax.axvline(0.95, color="0.6")
    for (estimator, table), color, marker in zip(tables["rows"].groupby("estimator"), COLORS, "os^", strict=False):
        labels, errors = [", ".join(key[1:]) for key in table.index], 2 * table["coverage_mcse"].fillna(0)
        ax.errorbar(table["coverage"], labels, xerr=errors, fmt=marker, color=color, label=estimator)
    ax.set_xlabel("coverage of the slope's 95% intervals, with two Monte Carlo errors")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return tables, figure


STUDY = Study("planted", cases, replicate, report)

if __name__ == "__main__":
    STUDY.main()
