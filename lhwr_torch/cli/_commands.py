"""The commands, and the one place where an error becomes a message and an exit code.

Each command imports what it needs when it runs, so that help and usage errors need not wait for torch.
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from .. import __version__
from ..support._atomic import is_open_as
from . import _options as o
from ._outputs import COMPARISON, COORDINATES, DEMO, EMBEDDING, FIT, PREDICTIONS, ResultFolder, check_output
from ._printing import say, say_notes

_METRICS = "lorentz,tangent,poincare_euclidean"

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        app(arguments, prog_name="lhwr")
    except (ValueError, OSError) as error:
        say(f"lhwr: {error}", sys.stderr)
        raise SystemExit(1) from None


def _apart_from(out: Path) -> Any:
    """Where to say what was done, so that it does not run into an output such as /dev/stdout."""
    return sys.stderr if is_open_as(out, 1) else sys.stdout


@app.callback(invoke_without_command=True)
def _about(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Local regression on hyperbolic embeddings, with intervals that include the embedding's error."""
    if version:
        say(f"lhwr {__version__}")


@app.command()
def demo(
    out: Annotated[Path | None, typer.Option(help="Keep the simulated input and the results in this folder.")] = None,
    seed: o.Seed = 0,
) -> None:
    """Run the whole job on a simulated network, and check the intervals against the known truth."""
    from ._analysis import analyse, write_analysis
    from ._demo import coverage, own_quantity, write_example
    from ._recipe import Recipe
    from ._study import read_study

    with tempfile.TemporaryDirectory() if out is None else ResultFolder(out, DEMO).writing() as scratch:
        folder = Path(scratch)
        beta = write_example(folder, seed)
        recipe = Recipe.of("y ~ x", "node", -1.0, seed, {"edges": folder / "edges.csv"}, dim="auto")
        recipe = recipe.with_network(embeds=True, directed=False)
        study = read_study(folder / "nodes.csv", recipe, o.reading(None, None))
        options = {"estimator": "field", "links": study.source}
        analysis = analyse(study, options, {"level": 0.95, "method": "total", "errors": "iid"})
        say(f"{analysis.summary()}\n\n{own_quantity(analysis, beta)}\n\n{coverage(analysis, beta)}")
        names = [] if out is None else write_analysis(analysis, folder)
    if names:
        say(f"\nWrote {', '.join(names)} to {out}")


