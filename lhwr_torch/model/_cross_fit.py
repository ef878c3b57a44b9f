"""``cross_fit``: repeat the whole two-stage procedure without each fold, and estimate at that fold."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._messages import check_choice, some, warn
from .._parallel import parallel_map
from ..representation._embedding import Embedder, Embedding, node_index
from ..smoothing._layer import warn_irregular
from ..uncertainty._table import interval_table
from ._design import Rows, check_rank, dependent_columns, ols_coefficients, read_rows
from ._errors import ErrorModel, Targets
from ._fitting import fit_rows
from ._folds import assign_folds, row_units
from ._locations import Locations
from ._settings import Settings


@dataclass(frozen=True)
class Scores:
    """Out-of-fold errors, those of OLS on the same folds, and how many rows got the global fit."""

    rmse: float
    mae: float
    r2: float
    ols_rmse: float
    n_unplaced: int

    @classmethod
    def of(cls, y: np.ndarray, predictions: np.ndarray, ols: np.ndarray, n_unplaced: int = 0) -> "Scores":
        mse, spread = float(np.mean((y - predictions) ** 2)), float(y.var())
        r2 = 1 - mse / spread if spread else np.nan
        return cls(mse**0.5, float(np.abs(y - predictions).mean()), r2, float(np.mean((y - ols) ** 2) ** 0.5), n_unplaced)


class _Split(NamedTuple):
    label: Hashable
    held_out: np.ndarray
    fitted: np.ndarray  # rows that enter the local fits
    shown: np.ndarray  # rows whose responses the embedder may read


class _Fold(NamedTuple):
    held_out: np.ndarray
    bandwidth: float
    coef: np.ndarray
    ols: np.ndarray
    unplaced: np.ndarray
    errors: ErrorModel
    targets: Targets


class CrossFit:
    """What ``lh.cross_fit`` returns. Everything in it is out of fold, and indexed like ``X``."""

    def __init__(self, rows: Rows, labels: pd.Series, folds: list[_Fold]) -> None:
        self._folds, self._order = folds, np.argsort(np.concatenate([fold.held_out for fold in folds]))
        x, y = rows.x.to_numpy(), rows.y.to_numpy()
        coef, unplaced = self._joined([f.coef for f in folds]), self._joined([f.unplaced for f in folds])
        ols = self._joined([x[fold.held_out] @ fold.ols for fold in folds])
        self.folds = labels
        self.bandwidths = pd.Series([f.bandwidth for f in folds], labels.unique(), name="bandwidth").sort_index()
        self.coef = pd.DataFrame(coef, rows.x.index, rows.x.columns)
        self.predictions = pd.Series((x * coef).sum(1), rows.x.index, name="prediction")
        self.scores = Scores.of(y, self.predictions.to_numpy(), ols, int(unplaced.sum()))

    def __repr__(self) -> str:
        return f"CrossFit({len(self._folds)} folds, {self.scores})"

    def intervals(self, level: float = 0.95, method: str = "total", errors: str = "iid") -> pd.DataFrame:
        """As ``Fit.intervals``. A held-out node also carries the error of its own placement."""
        variances, df = [], []
        for fold in self._folds:
            parts = fold.errors.variances(fold.targets, method, errors).diagonal(0, 2, 3)
            variances.append(np.where(fold.unplaced[:, None], np.nan, parts).swapaxes(0, 1))
            df.append(np.full((len(fold.coef), 1), fold.errors.calibration.stats.edf))
        return interval_table(self.coef, self._joined(variances).swapaxes(0, 1), self._joined(df), level)

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts)[self._order]


def cross_fit(
    X: Any,
    y: Any,
    source: Any,
    embedder: Embedder,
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
    """
    check_choice("holdout", holdout, ("nodes", "responses"))
    if not all(callable(getattr(embedder, name, None)) for name in ("fit", "place")) or isinstance(embedder, type):
        raise TypeError(f"embedder must have the methods fit and place, as LorentzEmbedder() does, not be {embedder!r}.")
    rows = read_rows(X, y, fit_options.pop("intercept", True))
    settings, rng = Settings.of(**fit_options), np.random.default_rng(seed)
    labels = assign_folds(folds, rows.x.index, groups, rng)
    supervised = bool(getattr(embedder, "supervised", False))
    splits = _splits(labels, row_units(rows.x.index, groups), supervised, rng)
    check_splits(rows, settings, {split.label: split.fitted for split in splits}, row_units(rows.x.index, None))
    if getattr(embedder, "seed", 0) is None:
        embedder = copy.copy(embedder)
        embedder.seed = int(rng.integers(2**32))  # type: ignore[attr-defined]
    shared = embedder.fit(source) if holdout == "responses" and not supervised else None
    jobs = [(rows, settings, split, source, embedder, holdout == "nodes", shared) for split in splits]
    result = CrossFit(rows, labels, parallel_map(_run_fold, jobs, n_jobs, "Folds"))
    if result.scores.n_unplaced:
        warn(
            f"{result.scores.n_unplaced} held-out row(s) have no link to a training node, or no neighbour inside "
            "the radius. They are predicted by the global fit, and have no intervals."
        )
    return result


