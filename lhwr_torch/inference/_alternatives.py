"""The leave-one-out errors of a fit beside those of OLS and of the other estimators on the same locations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..design._locations import Locations
from ..design._rows import Rows, dependent_columns
from ..design._settings import Settings
from ..geometry._metrics import METRICS
from ..glm._outcome import Outcome
from ..glm._scoring import GlobalFit
from ..support._messages import collected_warnings
from ..support._progress import progress
from ._estimator import LINKS_ALONE, WITH_LINKS, Estimator

# One method is clearly better than another if it gains this share of the loss, and this many standard errors.
_CLEAR_GAIN, _CLEAR_ERRORS = 0.02, 2.0
_NO_FREEDOM = 1e-9
PGLS = "pgls"

Fitter = Callable[[Rows, Locations, Settings], Estimator]


@dataclass(frozen=True, eq=False)
class Comparison:
    """Over the rows that the global fit can predict without their node: the only row of a category is not one.

    The global fit is called ``ols`` in every family.
    """

    left_out: dict[str, Annotated[Tensor, "n"]]  # each method's x' beta
    outcome: Outcome
    nodes: Annotated[np.ndarray, "n"]
    own: str  # the method of the fit itself
    has_all: bool = False  # whether the other estimators were tried

    @classmethod
    def with_ols(cls, estimator: Estimator, overall: GlobalFit) -> "Comparison":
        """A likelihood fit without a node is taken as one Newton step from that with it."""
        nodes, own = estimator.locations.index, estimator.name
        responses, precision = overall.working
        scales = torch.ones_like(responses) if precision is None else precision.sqrt()
        errors = ols_left_out(scales[:, None] * estimator.x, scales * responses, nodes)
        left_out = {"ols": responses - errors / scales, own: estimator.calibration.left_out}
        return cls(left_out, estimator.outcome, nodes.numpy(), own)

    def with_method(self, name: str, estimator: Estimator) -> "Comparison":
        return replace(self, left_out=self.left_out | {name: estimator.calibration.left_out})

    def with_each_source(self, rows: Rows, locations: Locations, settings: Settings, fit: Fitter) -> "Comparison":
        """The same model on the locations alone, and on the links alone, if it has both."""
        if self.own != WITH_LINKS:
            return self
        alone = {
            "ols": self.left_out["ols"],
            "field": _left_out(rows, locations.without_links(), replace(settings, jumps=False), fit),
            LINKS_ALONE: _left_out(rows, locations.only_links(), settings.for_links_alone(), fit),
        }
        return replace(self, left_out=alone | self.left_out)

    def with_others(self, rows: Rows, locations: Locations, settings: Settings, fit: Fitter) -> "Comparison":
        candidates = {} if locations.is_layout else _candidates(settings, not dependent_columns(rows.counted_x))
        left_out, locations = {"ols": self.left_out["ols"]}, locations.without_links()
        for name, other in progress(candidates.items(), "Alternatives", len(candidates)):
            left_out[name] = self.left_out[name] if name in self.left_out else _left_out(rows, locations, other, fit)
        return replace(self, left_out=left_out | self.left_out, has_all=True)

    @property
    def share_kept(self) -> float | None:
        """How much of the best field's gain on the global fit the locations alone keep. None without a clear gain."""
        best = self.loss[["field", LINKS_ALONE, WITH_LINKS]].idxmin()
        if not self.clearly_better(best, "ols"):
            return None
        deviances = self._deviances.sum()
        return max(0.0, (deviances["ols"] - deviances["field"]) / (deviances["ols"] - deviances[best]))

    def sources_in_words(self) -> tuple[str, str]:
        """The ``share_kept``, and its evidence."""
        loss, share = self.loss, self.share_kept
        evidence = (
            f"The left-out {self.loss_name} is {loss['field']:.4g} with the locations alone, {loss[LINKS_ALONE]:.4g} "
            f"with the links alone, and {loss[WITH_LINKS]:.4g} with both, against {loss['ols']:.4g} with neither."
        )
        if share is None:
            return "The network explains nothing clear.", evidence
        measure = "squared error" if self.outcome.is_gaussian else "deviance"
        return f"The locations keep {share:.0%} of the network's gain in {measure}.", evidence

    @cached_property
    def _judged(self) -> Annotated[np.ndarray, "n"]:
        return (self.left_out["ols"].isfinite() & (self.outcome.row_weights > 0)).numpy()

    @cached_property
    def _deviances(self) -> pd.DataFrame:
        table = pd.DataFrame({name: self.outcome.deviance(linear).numpy() for name, linear in self.left_out.items()})
        return table[self._judged]

    @cached_property
    def rmse(self) -> pd.Series:
        outcome, squares = self.outcome, {}
        for name, linear in self.left_out.items():
            errors = (outcome.y - outcome.mean(linear)).masked_fill(~linear.isfinite(), torch.inf)
            squares[name] = outcome.weighted(errors.square()).numpy()
        return (pd.DataFrame(squares)[self._judged].sum() / outcome.row_weights.numpy()[self._judged].sum()) ** 0.5

    @property
    def loss(self) -> pd.Series:
        """What the methods are judged by."""
        return self.rmse if self.outcome.is_gaussian else self._deviances.sum()

    @property
    def loss_name(self) -> str:
        return "RMSE" if self.outcome.is_gaussian else "deviance"

    def clearly_better(self, method: str, than: str) -> bool:
        loss = self.loss
        if not loss[method] < (1 - _CLEAR_GAIN) * loss[than]:
            return False
        if np.isinf(loss[than]):
            return True
        gains = self._deviances[than] - self._deviances[method]
        # Rows of one node are not independent. Signs also count, since a few wild errors inflate their own spread.
        by_node = gains.groupby(self.nodes[self._judged]).sum()
        # But the deviance of a rare event lies in its few rows, and most others favour whichever fit expects less.
        by_sign = _t_value(np.sign(by_node)) if self.outcome.is_gaussian else 0.0
        return bool(max(_t_value(by_node), by_sign) > _CLEAR_ERRORS)

    def table(self) -> pd.DataFrame:
        losses = {"rmse": self.rmse} if self.outcome.is_gaussian else {"rmse": self.rmse, "deviance": self.loss}
        better = [self.clearly_better(method, self.own) for method in self.left_out]
        table = pd.DataFrame({**losses, "this_fit": self.rmse.index == self.own, "clearly_better": better})
        if self.own == WITH_LINKS:
            table.attrs["note"] = " ".join(self.sources_in_words())
        return table.rename_axis("method")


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


def _candidates(settings: Settings, with_field: bool) -> dict[str, Settings]:
    """Local fits keep the kernel's options, and search for k."""
    metric = settings.metric
    metrics = ["lorentz", "tangent"] if METRICS[metric].hyperbolic else [metric]
    shared = Settings(family=settings.family, curvature=settings.curvature)
    criterion = settings.criterion if settings.criterion == "cv" else "aicc"
    local = replace(shared, criterion=criterion, kernel=settings.kernel, degree=settings.degree, ridge=settings.ridge)
    candidates = {name: replace(local, metric=name) for name in metrics}
    if with_field:
        candidates["field"] = replace(shared, estimator="field", metric=metrics[0])
    return candidates


def _left_out(rows: Rows, locations: Locations, settings: Settings, fit: Fitter) -> Annotated[Tensor, "n"]:
    with collected_warnings():
        try:
            return fit(rows, locations, settings).calibration.left_out
        except ValueError:  # no bandwidth is admissible
            return torch.full((len(rows.y),), torch.inf, dtype=torch.float64)


def _t_value(values: pd.Series) -> float:
    spread = values.std() / len(values) ** 0.5
    return values.mean() / spread if spread > 0 else np.inf if len(values) > 1 else 0.0
