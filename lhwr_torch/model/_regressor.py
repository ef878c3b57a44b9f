"""The scikit-learn adapter."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from torch import Tensor

from ..design._response import Classes
from ..geometry import from_poincare
from ..representation._feature_map import FeatureMap
from ..support._ids import id_key, id_keys
from ..support._messages import check_choice, some, warn
from ..support._tables import as_pandas, matching_columns, numeric_table, pick_columns
from ._fitting import fit

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d
except ImportError as error:
    raise ImportError("LHWRegressor needs scikit-learn. Install it, or this package's extra [sklearn].") from error


@dataclass(eq=False, repr=False)
class LHWRegressor(RegressorMixin, BaseEstimator):
    """``lh.fit`` as an estimator. The columns of ``X`` named in ``locations`` say where, and the others are predictors.

    ``coordinates`` says what those columns hold: points as the ``metric`` takes them (``"given"``), ``"poincare"``
    points, or ``"features"`` for a ``FeatureMap``. The result is in ``fit_``. An array's columns go by number.
    As everywhere in scikit-learn, the rows of ``X`` and ``y`` are paired by position.

    ``offset`` and ``weights`` may each name a column of ``X``, which then follows the rows through folds and pipelines.
    Or pass their values to ``fit``, where the weights may also be called ``sample_weight``; scikit-learn's scorers
    cannot pass an offset on, so cross-validation needs its column. Predictions are means.
    """

    locations: Sequence[Any] = ()
    coordinates: str = "given"
    k: Any = None
    radius: Any = None
    criterion: str = "aicc"
    intercept: bool = True
    kernel: Any = "bisquare"
    metric: str = "lorentz"
    curvature: float = -1.0
    degree: int = 0
    ridge: float = 0.0
    estimator: str = "local"
    family: str = "gaussian"
    offset: Any = None
    weights: Any = None
    vary: Any = None

    _by_number = False  # whether ``locations`` counts the columns, and does not name them
    __metadata_request__fit: ClassVar[dict[str, Any]] = {"sample_weight": None}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def fit(self, X: Any, y: Any, *, offset: Any = None, weights: Any = None, **aliases: Any) -> Self:
        # If this call raises, the old fit must not meet the new columns and settings.
        self.__dict__.pop("fit_", None)
        # Not in the signature: scikit-learn takes a weight for a repeated row, which under an adaptive k it is not.
        if (sample_weight := aliases.pop("sample_weight", None)) is not None:
            if weights is not None:
                raise ValueError("weights and sample_weight are the same thing. Pass one of them.")
            weights = sample_weight
        for name in aliases:
            raise TypeError(f"fit takes offset and weights, but not {name!r}.")
        check_choice("coordinates", self.coordinates, ("given", "poincare", "features"))
        if not len(self.locations) or isinstance(self.locations, str):
            raise ValueError(
                "locations must list the columns of X that hold the locations, such as ['z0', 'z1', 'z2']."
            )
        if y is None:
            raise ValueError("LHWRegressor requires y to be passed, but the target y is None.")
        _warn_of_other_order(X, y=y, offset=offset, weights=weights)
        self._by_number = not isinstance(X, pd.DataFrame) and not any(isinstance(name, str) for name in self.locations)
        X = as_pandas(X)
        if isinstance(X, pd.DataFrame):
            self.feature_names_in_ = np.asarray(X.columns, object)
            self._columns = X.columns.tolist()
        elif self._by_number:
            if hasattr(self, "feature_names_in_"):  # from an earlier fit
                del self.feature_names_in_
            X = self._array(X, least_rows=2, one_column=True)
            self._columns = list(range(X.shape[1]))
        else:
            raise ValueError("X has no column names. Call set_output(transform='pandas') on the pipeline's steps.")
        self.n_features_in_ = len(self._columns)
        predictors, places, row_values = self._split(X, offset=offset, weights=weights)
        self._features = FeatureMap(self.curvature).fit(places) if self.coordinates == "features" else None
        options = {name: value for name, value in asdict(self).items() if name not in ("locations", "coordinates")}
        y = as_pandas(y)
        has_categories = self.family == "binomial" and isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
        response = pd.Categorical(y) if has_categories else column_or_1d(np.asarray(y), warn=True)
        self.fit_ = fit(predictors, response, self._points(places), **options | row_values)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R2, as for every regressor. Two labels count as 0 and 1, as in training."""
        check_is_fitted(self, "fit_")
        if (classes := self.fit_.internal.rows.design.classes) is not None:
            y = _as_in_training(np.ravel(np.asarray(y)), classes)
        return super().score(X, y, sample_weight)

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        check_is_fitted(self, "fit_")
        _warn_of_other_order(X, offset=offset)
        if hasattr(self, "feature_names_in_"):
            X = as_pandas(X)
        if not isinstance(X, pd.DataFrame):
            X = self._array(X, least_rows=0, one_column=self.n_features_in_ == 1)
            if X.shape[1] != self.n_features_in_:
                raise ValueError(
                    f"X has {X.shape[1]} features, but LHWRegressor is expecting {self.n_features_in_} features as "
                    "input. Pass the columns of training, in their order."
                )
        predictors, places, row_values = self._split(X, offset=offset)
        return self.fit_.predict(predictors, self._points(places), **row_values).to_numpy(copy=True)

    def _array(self, X: Any, least_rows: int, one_column: bool) -> np.ndarray:
        """Input without names, under scikit-learn's checks. With ``one_column``, a vector counts as that column."""
        if isinstance(X, Tensor | np.ma.MaskedArray):
            X = numeric_table(X, "X").to_numpy()
        array = check_array(X, ensure_2d=not one_column, ensure_min_samples=least_rows, estimator=self, input_name="X")
        return array[:, None] if array.ndim == 1 else array

    def _split(self, X: Any, **given: Any) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Any]]:
        """The predictors, the locations, and the ``given`` offset and weights, which by default come from ``X``."""
        table = matching_columns(X, self._columns, "X").reset_index(drop=True)
        numbered = table.set_axis(range(table.shape[1]), axis=1) if self._by_number else table

        def named(names: Sequence[Any]) -> pd.DataFrame:
            return table.iloc[:, numbered.columns.get_indexer(pick_columns(numbered, names, "X").columns)]

        places = named(self.locations)
        taken = list(places.columns)
        row_values = {option: np.asarray(values)[()] for option, values in given.items() if values is not None}
        for option in ("offset", "weights"):
            if (name := getattr(self, option)) is None:
                continue
            if np.ndim(name):
                raise ValueError(f"LHWRegressor's {option} names a column of X. Pass the values themselves to fit.")
            if option in row_values:
                raise ValueError(f"{option} is given twice: as the column {name!r}, and as values. Drop one.")
            column = named([name]).iloc[:, 0]
            taken.append(column.name)
            if option in given:
                row_values[option] = column
        return table.drop(columns=taken), places, row_values

    def _points(self, places: pd.DataFrame) -> Any:
        if self._features is not None:
            return FeatureMap().place(self._features, places).z
        return from_poincare(places.to_numpy(), self.curvature) if self.coordinates == "poincare" else places


def _as_in_training(y: np.ndarray, classes: Classes) -> np.ndarray:
    """The training labels, in any spelling, as 0 and 1. Booleans and shares count as they are."""
    labels, known = id_keys(y.tolist()).map(str), [id_key(label) for label in classes]
    if labels.isin(known).all():
        return (labels == known[1]).astype(float)
    shares = pd.to_numeric(pd.Series(y), errors="coerce").astype(float)
    if not shares.between(0, 1).all():
        raise ValueError(
            f"y holds {some(labels[~labels.isin(known)].unique())}, but in training {classes}. "
            "Pass those labels, or 0 and 1."
        )
    return shares.to_numpy()


def _warn_of_other_order(X: Any, **others: Any) -> None:
    for name, other in others.items():
        if not isinstance(X, pd.DataFrame) or not isinstance(other, pd.Series | pd.DataFrame):
            continue
        if len(X) == len(other) and not X.index.equals(other.index) and X.index.isin(other.index).all():
            warn(
                f"X and {name} hold the same index labels in different orders, and are paired by position, as "
                f"scikit-learn does. Pass {name}.loc[X.index] to pair them by label, or {name}.to_numpy() if the "
                "positions are right."
            )