def _splits(labels: pd.Series, units: np.ndarray, supervised: bool, rng: np.random.Generator) -> list[_Split]:
    splits = []
    for label in labels.unique():
        inside = labels.to_numpy() == label
        training = np.unique(units[~inside])
        shown = np.isin(units, rng.permutation(training)[: len(training) // 2] if supervised else [])
        splits.append(_Split(label, *map(np.flatnonzero, (inside, ~inside & ~shown, shown))))
    return splits


def check_splits(rows: Rows, settings: Settings, training: dict[Hashable, np.ndarray], nodes: np.ndarray) -> None:
    """Say now what would otherwise fail after a long training."""
    if not settings.option("ridge"):
        check_rank(rows.x)
    for label, positions in training.items():
        fold = f"Without fold {some([label])}"
        largest = len(positions) - int(np.bincount(nodes[positions]).max(initial=0))
        smallest = min(settings.candidates or [1]) if settings.adaptive else 1
        if smallest > largest:
            raise ValueError(
                f"{fold}, {len(positions)} rows enter the local fits, too few for k={smallest}. "
                f"Pass k <= {largest}, k=None or more folds."
            )
        if not settings.option("ridge") and (columns := dependent_columns(rows.x.iloc[positions])):
            raise ValueError(
                f"{fold}, the column(s) {some(columns)} are constant or collinear, as when a category lies "
                "in that fold alone. Merge rare categories, or pass fold labels that spread them."
            )


def _run_fold(
    rows: Rows, settings: Settings, split: _Split, source: Any, embedder: Embedder, hide: bool, shared: Embedding | None
) -> _Fold:
    ids, shown = node_index(rows.x.index), rows.subset(split.shown)
    hidden = ids[split.held_out].unique() if hide else ids[:0]
    embedder, embedding = copy.deepcopy(embedder), shared
    if embedding is None:
        data = (shown.x, shown.y) if len(split.shown) else ()
        embedding = embedder.fit(source, *data, exclude=hidden.tolist())
    if hidden.isin(embedding.nodes).any():
        raise ValueError(
            f"The embedder kept the held-out node(s) {some(hidden[hidden.isin(embedding.nodes)])}, so their "
            "links would leak into training. Its fit must leave out the nodes in exclude."
        )
    training = rows.subset(split.fitted)
    fit = fit_rows(training, Locations.of(embedding, training.x.index), settings)
    targets = fit._targets(Locations.of(embedder.place(embedding, source) if hide else embedding, ids[split.held_out]))
    unplaced, ols = targets.locations.unlocated | targets.estimates.no_neighbors.numpy(), ols_coefficients(training)
    singular = targets.estimates.undetermined[~unplaced]
    warn_irregular(rows.x.columns, singular, targets.estimates.no_neighbors[~unplaced])
    coef = np.where(unplaced[:, None], ols, targets.estimates.coef.numpy())
    return _Fold(split.held_out, fit._selection.best, coef, ols, unplaced, fit._errors, targets)