@app.command()
def fit(
    context: typer.Context,
    table: o.TableFile,
    formula: o.FormulaText,
    out: Annotated[Path, typer.Option(help="The folder for the results.")],
    id: o.Id = None,
    folds: Annotated[str | None, typer.Option(help="Also cross-fit, with this many folds or loo.")] = None,
    by: Annotated[str | None, typer.Option(help="Also average the coefficients over this column's groups.")] = None,
    reference: Annotated[str | None, typer.Option(help="Test the groups of --by against this one.")] = None,
    influence: Annotated[str | None, typer.Option(help="Also rank the links by their influence on this term.")] = None,
    embeddings: Annotated[int, typer.Option(help="Embed from this many seeds, and pool the fits.")] = 1,
    seed: o.Seed = 0,
    n_jobs: o.Jobs = None,
    edges: o.EdgeFile = None,
    tree: o.TreeFile = None,
    embedding: o.EmbeddingFile = None,
    hierarchy: o.Hierarchy = None,
    features: o.Features = None,
    lorentz: o.Lorentz = None,
    poincare: o.Poincare = None,
    coordinates: o.Coordinates = None,
    dim: o.Dim = None,
    objective: o.Objective = None,
    uncertainty: o.Uncertainty = None,
    restarts: o.Restarts = None,
    draws: o.Draws = None,
    embedder: o.Model = None,
    curvature: o.Curvature = -1.0,
    weight: o.Weight = None,
    weighted: o.Weighted = False,
    bipartite: o.Bipartite = False,
    family: o.Family = "gaussian",
    offset: o.Offset = None,
    row_weights: o.RowWeights = None,
    estimator: o.Estimator = "local",
    no_links: o.NoLinks = False,
    no_embedding: o.NoEmbedding = False,
    undirected: o.Undirected = False,
    adjusted: o.Adjusted = False,
    jumps: o.Jumps = False,
    vary: o.Vary = None,
    variances: o.Variances = None,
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
    tree_index: o.TreeIndex = 0,
    all_trees: o.AllTrees = False,
) -> None:
    """Fit local coefficients with intervals, from a table and a graph or other locations."""
    from ..inference._error_parts import check_interval_options
    from ._analysis import analyse, write_analysis
    from ._recipe import GRAPHS, Recipe
    from ._study import read_study

    extras = {"folds": folds, "by": by, "reference": reference, "influence": influence, "adjusted": adjusted or None}
    given = [option for option, value in (extras | {"jumps": jumps or None}).items() if value is not None]
    results = ResultFolder(out, FIT, [table, edges, tree, embedding], given)
    check_interval_options(level, method, errors)
    where = {"edges": edges, "tree": tree, "embedding": embedding, "hierarchy": hierarchy, "features": features}
    where |= {"lorentz": lorentz, "poincare": poincare, "coordinates": coordinates}
    first_stage: dict[str, Any] = {"objective": objective, "uncertainty": uncertainty, "embedder": embedder}
    first_stage |= {"restarts": restarts, "draws": draws, "weighted": weighted or None, "bipartite": bipartite or None}
    if no_embedding and no_links:
        raise ValueError("--no-embedding and --no-links leave nothing of the graph. Leave out one of them.")
    if jumps and no_links:
        raise ValueError("--jumps searches the tree itself, which --no-links leaves out. Leave out one of them.")
    if all_trees and (tree is None or tree_index or embeddings > 1 or influence):
        raise ValueError(
            "--all-trees pools the trees of --tree. It takes no --tree-index, --embeddings or --influence."
        )
    source = context.get_parameter_source("estimator")
    if (no_embedding or jumps) and source is not None and source.name == "DEFAULT":
        estimator = "field"
    asks_for_embedding = any([dim, metric, curvature != -1, no_links, embeddings > 1, influence, *first_stage.values()])
    is_plain_tree = estimator == "field" and (tree or hierarchy) and not asks_for_embedding
    embeds = not (no_embedding or is_plain_tree)
    first_stage["dim"] = o.dimension(dim, tree is not None and embeds)
    recipe = Recipe.of(formula, id, curvature, seed, where, weight, **first_stage)
    recipe = recipe.with_response(family, offset, row_weights, variances).with_network(embeds, not undirected)
    options = o.fit_options(k, radius, criterion=criterion, kernel=kernel, metric=metric, degree=degree, ridge=ridge)
    options |= {"estimator": estimator, "vary": o.varying(vary), "jumps": jumps}
    study = read_study(table, recipe, o.reading(encoding, decimal, sheet, None if all_trees else tree_index), by=by)
    interval_options = {"level": level, "method": method, "errors": errors}
    count = folds and o.fold_count(folds)
    if estimator == "field" and recipe.kind in GRAPHS and embeds and not no_links:
        options["links"] = study.source
    analysis = analyse(study, options, interval_options, count, n_jobs, influence, reference, embeddings, adjusted)
    with results.writing() as scratch:
        names = write_analysis(analysis, scratch)
    say(f"{analysis.summary()}\n\nWrote {', '.join(names)} to {out}")


@app.command()
def predict(
    model: Annotated[Path, typer.Argument(help="The folder that lhwr fit wrote.")],
    table: o.TableFile,
    edges: Annotated[Path | None, typer.Option(help="The links of new nodes to known ones.")] = None,
    tree: Annotated[Path | None, typer.Option(help="A tree that holds the new tips among known ones.")] = None,
    out: Annotated[Path | None, typer.Option(help="A CSV file to write, in place of printing.")] = None,
    level: Annotated[float | None, typer.Option(help="The confidence level; by default that of the fit.")] = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    tree_index: o.TreeIndex = 0,
) -> None:
    """Predict new rows and new nodes, with prediction intervals."""
    from ._analysis import by_id
    from ._prediction import predict_table
    from ._writing import write_csv, write_table

    if out is not None:
        check_output(out, PREDICTIONS, [model, table, edges, tree])
    reading = o.reading(encoding, decimal, sheet, tree_index)
    ids, predictions, notes = predict_table(model, table, {"edges": edges, "tree": tree}, reading, level)
    if out is None:
        say(str(write_csv(by_id(ids, predictions), None)).removesuffix("\n"))
    else:
        write_table(by_id(ids, predictions), out)
        say(f"Wrote {out}", _apart_from(out))
    say_notes(notes, sys.stderr)


