"""``cross_fit``: repeat the whole two-stage procedure without each fold, and estimate at that fold."""

import copy
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...design._graph_input import is_network, links_of
from ...design._links import Links
from ...design._locations import Locations
from ...design._response import response_caveats
from ...design._row_numbers import warn_of_row_numbers
from ...design._rows import Rows, aligned, is_labelled
from ...design._settings import Settings
from ...geometry._checks import as_floating
from ...glm._family import Family
from ...glm._outcome import Outcome
from ...inference._error_parts import Targets, check_interval_options
from ...inference._estimates import warn_irregular, warn_stabilised
from ...inference._input_checks import COPIES, without_tests
from ...inference._intervals import interval_table
from ...inference.summary._family_words import SEPARATED
from ...inference.summary._text import FIXED_LOCATIONS, SUPERVISED, Summary
from ...representation._embedding import Embedder
from ...representation._feature_map import FeatureMap
from ...support._ids import among, node_index
from ...support._messages import check_choice, some, warn, warn_once_each, wrapped
from ...support._parallel import parallel_map
from ...support._progress import progress
from ...support._tables import numeric_table, with_labels
from .._estimators import checked_input, fitted_result, with_estimator
from ._folds import Split, assign_folds, check_splits, row_units, split_rows
from ._scores import Scores, scores_in_words


class Baseline(NamedTuple):
    """What comparisons need: the responses, and the out-of-fold ``x' beta`` of this fit and of the global one."""

    outcome: Outcome
    linear: Annotated[Tensor, "n"]
    ols: Annotated[Tensor, "n"]


class _Fold(NamedTuple):
    held_out: np.ndarray
    bandwidth: float
    coef: np.ndarray
    ols: np.ndarray
    unplaced: np.ndarray
    targets: Targets
    has_no_noise: bool


class CrossFit:
    """What ``lh.cross_fit`` returns. Everything in it is out of fold, and indexed like ``X``."""

    def __init__(self, rows: Rows, family: Family, labels: pd.Series, folds: list[_Fold]) -> None:
        self._folds, self._order = folds, np.argsort(np.concatenate([fold.held_out for fold in folds]))
        x, outcome = rows.x.to_numpy(), rows.outcome(family)
        coef, unplaced = self._joined([f.coef for f in folds]), self._joined([f.unplaced for f in folds])
        linear, ols = (x * coef).sum(1), self._joined([x[fold.held_out] @ fold.ols for fold in folds])
        self.internal = Baseline(outcome, as_floating(linear), as_floating(ols))
        self._classes = rows.design.classes
        self.folds = labels
        self.bandwidths = pd.Series([f.bandwidth for f in folds], labels.unique(), name="bandwidth").sort_index()
        self.coef = pd.DataFrame(coef, rows.x.index, rows.x.columns)
        self.predictions = pd.Series(outcome.mean(self.internal.linear).numpy(), rows.x.index, name="prediction")
        self.scores = Scores.of(*self.internal, int(unplaced.sum()))

    def __repr__(self) -> str:
        fixed = ", locations treated as fixed" if self._lacks_error else ""
        return f"CrossFit({len(self._folds)} folds, {self.scores}{fixed})"

    @property
    def _lacks_error(self) -> bool:
        return not all(fold.targets.carries_error or fold.targets.locations.is_layout for fold in self._folds)

    def summary(self) -> Summary:
        """The out-of-fold errors in words, and what the intervals leave out."""
        scores = self.scores
        errors = scores_in_words(scores, self.internal.outcome)
        notes = [FIXED_LOCATIONS] if self._lacks_error else []
        if self._classes is not None:
            notes.append(f"{self._classes}.")
        if scores.n_unplaced:
            notes.append(f"{scores.n_unplaced} row(s) could not be placed. They got the global fit, and no intervals.")
        return Summary(
            "\n".join([f"Over {len(self._folds)} folds: {errors}", *(wrapped(note, "- ") for note in notes)])
        )

    def intervals(self, level: float = 0.95, method: str = "total", errors: str = "iid") -> pd.DataFrame:
        """As ``Fit.intervals``. A held-out node also carries the error of its own placement.

        ``attrs["note"]`` says if total intervals hold no representation error, as the embedder gave no covariance.
        """
        check_interval_options(level, method, errors)
        folds = progress(self._folds, "Intervals", len(self._folds))
        variances, df = zip(*(fold.targets.variances(method, errors) for fold in folds), strict=True)
        joined = self._joined([part.swapaxes(0, 1) for part in variances])
        joined[self._joined([fold.unplaced for fold in self._folds])] = np.nan
        table = interval_table(self.coef, joined.swapaxes(0, 1), self._joined(list(df)), level)
        if method == "total" and self._lacks_error:
            table.attrs["note"] = " ".join([FIXED_LOCATIONS, *table.attrs.values()])
        return without_tests(table) if any(fold.has_no_noise for fold in self._folds) else table

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts)[self._order]


