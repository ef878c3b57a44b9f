"""The options that several commands share, and their way into the library's arguments."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..readers.tables._options import Reading
from ..support._messages import check_choice

_WHERE, _EMBEDDER, _WEIGHTS, _ERRORS, _FILES = "Locations (give one)", "Embedder", "Local fits", "Intervals", "Files"
_RESPONSE, _FIELD = "Response", "Field"


def _option(text: str, panel: str | None = None, *names: str) -> Any:
    return Option(*names, help=text, rich_help_panel=panel)


TableFile = Annotated[Path, Argument(help="A CSV, TSV, xlsx or Parquet file with a row for each case.")]
FormulaText = Annotated[str, _option('The model, such as "y ~ a + log(b)". Put a name with spaces in `backticks`.')]
Id = Annotated[str | None, _option("The column that names each row's node.", None, "--id")]
Seed = Annotated[int, Option(help="The seed of all randomness.", min=0)]
Jobs = Annotated[int | None, _option("Processes to share the work; -1 for all cores.")]

EdgeFile = Annotated[Path | None, _option("A graph to embed: an edge list, a matrix or GraphML.", _WHERE)]
TreeFile = Annotated[
    Path | None, _option("A Newick or Nexus tree. The field embeds it only under an embedder's option.", _WHERE)
]
EmbeddingFile = Annotated[Path | None, _option("A file that lhwr embed wrote.", _WHERE)]
Hierarchy = Annotated[str | None, _option("Lineage columns from coarse to fine: c1,c2,...", _WHERE)]
Features = Annotated[str | None, _option('Terms to standardise and lift, such as "log(a) + b".', _WHERE)]
Lorentz = Annotated[str | None, _option("Columns of Lorentz coordinates, time first: c0,c1,...", _WHERE)]
Poincare = Annotated[str | None, _option("Columns of Poincaré coordinates: c1,c2,...", _WHERE)]
Coordinates = Annotated[str | None, _option("Columns for --metric euclidean or great_circle: c1,c2,...", _WHERE)]

Dim = Annotated[str | None, _option("The dimension, or auto; by default 2, and auto with --tree.", _EMBEDDER)]
Objective = Annotated[str | None, _option("auto, likelihood, ranking or distance.", _EMBEDDER)]
Uncertainty = Annotated[str | None, _option("auto, laplace, bootstrap or none.", _EMBEDDER)]
Restarts = Annotated[int | None, _option("Further runs of the likelihood, to look for other optima.", _EMBEDDER)]
Draws = Annotated[int | None, _option("Bootstrap graphs, or draws of a large Laplace covariance.", _EMBEDDER)]
Model = Annotated[str | None, _option("Train in the lorentz or the poincare model.", _EMBEDDER, "--embedder")]
Curvature = Annotated[float, _option("The sectional curvature, negative.", _EMBEDDER)]
Weight = Annotated[str | None, _option("The edge column that holds weights; 'weight' by default.", _EMBEDDER)]
Weighted = Annotated[bool, _option("Take a heavier link to be a shorter one.", _EMBEDDER, "--weighted")]
Bipartite = Annotated[
    bool, _option("The links run across two sides; a matrix may be rectangular.", _EMBEDDER, "--bipartite")
]

Family = Annotated[str, _option("gaussian, binomial for a yes or no, or poisson for a count.", _RESPONSE)]
Offset = Annotated[str | None, _option('A column or expression to add on the link scale, such as "log(n)".', _RESPONSE)]
RowWeights = Annotated[str | None, _option("A column or expression that weights the rows, such as trials.", _RESPONSE)]

Estimator = Annotated[str, _option("local, for weighted fits around each node, or field.")]
K = Annotated[str | None, _option("Neighbours: one number or a grid 20,30,40. By default all are tried.", _WEIGHTS)]
Radius = Annotated[str | None, _option("A fixed radius: one number, a grid, or auto.", _WEIGHTS)]
Criterion = Annotated[str, _option("aicc or cv; for the field, ml or reml drops the penalty.", _WEIGHTS)]
Kernel = Annotated[str, _option("bisquare, tricube, boxcar, gaussian or exponential.", _WEIGHTS)]
Metric = Annotated[str | None, _option("lorentz, tangent, poincare_euclidean, euclidean or great_circle.", _WEIGHTS)]
Degree = Annotated[int, _option("0 for local constants, 1 for local linear fits.", _WEIGHTS)]
Ridge = Annotated[float, _option("A penalty on the squared coefficients.", _WEIGHTS)]

Vary = Annotated[str | None, _option("The terms that may vary, as Intercept,a, or none; by default all.", _FIELD)]
Jumps = Annotated[bool, _option("On a tree, look for clades on which a coefficient jumps.", _FIELD, "--jumps")]
Variances = Annotated[str | None, _option('A column or expression of known variances, such as "se^2".', _FIELD)]
NoLinks = Annotated[bool, _option("Use the graph's embedding alone, and not its links.", _FIELD, "--no-links")]
NoEmbedding = Annotated[bool, _option("Fit the field on the graph's links alone.", _FIELD, "--no-embedding")]
Undirected = Annotated[bool, _option("The links of --edges have no direction.", _FIELD, "--undirected")]
Adjusted = Annotated[bool, _option("Also give the effects net of each predictor's own pattern.", _FIELD, "--adjusted")]

Level = Annotated[float, _option("The confidence level.", _ERRORS)]
Method = Annotated[str, _option("total, or conditional for response error alone.", _ERRORS)]
Errors = Annotated[str, _option("iid, robust, or cluster (by node).", _ERRORS)]

Encoding = Annotated[str | None, _option("The encoding of files that are not UTF-8, such as cp1251.", _FILES)]
Decimal = Annotated[str | None, _option("The decimal mark, where a file leaves it open.", _FILES)]
TreeIndex = Annotated[int, Option(help="Which of a file's trees, counted from 0.", min=0, rich_help_panel=_FILES)]
AllTrees = Annotated[bool, _option("Fit on each tree of the file, and pool the fits.", _FILES, "--all-trees")]
Sheet = Annotated[str | None, _option("The table's sheet in an xlsx workbook.", _FILES)]


def reading(encoding: str | None, decimal: str | None, sheet: str | None = None, tree_index: int | None = 0) -> Reading:
    check_choice("--decimal", decimal or ".", (".", ","))
    return Reading(encoding, decimal, sheet, tree_index)


def fit_options(k: str | None, radius: str | None, **others: Any) -> dict[str, Any]:
    fixed = radius if radius == "auto" else _values("--radius", radius, float)
    return {"k": _values("--k", k, int), "radius": fixed, **others}


def varying(text: str | None) -> list[str] | None:
    """A comma within brackets belongs to its term."""
    if text is None:
        return None
    names = [name.strip() for name in re.split(r",(?![^(\[]*[)\]])", text)]
    return [] if names in ([""], ["none"]) else names


def dimension(dim: str | None, of_tree: bool) -> int | str | None:
    if dim is None:
        return "auto" if of_tree else None
    if dim != "auto" and not dim.isdecimal():
        raise ValueError(f"--dim takes a whole number or auto, not {dim!r}.")
    return dim if dim == "auto" else int(dim)


def fold_count(folds: str) -> int | str:
    if folds != "loo" and not folds.isdecimal():
        raise ValueError(f"--folds takes a number or loo, not {folds!r}.")
    return folds if folds == "loo" else int(folds)


def _values(option: str, text: str | None, kind: Callable[[str], float]) -> Any:
    if text is None:
        return None
    try:
        values = [kind(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{option} takes one number, or several such as 20,30,40, but not {text!r}.") from None
    return values if len(values) > 1 else values[0]
