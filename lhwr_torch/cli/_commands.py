"""The commands, and the one place where an error becomes a message and an exit code."""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import __version__
from .._atomic import check_folder
from .._messages import check_choice
from ..io._grid import Reading
from ..model._errors import check_interval_options
from . import _options as o
from ._analysis import analyse, write_analysis
from ._demo import coverage, write_example
from ._recipe import Recipe
from ._study import read_study

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        app(arguments, prog_name="lhwr")
    except (ValueError, OSError) as error:
        _say(f"lhwr: {error}", sys.stderr)
        raise SystemExit(1) from None


def _say(text: str, stream: Any = None) -> None:
    """Print, also where the terminal's encoding lacks a character."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def _reading(encoding: str | None, decimal: str | None, sheet: str | None = None) -> Reading:
    check_choice("--decimal", decimal or ".", (".", ","))
    return Reading(encoding, decimal, sheet)


@app.callback(invoke_without_command=True)
def _about(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Local regression on hyperbolic embeddings, with intervals that include the embedding's error."""
    if version:
        _say(f"lhwr {__version__}")


@app.command()
def demo(
    out: Annotated[Path | None, typer.Option(help="Keep the simulated input and the results in this folder.")] = None,
    seed: o.Seed = 0,
) -> None:
    """Run the whole job on a simulated network, and check the intervals against the known truth."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = out or Path(scratch)
        beta = write_example(folder, seed)
        recipe = Recipe.of("y ~ x", "node", -1.0, seed, {"edges": folder / "edges.csv"})
        study = read_study(folder / "nodes.csv", recipe, Reading())
        analysis = analyse(study, {}, {"level": 0.95, "method": "total", "errors": "iid"})
        _say(f"{analysis.summary()}\n\n{coverage(analysis, beta)}")
        if out is not None:
            _say(f"\nWrote nodes.csv, edges.csv, {', '.join(write_analysis(analysis, out))} to {out}")


@app.command()
def fit(
    table: o.TableFile,
    formula: o.FormulaText,
    out: Annotated[Path, typer.Option(help="The folder for the results.")],
    id: o.Id = None,
    folds: Annotated[str | None, typer.Option(help="Also cross-fit, with this many folds or loo.")] = None,
    seed: o.Seed = 0,
    n_jobs: o.Jobs = None,
    edges: o.EdgeFile = None,
    hierarchy: o.Hierarchy = None,
    features: o.Features = None,
    lorentz: o.Lorentz = None,
    poincare: o.Poincare = None,
    coordinates: o.Coordinates = None,
    dim: o.Dim = None,
    objective: o.Objective = None,
    uncertainty: o.Uncertainty = None,
    restarts: o.Restarts = None,
    embedder: o.Model = None,
    curvature: o.Curvature = -1.0,
    weight: o.Weight = None,
    k: o.K = None,
    radius: o.Radius = None,
    criterion: o.Criterion = "aicc",
    kernel: o.Kernel = "bisquare",
    metric: o.Metric = None,
    degree: o.Degree = 0,
    ridge: o.Ridge = 0.0,
    level: o.Level = 0.95,
    method: o.Method = "total",
    errors: o.Errors = "iid",
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
) -> None:
    """Fit local coefficients with intervals, from a table and a graph or other locations."""
    check_folder(out)
    check_interval_options(level, method, errors)
    where = {"edges": edges, "hierarchy": hierarchy, "features": features}
    where |= {"lorentz": lorentz, "poincare": poincare, "coordinates": coordinates}
    first_stage = {"dim": dim, "objective": objective, "uncertainty": uncertainty, "restarts": restarts}
    recipe = Recipe.of(formula, id, curvature, seed, where, embedder=embedder, **first_stage)
    options = o.fit_options(k, radius, criterion=criterion, kernel=kernel, metric=metric, degree=degree, ridge=ridge)
    study = read_study(table, recipe, _reading(encoding, decimal, sheet), weight)
    interval_options = {"level": level, "method": method, "errors": errors}
    analysis = analyse(study, options, interval_options, folds and o.fold_count(folds), n_jobs)
    names = write_analysis(analysis, out)
    _say(f"{analysis.summary()}\n\nWrote {', '.join(names)} to {out}")