def cross_fit(
    X: Any,
    y: Any,
    source: Any,
    embedder: Embedder | None = None,
    *,
    folds: Any = 5,
    groups: Any = None,
    holdout: str = "nodes",
    seed: int | None = 0,
    n_jobs: int | None = None,
    **fit_options: Any,
) -> CrossFit:
    """Out-of-fold predictions, coefficients and intervals for an embedder followed by ``fit``.

    Each fold trains ``embedder`` on ``source`` and selects the bandwidth without the held-out nodes, then
    places them. ``holdout="responses"`` keeps the graph whole and hides only the rows. ``folds`` is a count,
    ``"loo"``, or a label for each row; the rows of a node, and of one of ``groups``, stay together.
    No response may shape its own location, so a supervised embedder reads half of the training nodes'
    rows, and the local fits use the other half.

    Without an ``embedder``, ``source`` is a graph, and the field uses its links alone. Held-out nodes are also hidden
    from any ``links`` while the variances are chosen.
    """
    check_choice("holdout", holdout, ("nodes", "responses"))
    is_embedder = all(callable(getattr(embedder, name, None)) for name in ("fit", "place"))
    if (not is_embedder or isinstance(embedder, type)) and not (embedder is None and is_network(source)):
        raise TypeError(
            f"embedder must have the methods fit and place, as LorentzEmbedder() does, not be {embedder!r}. Only a "
            "graph object, or lh.Network(source), needs none."
        )
    options = with_estimator(fit_options, source if embedder is None else None)
    plan = Plan.of(X, y, embedder, folds, groups, seed, options)
    return plan.run(source, fit_options.get("links"), holdout, n_jobs)


@dataclass(frozen=True)
class Plan:
    """Checked input and its folds, before any training. Without an embedder the locations are fixed."""

    rows: Rows
    settings: Settings
    embedder: Embedder | None
    labels: pd.Series
    splits: list[Split]

    @classmethod
    def of(
        cls, X: Any, y: Any, embedder: Any, folds: Any, groups: Any, seed: int | None, options: dict[str, Any]
    ) -> "Plan":
        (rows, settings), rng = checked_input(X, y, options), np.random.default_rng(seed)
        labels = assign_folds(folds, rows.x.index, groups, rng)
        splits = split_rows(labels, row_units(rows.x.index, groups), getattr(embedder, "supervised", False), rng)
        check_splits(rows, settings, splits)
        warn_once_each(response_caveats(rows.y, rows.offset, rows.weights, settings.family))
        if getattr(embedder, "seed", 0) is None:
            embedder = copy.copy(embedder)
            embedder.seed = int(rng.integers(2**32))
        return cls(rows, settings, embedder, labels, splits)

    def run(self, source: Any, links: Any, holdout: str, n_jobs: int | None) -> CrossFit:
        embedder, index = self.embedder, self.rows.x.index
        links = None if links is None else links_of(links, getattr(embedder, "bipartite", False))
        if isinstance(getattr(embedder, "base", embedder), FeatureMap):
            source = _with_rows(with_labels(source), index)
        if embedder is None or (holdout == "responses" and not getattr(embedder, "supervised", False)):
            z = source if embedder is None else embedder.fit(source)
            return self.run_on(Locations.of(z, index, self.settings.metric, links), n_jobs, holdout == "nodes")
        return self.run_on(_Training(embedder, source, links), n_jobs, holdout == "nodes")

    def run_on(self, first_stage: "Locations | _Training", n_jobs: int | None, hides_nodes: bool = False) -> CrossFit:
        if isinstance(first_stage, Locations):
            warn_of_row_numbers(first_stage.embedding or first_stage.links, self.rows.x)
            if first_stage.listed("supervised_nodes").any():
                warn(SUPERVISED)
        jobs = [(self.rows, self.settings, split, first_stage, hides_nodes) for split in self.splits]
        folds = parallel_map(_run_fold, jobs, n_jobs, "Folds")
        result = CrossFit(self.rows, self.settings.family, self.labels, folds)
        warn_stabilised(torch.cat([fold.targets.estimates.stabilised for fold in folds]))
        if result.scores.n_unplaced:
            warn(
                f"{result.scores.n_unplaced} held-out row(s) have no link to a training node, or no neighbour inside "
                "the radius. They are predicted by the global fit, and have no intervals."
            )
        return result