@app.command()
def embed(
    edges: Annotated[
        Path, typer.Argument(help="An edge list, an adjacency matrix or list, GraphML, Matrix Market or nodes.dmp.")
    ],
    out: Annotated[Path, typer.Option(help="The file to write. One named *.csv holds only the coordinates.")],
    tree: Annotated[bool, typer.Option("--tree", help="The file is a Newick or Nexus tree.")] = False,
    seed: o.Seed = 0,
    n_jobs: o.Jobs = None,
    dim: o.Dim = None,
    objective: o.Objective = None,
    uncertainty: o.Uncertainty = None,
    restarts: o.Restarts = None,
    draws: o.Draws = None,
    embedder: o.Model = None,
    curvature: o.Curvature = -1.0,
    weight: o.Weight = None,
    weighted: o.Weighted = False,
    bipartite: o.Bipartite = False,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    tree_index: o.TreeIndex = 0,
) -> None:
    """Embed a graph, for lhwr fit --embedding or for lh.load."""
    import pandas as pd

    from ..readers.graph_files._edges import read_edges
    from ..readers.trees._trees import read_tree_file
    from ._analysis import by_id
    from ._recipe import graph_embedder
    from ._writing import write_table

    as_table = out.suffix.lower() == ".csv"
    check_output(out, COORDINATES if as_table else EMBEDDING, [edges])
    options: dict[str, Any] = {"dim": o.dimension(dim, tree), "objective": objective, "uncertainty": uncertainty}
    options |= {"restarts": restarts, "draws": draws, "weighted": weighted, "bipartite": bipartite}
    first_stage = graph_embedder(curvature, embedder, seed=seed, n_jobs=n_jobs, **options)
    if tree and weight:
        raise ValueError("--weight names a column of an edge list, which a tree does not have. Leave it out.")
    reading = o.reading(encoding, decimal)
    source = (
        read_tree_file(edges, tree_index, encoding) if tree else read_edges(edges, reading, weight, bipartite=bipartite)
    )
    result = first_stage.fit(source)
    if as_table:
        write_table(by_id(pd.Series(result.nodes, name="node"), pd.DataFrame(result.z.numpy()).add_prefix("z")), out)
    else:
        result.save(out)
    stream = _apart_from(out)
    say(f"Embedded {len(result.nodes)} nodes and {result.info['n_links']} links: {result.info['description']}", stream)
    say_notes(result.info["notes"], stream)
    say(f"Wrote {out}", stream)


@app.command()
def compare(
    table: o.TableFile,
    formula: o.FormulaText,
    metrics: Annotated[str, typer.Option(help="The first is the one that the others are set against.")] = _METRICS,
    gwr: Annotated[str | None, typer.Option(help="Add GWR on these columns: latitude,longitude.")] = None,
    out: Annotated[Path | None, typer.Option(help="A folder for comparison.csv.")] = None,
    id: o.Id = None,
    folds: Annotated[str | None, typer.Option(help="A number or loo; by default loo up to 300 rows, else 10.")] = None,
    seed: o.Seed = 0,
    n_jobs: o.Jobs = None,
    edges: o.EdgeFile = None,
    tree: o.TreeFile = None,
    embedding: o.EmbeddingFile = None,
    hierarchy: o.Hierarchy = None,
    features: o.Features = None,
    lorentz: o.Lorentz = None,
    poincare: o.Poincare = None,
    dim: o.Dim = None,
    objective: o.Objective = None,
    embedder: o.Model = None,
    curvature: o.Curvature = -1.0,
    weight: o.Weight = None,
    weighted: o.Weighted = False,
    bipartite: o.Bipartite = False,
    family: o.Family = "gaussian",
    offset: o.Offset = None,
    row_weights: o.RowWeights = None,
    estimator: o.Estimator = "local",
    vary: o.Vary = None,
    variances: o.Variances = None,
    k: o.K = None,
    radius: o.Radius = None,
    criterion: o.Criterion = "aicc",
    kernel: o.Kernel = "bisquare",
    degree: o.Degree = 0,
    ridge: o.Ridge = 0.0,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    sheet: o.Sheet = None,
    tree_index: o.TreeIndex = 0,
) -> None:
    """Compare geometries and OLS by their errors on held-out rows."""
    from ._analysis import compare_geometries
    from ._recipe import Recipe
    from ._study import read_study
    from ._writing import write_table

    if out is not None:
        check_output(out / "comparison.csv", COMPARISON, [table, edges, tree, embedding])
    where = {"edges": edges, "tree": tree, "embedding": embedding, "hierarchy": hierarchy, "features": features}
    where |= {"lorentz": lorentz, "poincare": poincare}
    first_stage: dict[str, Any] = {
        "dim": o.dimension(dim, tree is not None),
        "objective": objective,
        "embedder": embedder,
        "weighted": weighted or None,
        "bipartite": bipartite or None,
    }
    recipe = Recipe.of(formula, id, curvature, seed, where, weight, **first_stage)
    recipe = recipe.with_response(family, offset, row_weights, variances)
    options = o.fit_options(k, radius, criterion=criterion, kernel=kernel, degree=degree, ridge=ridge)
    options |= {"estimator": estimator, "vary": o.varying(vary)}
    reading = o.reading(encoding, decimal, sheet, tree_index)
    study = read_study(table, recipe, reading)
    geography = None
    if gwr:
        on_map = Recipe.of(formula, id, curvature, seed, {"coordinates": gwr})
        geography = read_study(table, on_map.with_response(family, offset, row_weights, variances), reading)
    result, notes = compare_geometries(study, options, metrics, geography, folds and o.fold_count(folds), n_jobs)
    say(result.T.to_string(float_format="{:.4g}".format, na_rep="") + "\n")
    say_notes([f"Each delta is a method's loss minus that of {result.index[0]}, with a 95% interval.", *notes])
    if out is not None:
        write_table(result.reset_index(), out / "comparison.csv")
