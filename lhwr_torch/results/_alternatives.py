"""The leave-one-out errors of a fit beside those of OLS and of the other estimators on the same locations."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..estimators._choice import fit_estimator
from ..estimators._estimator import Estimator
from ..geometry._checks import as_floating
from ..geometry._metrics import METRICS
from ..inputs._design import Rows, dependent_columns
from ..inputs._locations import Locations
from ..inputs._settings import Settings
from ..support._messages import collected_warnings
from ..support._progress import progress

# One method is clearly better than another if it gains this share of the RMSE, and this many standard errors.
_CLEAR_GAIN, _CLEAR_ERRORS = 0.02, 2.0
_NO_FREEDOM = 1e-9


@dataclass(frozen=True, eq=False)
class Comparison:
    """Over the rows that OLS can predict without their node: the only row of a category is not among them."""

    squared_errors: pd.DataFrame  # a column for each method
    nodes: Annotated[np.ndarray, "n"]
    own: str  # the column of the fit itself

    @classmethod
    def with_ols(cls, rows: Rows, settings: Settings, estimator: Estimator) -> "Comparison":
        nodes, own = estimator.locations.index, name_of(settings)
        ols = ols_left_out(as_floating(rows.x.to_numpy()), as_floating(rows.y.to_numpy()), nodes)
        errors = pd.DataFrame({"ols": ols.numpy(), own: estimator.calibration.left_out.numpy()})
        return cls(errors.fillna(np.inf) ** 2, nodes.numpy(), own)

    def with_others(self, rows: Rows, locations: Locations, settings: Settings) -> "Comparison":
        candidates = _candidates(rows, settings)
        errors = self.squared_errors.reindex(columns=list(dict.fromkeys(["ols", *candidates, self.own])))
        for name, other in progress(candidates.items(), "Alternatives", len(candidates)):
            if name != self.own:
                errors[name] = _left_out(rows, locations, other) ** 2
        return replace(self, squared_errors=errors)

    @property
    def _judged(self) -> Annotated[np.ndarray, "n"]:
        return np.isfinite(self.squared_errors["ols"].to_numpy())

    @property
    def rmse(self) -> pd.Series:
        return self.squared_errors[self._judged].mean() ** 0.5

    def clearly_better(self, method: str, than: str) -> bool:
        rmse = self.rmse
        if not rmse[method] < (1 - _CLEAR_GAIN) * rmse[than]:
            return False
        if np.isinf(rmse[than]):
            return True
        gains = (self.squared_errors[than] - self.squared_errors[method])[self._judged]
        # Rows of one node are not independent. Signs also count, since a few wild errors inflate their own spread.
        by_node = gains.groupby(self.nodes[self._judged]).sum()
        return bool(max(_t_value(by_node), _t_value(np.sign(by_node))) > _CLEAR_ERRORS)

    def table(self) -> pd.DataFrame:
        better = [self.clearly_better(method, self.own) for method in self.rmse.index]
        table = pd.DataFrame({"rmse": self.rmse, "this_fit": self.rmse.index == self.own, "clearly_better": better})
        return table.rename_axis("method")


def name_of(settings: Settings) -> str:
    return "field" if settings.estimator == "field" else settings.option("metric")


def ols_left_out(
    x: Annotated[Tensor, "n p"], y: Annotated[Tensor, "n"], nodes: Annotated[Tensor, "n"]
) -> Annotated[Tensor, "n"]:
    """Each row's error when OLS is fitted without its node; infinite where that leaves the prediction open."""
    left, values, _ = torch.linalg.svd(torch.nn.functional.normalize(x, dim=0), full_matrices=False)
    basis = left[:, values > 1e-13 * values[0]]
    residuals = y - basis @ (y @ basis)
    numbers = nodes.unique(return_inverse=True)[1]
    alone = numbers.bincount()[numbers] == 1
    kept = 1 - basis.square().sum(1)
    errors = torch.where(kept > _NO_FREEDOM, residuals / kept, torch.inf)
    if not alone.all():
        # In an orthonormal basis, leaving out a node takes its own part from the identity.
        shared, own = basis[~alone], numbers[~alone].unique(return_inverse=True)[1]
        count, rank = int(own.max()) + 1, basis.shape[1]
        grams = torch.eye(rank, dtype=x.dtype).repeat(count, 1, 1)
        for column in range(rank):
            grams[:, column].index_add_(0, own, -shared * shared[:, column, None])
        scores = x.new_zeros(count, rank).index_add_(0, own, shared * residuals[~alone, None])
        shifts = (torch.linalg.pinv(grams, hermitian=True) @ scores[..., None])[..., 0]
        is_open = torch.linalg.eigvalsh(grams)[:, 0] < _NO_FREEDOM
        errors[~alone] = (residuals[~alone] + (shared * shifts[own]).sum(1)).masked_fill(is_open[own], torch.inf)
    return errors


def _candidates(rows: Rows, settings: Settings) -> dict[str, Settings]:
    """Local fits keep the kernel's options, and search for k."""
    metric = settings.option("metric")
    metrics = ["lorentz", "tangent"] if METRICS[metric].hyperbolic else [metric]
    layer = {name: value for name, value in settings.layer.items() if name not in ("metric", "reference")}
    candidates = {name: Settings.of(criterion=settings.criterion, metric=name, **layer) for name in metrics}
    if not dependent_columns(rows.x):
        curvature = {name: value for name, value in layer.items() if name == "curvature"}
        candidates["field"] = Settings.of(estimator="field", metric=metrics[0], **curvature)
    return candidates


def _left_out(rows: Rows, locations: Locations, settings: Settings) -> Annotated[np.ndarray, "n"]:
    with collected_warnings():
        try:
            errors = fit_estimator(rows, locations, settings).calibration.left_out
        except ValueError:  # no bandwidth is admissible
            return np.full(len(rows.y), np.inf)
    return errors.nan_to_num(torch.inf, torch.inf, torch.inf).numpy()


def _t_value(values: pd.Series) -> float:
    spread = values.std() / len(values) ** 0.5
    return values.mean() / spread if spread > 0 else np.inf if len(values) > 1 else 0.0