def _with_rows(features: Any, index: pd.Index) -> Any:
    """Features without ids of their own, one for each row, are paired with the rows as ``y`` is."""
    if len(features) != len(index) or (is_labelled(features) and not features.index.equals(pd.RangeIndex(len(index)))):
        return features
    return numeric_table(aligned(features, index, "source"), "the feature table").set_axis(index)


class _Training(NamedTuple):
    embedder: Any
    source: Any
    links: Links | None

    def locations(self, rows: Rows, split: Split, hides_nodes: bool) -> tuple[Locations, Locations]:
        """Those of the rows that are fitted, and of those held out."""
        ids, shown, embedder = node_index(rows.x.index), rows.subset(split.shown), copy.deepcopy(self.embedder)
        hidden = ids[split.held_out].unique() if hides_nodes else ids[:0]
        embedding = embedder.fit(
            self.source, *((shown.x, shown.y) if len(split.shown) else ()), exclude=hidden.tolist()
        )
        if (kept := among(hidden, embedding.nodes)).any():
            raise ValueError(
                f"The embedder kept the held-out node(s) {some(hidden[kept])}, so their "
                "links would leak into training. Its fit must leave out the nodes in exclude."
            )
        placed = embedder.place(embedding, self.source) if hides_nodes else embedding
        warn_of_row_numbers(placed, rows.x)
        known = Locations.of(embedding, ids[split.fitted], links=self.links)
        return known, Locations.of(placed, ids[split.held_out], links=self.links)


def _run_fold(
    rows: Rows, settings: Settings, split: Split, first_stage: Locations | _Training, hides_nodes: bool
) -> _Fold:
    if isinstance(first_stage, Locations):
        known, held_out = first_stage.subset(split.fitted), first_stage.subset(split.held_out)
        if settings.metric == "precomputed":
            known, held_out = known.with_distances_to(split.fitted), held_out.with_distances_to(split.fitted)
    else:
        known, held_out = first_stage.locations(rows, split, hides_nodes)
    if hides_nodes and known.links is not None:
        known = known.on_network(known.links.without(known.links.nodes[held_out.nodes.numpy()]))
    if known.unlocated.any():
        warn("In some folds, training rows belong to nodes without links, whose locations are arbitrary.")
    training, held_out = rows.subset(split.fitted), replace(held_out, groups=rows.subset(split.held_out).group_labels)
    result = fitted_result(training, known, settings)
    targets, ols = result.targets(held_out), result.global_fit.coefficients.numpy()
    if result.global_fit.pull > 0:
        warn(SEPARATED)
    if result.has_copies:
        warn(COPIES)
    unplaced = targets.locations.unlocated | targets.estimates.no_neighbors.numpy()
    singular = targets.estimates.undetermined[~unplaced]
    warn_irregular(rows.x.columns, singular, targets.estimates.no_neighbors[~unplaced])
    coef = np.where(unplaced[:, None], ols, targets.estimates.coef.numpy())
    return _Fold(split.held_out, result.estimator.bandwidth, coef, ols, unplaced, targets, result.has_no_noise)
