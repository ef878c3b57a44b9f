"""The field on a tree: beside its embedding and R's phylolm, on the plants, and at scale."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

import lhwr_torch as lh
from experiments.benchmarks.measuring import isolated, timed
from experiments.real_sets import data_folder
from lhwr_embeddings import read_tree

_PHYLOLM = """
suppressMessages(library(phylolm)); tree <- ape::read.tree("tree.nwk"); table <- read.csv("nodes.csv", row.names = 1)
times <- replicate(3, system.time(fit <<- phylolm(y ~ x, table, tree, model = "lambda"))[["elapsed"]])
cat(median(times), coef(fit)[["x"]])
"""


def example(tips: int) -> tuple[str, pd.DataFrame]:
    """A pure-birth tree as Newick text, and a table whose intercept and slope are in Brownian motion."""
    rng, ages, children = np.random.default_rng(0), [0.0] * tips, []
    living = list(range(tips))
    for count in range(tips, 1, -1):
        pair = []
        for chosen in (rng.integers(count), rng.integers(count - 1)):
            living[chosen], living[-1] = living[-1], living[chosen]
            pair.append(living.pop())
        living.append(len(ages))
        ages.append(ages[-1] + rng.exponential(1 / count))
        children.append(pair)
    texts, beta = {tip: f"t{tip}" for tip in range(tips)}, np.zeros((len(ages), 2))
    for node, pair in enumerate(children, tips):
        texts[node] = f"({','.join(f'{texts.pop(child)}:{ages[node] - ages[child]!r}' for child in pair)})"
    for node, pair in reversed(list(enumerate(children, tips))):
        for child in pair:
            beta[child] = beta[node] + rng.normal(0, [1, 0.3]) * ((ages[node] - ages[child]) / ages[-1]) ** 0.5
    x = rng.standard_normal(tips)
    table = pd.DataFrame({"x": x, "y": beta[:tips, 0] + (1 + beta[:tips, 1]) * x + rng.normal(0, 0.5, tips)})
    return f"{texts[len(ages) - 1]};", table.rename("t{}".format).rename_axis("node")


def written(folder: Path, tips: int) -> tuple[nx.DiGraph, pd.DataFrame]:
    text, table = example(tips)
    (folder / "tree.nwk").write_text(text)
    table.to_csv(folder / "nodes.csv")
    return read_tree(folder / "tree.nwk"), table


def whole_job(table: pd.DataFrame, z: Any) -> None:
    fit = lh.fit(table[["x"]], table["y"], z, estimator="field")
    fit.intervals()
    fit.variation()


def at_size(tips: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        for size in (50, tips):  # the first loads the compiled code
            tree, table = written(Path(folder), size)
            seconds = timed(partial(whole_job, table, tree), 3 if size < 100_000 else 1)[0]
    return {"s": seconds}


def against_phylolm(tips: int) -> dict[str, Any]:
    """Pagel's lambda, from the tree in memory to the table of effects. R's side needs Rscript, with phylolm."""
    with tempfile.TemporaryDirectory() as folder:
        tree, table = written(Path(folder), tips)
        options = {"vary": ["Intercept"], "criterion": "ml"}
        seconds, effects = timed(lambda: lh.fit(table[["x"]], table["y"], tree, **options).effects(), 3)
        results = {"s": seconds, "slope": effects.loc["x", "estimate"]}
        if rscript := shutil.which("Rscript"):
            run = subprocess.run([rscript, "-e", _PHYLOLM], cwd=folder, capture_output=True, text=True, check=False)
            results |= dict(zip(("phylolm_s", "phylolm_slope"), map(float, run.stdout.split()), strict=False))
    return results


def plants() -> dict[str, Any]:
    folder = data_folder() / "plants"
    table = pd.read_csv(folder / "nodes.csv", index_col="node").dropna(subset=["woody", "freezing"])

    def job() -> None:
        fit = lh.fit(table[["freezing"]], table["woody"], read_tree(folder / "tree.nwk"), family="binomial")
        for member in (fit.intervals, fit.variation, fit.summary):
            member()

    return {"s": timed(job)[0]}


def tree_fits(quick: bool) -> dict[str, Any]:
    runs = {f"{tips}_tips": isolated(at_size, tips) for tips in ([100] if quick else [3000, 6000, 30_000, 300_000])}
    runs |= {f"pgls_{tips}_tips": against_phylolm(tips) for tips in ([100] if quick else [5000, 50_000])}
    runs |= {} if quick else {"plants": isolated(plants)}
    return {f"{name}_{key}": value for name, run in runs.items() for key, value in run.items()}
