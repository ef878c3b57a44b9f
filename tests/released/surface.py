"""Describe what a program can rely on. ``surface-0.1.0.json`` is this description of commit 24aa834."""

import contextlib
import dataclasses
import inspect
import io
import json

import networkx as nx
import pandas as pd
import typer

import lhwr_embeddings
import lhwr_torch as lh
from lhwr_torch.cli import _commands, main
from tests import examples


def parameters(function):
    """Each argument's name, kind and default, in order."""
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed]


def signatures():
    found = {"LHWRegressor": lh.LHWRegressor}
    for module in (lh, lh.geometry, lh.simulate, lh.theory, lh.plot, lhwr_embeddings):
        prefix = module.__name__.removeprefix("lhwr_torch").lstrip(".")
        found |= {f"{prefix}.{name}".lstrip("."): getattr(module, name) for name in module.__all__}
    result = {}
    for name, value in found.items():
        # Only the library builds a Fit or a LocationCovariance by its constructor.
        built_by_users = callable(value) and name not in ("Fit", "LocationCovariance", "Embedder")
        result[name] = parameters(value) if built_by_users else []
        if inspect.isclass(value):
            result |= members(name, value)
    return result


def members(name, cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("lhwr_")]
    names = {member for base in own for member in vars(base) if member[0] != "_" and "_request" not in member}
    values = {member: getattr(cls, member) for member in sorted(names)}
    return {
        f"{name}.{member}": parameters(value) if inspect.isroutine(value) else [] for member, value in values.items()
    }


def flags():
    commands = typer.main.get_command(_commands.app).commands
    return {
        name: [[option.opts[0], option.required, repr(option.default)] for option in command.params]
        for name, command in commands.items()
    }


def labels(value):
    if isinstance(value, pd.DataFrame):
        return [*(f"index {name}" for name in value.index.names), *map(str, value.columns)]
    if isinstance(value, pd.Series):
        return [str(value.name)]
    if dataclasses.is_dataclass(value):
        return [field.name for field in dataclasses.fields(value)]
    return list(getattr(value, "_fields", value))


def outputs(folder):
    """The columns of each table, and the keys or fields of each record."""
    X, y, graph, z = examples.network(40)
    embedder, features = lhwr_embeddings.LorentzEmbedder(seed=0), pd.DataFrame(z[:, 1:].numpy())
    embedding, tree = embedder.fit(graph), lhwr_embeddings.hierarchy_graph(pd.DataFrame({"a": list("pq")}), ["a"])
    fit, crossed = lh.fit(X, y, embedding), lh.cross_fit(X, y, features, lh.FeatureMap(), folds=2)
    found = {name: getattr(fit, name) for name in ("coef", "fitted", "residuals", "local", "profile", "stats")}
    found |= {name: getattr(fit, name)() for name in ("intervals", "linearity", "collinearity")}
    found |= {name: getattr(fit, name)(9) for name in ("f_tests", "moran", "lisa")}
    found |= {name: getattr(fit, name)(X, embedding) for name in ("predict", "prediction_intervals")}
    found |= {f"cross_fit {name}": getattr(crossed, name) for name in ("folds", "bandwidths", "coef", "predictions")}
    found |= {
        "cross_fit scores": crossed.scores,
        "cross_fit intervals": crossed.intervals(),
        "compare": lh.compare(X, y, z, folds=2),
        "likelihood info": sorted(embedding.info),
        "likelihood runs": embedding.info["runs"][0],
        "ranking info": sorted(embedder.fit(tree).info),
        "supervised info": sorted(lhwr_embeddings.SupervisedEmbedder(embedder).fit(graph, X, y).info),
        "feature map info": sorted(lh.FeatureMap().fit(features).info),
        "hierarchy_graph": sorted(tree.graph),
        "kernel_moments": lh.theory.kernel_moments(),
        "joint_law": lh.theory.joint_law([[1.0]], [[1.0]]),
        "layer state": sorted(lh.LHWR(radius=1.0).state_dict()),
    }
    X.assign(y=y, u=features[0], v=features[1]).rename_axis("node").to_csv(folder / "nodes.csv")
    nx.to_pandas_edgelist(graph).to_csv(folder / "edges.csv", index=False)
    common = folder / "nodes.csv", "--id", "node", "--formula", "y ~ a", "--features", "u + v", "--folds", 2
    run("fit", *common, "--out", folder)
    run("compare", *common, "--out", folder)
    run("predict", folder, folder / "nodes.csv", "--out", folder / "predictions.csv")
    run("embed", folder / "edges.csv", "--out", folder / "points.csv")
    for name in ("coefficients", "cross_fit", "comparison", "predictions", "points"):
        found[f"{name}.csv"] = pd.read_csv(folder / f"{name}.csv")
    summary = json.loads((folder / "summary.json").read_text("utf-8"))
    found |= {f"summary.json {key}": sorted(summary[key]) for key in ("left_out", "settings", "cross_fit")}
    found |= {"summary.json": sorted(summary), "summary.json coefficients": summary["coefficients"]["a"]}
    return {name: labels(value) for name, value in found.items()}


def run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()):
        try:
            main(list(map(str, arguments)))
        except SystemExit as stop:
            assert not stop.code
