"""The scikit-learn adapter."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from .._messages import check_choice
from ..geometry import from_poincare
from ..representation._columns import matching_columns, numeric_table, pick_columns
from ..representation._feature_map import FeatureMap
from ._fitting import fit

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("LHWRegressor needs scikit-learn. Install it, or this package's extra [sklearn].") from error


@dataclass(eq=False, repr=False)
class LHWRegressor(RegressorMixin, BaseEstimator):
    """``lh.fit`` as an estimator. The columns of ``X`` named in ``locations`` say where, and the others are predictors.

    ``coordinates`` says what those columns hold: points as the ``metric`` takes them (``"given"``), ``"poincare"``
    points, or ``"features"`` for a ``FeatureMap``. The result is in ``fit_``. An array's columns go by number.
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

    def fit(self, X: Any, y: Any) -> Self:
        check_choice("coordinates", self.coordinates, ("given", "poincare", "features"))
        if not len(self.locations) or isinstance(self.locations, str):
            raise ValueError(
                "locations must list the columns of X that hold the locations, such as ['z0', 'z1', 'z2']."
            )
        table = numeric_table(X, "X")
        if isinstance(X, pd.DataFrame):
            self.feature_names_in_ = np.asarray(X.columns, object)
        elif any(isinstance(name, str) for name in self.locations):
            raise ValueError("X has no column names. Call set_output(transform='pandas') on the pipeline's steps.")
        self.n_features_in_ = table.shape[1]
        self._columns = table.columns.tolist() if isinstance(X, pd.DataFrame) else list(range(table.shape[1]))
        predictors, places = self._split(X)
        self._features = FeatureMap(self.curvature).fit(places) if self.coordinates == "features" else None
        options = {name: value for name, value in asdict(self).items() if name not in ("locations", "coordinates")}
        self.fit_ = fit(predictors, np.asarray(y), self._points(places), **options)
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "fit_")
        predictors, places = self._split(X)
        return self.fit_.predict(predictors, self._points(places)).to_numpy(copy=True)

    def _split(self, X: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        table = matching_columns(X, self._columns, "X").reset_index(drop=True)
        places = pick_columns(table, self.locations, "X")
        return table.drop(columns=places.columns), places

    def _points(self, places: pd.DataFrame) -> Any:
        if self._features is not None:
            return FeatureMap().place(self._features, places).z
        return from_poincare(places.to_numpy(), self.curvature) if self.coordinates == "poincare" else places
