"""How a table becomes a model: the formula, the id column, and where the locations come from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ..design.formula._formula import Formula
from ..glm._family import as_family
from ..representation._embedding import Embedder
from ..representation._feature_map import FeatureMap
from ..support._messages import check_choice, some

GRAPHS = ("edges", "tree", "hierarchy")
# Kinds of locations that come from a second file, whose nodes the rows meet by id.
FILES = ("edges", "tree", "embedding")


@dataclass(frozen=True)
class Recipe:
    """Plain values only, so that a model file can hold it."""

    formula_text: str
    id: str | None
    kind: str
    spec: str  # the value of the locations' option
    curvature: float
    embedder_options: dict[str, Any]
    weight: str | None = None
    family: str = "gaussian"
    row_values: dict[str, str] = field(default_factory=dict)  # the expressions of the offset, weights and variances
    embeds: bool = True  # otherwise the field reads a graph as it is
    directed: bool = True  # whether the edges have a direction, unless their file says that they have none

    @classmethod
    def of(
        cls,
        formula: str,
        id: str | None,
        curvature: float,
        seed: int,
        where: dict[str, Any],
        weight: str | None = None,
        **embedder: Any,
    ) -> "Recipe":
        given = {kind: str(value) for kind, value in where.items() if value is not None}
        if len(given) != 1:
            raise ValueError(f"Give exactly one source of locations: {', '.join(f'--{kind}' for kind in where)}.")
        ((kind, spec),) = given.items()
        options = {name: value for name, value in embedder.items() if value is not None}
        if options and kind not in GRAPHS:
            raise ValueError(f"The option(s) {some(options)} belong to a graph embedder, which --{kind} does not use.")
        if weight and kind != "edges":
            raise ValueError("--weight names a column of the edges, so it needs --edges. For rows, pass --row-weights.")
        recipe = cls(formula, id, kind, spec, curvature, options | {"seed": seed}, weight)
        recipe.embedder()
        return recipe

    def with_response(self, family: str, offset: str | None, weights: str | None, variances: str | None) -> "Recipe":
        given = {"offset": offset, "weights": weights, "variances": variances}
        texts = {option: text for option, text in given.items() if text is not None}
        return replace(self, family=as_family(family).name, row_values=texts)

    def with_network(self, embeds: bool, directed: bool) -> "Recipe":
        if self.kind != "edges" and not directed:
            raise ValueError(f"--undirected describes --edges, not --{self.kind}. Leave it out.")
        if self.kind not in GRAPHS and not embeds:
            raise ValueError(f"--no-embedding fits on a graph, but --{self.kind} gives none. Leave it out.")
        if not embeds and (unused := sorted(self.embedder_options.keys() - {"seed", "bipartite"})):
            raise ValueError(
                f"The option(s) {some(unused)} belong to an embedder. Leave out either them or --no-embedding."
            )
        return replace(self, embeds=embeds, directed=directed)

    @property
    def is_bipartite(self) -> bool:
        return "bipartite" in self.embedder_options

    @cached_property
    def formula(self) -> Formula:
        return Formula(self.formula_text)

    @cached_property
    def features(self) -> Formula:
        return Formula(self.spec, response=False)

    @property
    def location_columns(self) -> list[str]:
        if self.kind == "features":
            return self.features.columns
        return [] if self.kind in FILES else [name.strip() for name in self.spec.split(",")]

    def with_later_seed(self, by: int) -> "Recipe":
        return replace(self, embedder_options=self.embedder_options | {"seed": self.embedder_options["seed"] + by})

    def embedder(self, n_jobs: int | None = None) -> Embedder | None:
        """None where the table holds the locations themselves, or nothing is embedded."""
        if self.kind in GRAPHS and self.embeds:
            return graph_embedder(self.curvature, n_jobs=n_jobs, **self.embedder_options)
        return FeatureMap(self.curvature) if self.kind == "features" else None


def graph_embedder(curvature: float, embedder: str | None = None, **options: Any) -> Embedder:
    from lhwr_embeddings import LorentzEmbedder, PoincareEmbedder

    classes = {"lorentz": LorentzEmbedder, "poincare": PoincareEmbedder}
    check_choice("--embedder", embedder or "lorentz", classes)
    given: dict[str, Any] = {
        name: None if value == "none" else value for name, value in options.items() if value is not None
    }
    return classes[embedder or "lorentz"](curvature=curvature, **given)
