"""Describe what a program can rely on. Each ``surface-*.json`` is what a released commit had of this description."""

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
from lhwr_torch import internal
from lhwr_torch.cli import _commands, main
from tests import examples


def parameters(function):
    """Each argument's name, kind and default, in order."""
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else described(p.default)] for p in listed]


def described(default):
    return "an object" if " at 0x" in repr(default) else repr(default)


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
    for name in (name for name in vars(internal) if not name.startswith("_")):
        value = getattr(internal, name)
        result[f"internal.{name}"] = parameters(value) if inspect.isfunction(value) else []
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
    groups = (features[0] > 0).map({False: "west", True: "east"})
    X.assign(y=y, u=features[0], v=features[1], g=groups).rename_axis("node").to_csv(folder / "nodes.csv")
    nx.to_pandas_edgelist(graph).to_csv(folder / "edges.csv", index=False)
    found |= {f"local {name}": value for name, value in tables_of_any_fit(fit, X, embedding, groups).items()}
    found |= field_outputs(X, y, graph, embedding, groups) | field_files(folder)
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


def tables_of_any_fit(fit, X, embedding, groups):
    found = {name: getattr(fit, name) for name in ("coef", "fitted", "residuals", "stats")}
    found |= {name: getattr(fit, name)() for name in ("intervals", "variation", "alternatives")}
    found |= {name: getattr(fit, name)(X, embedding) for name in ("predict", "prediction_intervals")}
    return found | {"averages": fit.averages(groups), "differences": fit.averages(groups, "east")}


def field_outputs(X, y, graph, embedding, groups):
    field = lh.fit(X, y, embedding, estimator="field")
    binary = lh.fit(X, y > y.median(), embedding, estimator="field", family="binomial")
    found = {f"field {name}": value for name, value in tables_of_any_fit(field, X, embedding, groups).items()}
    found |= {f"binary {name}": value for name, value in tables_of_any_fit(binary, X, embedding, groups).items()}
    model = lhwr_embeddings.LinkModel(graph, start=embedding)
    return found | {
        "binary compare": lh.compare(X, y > y.median(), embedding, folds=2, family="binomial", k=19),
        "link_influence": lhwr_embeddings.link_influence(field, graph, "a"),
        "distance info": sorted(lhwr_embeddings.LorentzEmbedder(objective="distance").fit(nx.path_graph(5)).info),
        "link model info": sorted(model.embedding().info),
        "link model state": sorted(model.state_dict()),
    }


def field_files(folder):
    out = folder / "field"
    table = folder / "nodes.csv", "--id", "node", "--formula", "y ~ a", "--by", "g", "--reference", "east"
    run("fit", *table, "--edges", folder / "edges.csv", "--estimator", "field", "--influence", "a", "--out", out)
    names = "coefficients.csv", "groups.csv", "group_differences.csv", "influence.csv"
    summary = json.loads((out / "summary.json").read_text("utf-8"))
    found = {f"field {name}": pd.read_csv(out / name) for name in names}
    found |= {f"field summary.json {key}": sorted(summary[key]) for key in ("settings", "left_out_rmse")}
    return found | {
        "field files": sorted(path.name for path in out.iterdir()),
        "field summary.json": sorted(summary),
        "field summary.json variation": summary["variation"]["a"],
    }


def run(*arguments):
    with contextlib.redirect_stdout(io.StringIO()):
        try:
            main(list(map(str, arguments)))
        except SystemExit as stop:
            assert not stop.code
