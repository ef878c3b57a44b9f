"""Assemble the error of the coefficients at a set of targets. See "The three parts of the error" in docs/methods.md."""

from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..design._locations import Locations
from ..support._messages import check_choice, warn
from ._estimates import Estimates
from ._estimator import Estimator
from ._intervals import critical_value
from ._reuse import ResponseFeedback


def check_interval_options(level: float, method: str, errors: str) -> None:
    critical_value(level, 1)
    check_choice("method", method, ("total", "conditional"))
    check_choice("errors", errors, ("iid", "robust", "cluster"))


class Parts(NamedTuple):
    """The response, smoothing and representation covariances, and the degrees of freedom of their sum."""

    covariances: Annotated[np.ndarray, "3 m p p"]
    df: Annotated[np.ndarray, "m p"]
    scales: Annotated[Tensor, "3 m p"]  # by which a second use of the responses, and the cap, multiply each error


@dataclass(eq=False)
class Targets:
    estimator: Estimator
    locations: Locations
    training: Annotated[Tensor, "n"] | None  # the training rows' nodes among these locations
    estimates: Estimates
    _known: dict[tuple[str, str], Parts] = field(default_factory=dict)
    _reuses: dict[str, ResponseFeedback | None] = field(default_factory=dict)

    @property
    def carries_error(self) -> bool:
        """Whether the error of these locations is known jointly with that of the training nodes."""
        return self.locations.covariance is not None and self.training is not None

    def variances(
        self, method: str, errors: str
    ) -> tuple[Annotated[np.ndarray, "3 m p"], Annotated[np.ndarray, "m p"]]:
        """The diagonals of ``parts``, and the degrees of freedom."""
        is_plain = (method, errors) == ("conditional", "iid")
        if is_plain and (plain := self.estimator.conditional_iid_variances(self.estimates)) is not None:
            response = plain.numpy()
            none = 0 * response  # NaN where the fit is singular
            return np.stack([response, none, none]), np.full(response.shape, self.estimator.df)
        parts = self.parts(method, errors)
        return parts.covariances.diagonal(0, 2, 3).clip(min=0), parts.df

    def parts(self, method: str, errors: str) -> Parts:
        if (method, errors) not in self._known:
            self._known[method, errors] = self._computed(method, errors)
        return self._known[method, errors]

    def reuse(self, errors: str) -> ResponseFeedback | None:
        if errors not in self._reuses:
            self._reuses[errors] = ResponseFeedback.of(self.estimator, self.locations, self.training, errors)
        return self._reuses[errors]

    @property
    def undefined(self) -> Annotated[np.ndarray, "m"]:
        """Where the fit is singular or the location arbitrary, so that the estimate has no error."""
        return self.estimates.irregular.numpy() | self.locations.unlocated

    def _computed(self, method: str, errors: str) -> Parts:
        if errors == "cluster" and not self.estimator.locations.shares_nodes:
            warn("No rows share a node, so errors='cluster' is the same as 'robust'. Index X by node to cluster.")
        response, smoothing, response_df = self.estimator.sampling_error(self.locations, method, errors)
        representation, scales = torch.zeros_like(response), response.new_ones(3, *response.shape[:2])
        if method == "total" and self.locations.covariance is not None and self.training is not None:
            linear = self.estimator.representation_error(self.locations, self.training)
            others = (response + smoothing).diagonal(0, 1, 2)
            most = representation_cap(others, self.estimator.variance_cap(errors))
            scales[2] = (most / linear.diagonal(0, 1, 2)).nan_to_num(1).clamp(min=0, max=1).sqrt()
            representation = scales[2, :, :, None] * linear * scales[2, :, None]
        if method == "total" and (reuse := self.reuse(errors)) is not None:
            added = reuse.covariance((response + smoothing).diagonal(0, 1, 2))
            scales[0] = (1 + (added / response).diagonal(0, 1, 2)).nan_to_num(1, 1, 1).clamp(min=0).sqrt()
            response = response + added
        covariances = torch.stack([response, smoothing, representation])
        covariances[:, torch.from_numpy(self.undefined)] = torch.nan
        variances = covariances.diagonal(0, 2, 3)
        df = satterthwaite_df(variances[0], variances.sum(0), response_df, self.estimator.df)
        return Parts(covariances.numpy(), df.numpy(), scales)


def representation_cap(
    others: Annotated[Tensor, "m p"], scatter: Annotated[Tensor, "... p"]
) -> Annotated[Tensor, "m p"]:
    """The limit of the representation variance, whose linear expansion runs away at nodes with one or two links.

    At worst, wrong locations give an estimate other neighbours, and with them another error like its ``others``, and
    they scatter the coefficients.
    """
    return others + scatter


def satterthwaite_df(
    response: Annotated[Tensor, "m p"], total: Annotated[Tensor, "m p"], df: Annotated[Tensor, "m p"], most: float
) -> Annotated[Tensor, "m p"]:
    """The degrees of freedom of a ``total`` variance, of which only the ``response`` part, with ``df``, is noisy."""
    return (df * (total / response).square()).nan_to_num(most).clamp(max=most)


def variances_along(
    x: Annotated[ndarray, "m p"], targets: Targets, method: str, errors: str
) -> Annotated[ndarray, "3 m"]:
    """The three parts of the error of ``x' beta``."""
    return np.einsum("mp,cmpq,mq->cm", x, targets.parts(method, errors).covariances, x).clip(min=0)
