"""What results, validation and saving ask of a fitted estimator of ``beta(z)``."""

from typing import Annotated, Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from torch import Tensor

from ..design._links import Links
from ..design._locations import Locations
from ..design._rows import Rows
from ..design._settings import Settings
from ..geometry._metrics import Metric
from ..glm._outcome import Outcome, variance_of
from ._estimates import Calibration, Estimates, Stats

# The names of a field that uses a graph's links, in the table of alternatives.
LINKS_ALONE, TREE_ALONE, WITH_LINKS = "links", "tree", "field+links"


class SamplingError(NamedTuple):
    """The error of the estimates if the locations were exact."""

    response: Annotated[Tensor, "m p p"]
    smoothing: Annotated[Tensor, "m p p"]  # zero under method="conditional"
    df: Annotated[Tensor, "m p"]  # of the response part; infinite where its size is as good as known


class SumError(NamedTuple):
    """For each of ``G`` sets of weights on the training rows, and each term, a weighted sum of the estimates."""

    estimate: Annotated[Tensor, "G p"]
    response: Annotated[Tensor, "G*p G*p"]
    smoothing: Annotated[Tensor, "G*p G*p"]
    df: Annotated[Tensor, "G p"]  # of the response part
    operators: Annotated[Tensor, "G p n"]  # the sums change by these times the working responses

    @property
    def sampling_variance(self) -> Annotated[Tensor, "G p"]:
        return (self.response + self.smoothing).diagonal().view_as(self.df).clamp(min=0)


class GroupError(NamedTuple):
    """The sampling error of some sums, given the responses, if groups may differ beyond their locations."""

    mean: Annotated[Tensor, "G p"]
    variance: Annotated[Tensor, "G p"]


class Estimator(Protocol):
    """An estimator that has chosen its settings from the training rows. Given those, it is linear in ``y``.

    For a binary or count response that holds near the fit.
    """

    @classmethod
    def check(cls, rows: Rows, settings: Settings) -> None:
        """Refuse what could not be fitted at any locations."""

    @classmethod
    def fitted(cls, rows: Rows, locations: Locations, settings: Settings, n_jobs: int | None) -> Self: ...

    @classmethod
    def restored(cls, rows: Rows, locations: Locations, settings: Settings, saved: dict[str, Any]) -> Self:
        """From its ``choices``."""

    @property
    def name(self) -> str:
        """Its row in the table of alternatives."""

    @property
    def x(self) -> Annotated[Tensor, "n p"]: ...

    @property
    def outcome(self) -> Outcome: ...

    @property
    def metric(self) -> Metric: ...

    @property
    def locations(self) -> Locations:
        """Those of the training rows."""

    @property
    def row_estimates(self) -> Estimates: ...

    @property
    def calibration(self) -> Calibration:
        """How well the ``row_estimates`` fit. It may take longer than they do."""

    @property
    def stats(self) -> Stats: ...

    @property
    def df(self) -> float:
        """The degrees of freedom of the noise's variance."""

    @property
    def noise_share_variance(self) -> float:
        """The variance of the share of the noise that may as well be rough coefficients."""

    @property
    def bandwidth(self) -> float:
        """The chosen ``k`` or radius; NaN for an estimator without one."""

    def on_network(self, links: Links) -> "Estimator":
        """With all that it chose, but conditioned on a larger network than that of training."""

    def estimates(self, targets: Locations) -> Estimates: ...

    def sampling_error(self, targets: Locations, method: str, errors: str) -> SamplingError: ...

    def conditional_iid_variances(self, estimates: Estimates) -> Annotated[Tensor, "m p"] | None:
        """Those of conditional intervals with iid errors, if they need no further work."""

    def representation_error(self, targets: Locations, training: Annotated[Tensor, "n"]) -> Annotated[Tensor, "m p p"]:
        """``J Sigma J'``. ``training`` gives each training row's node among the points of ``targets``."""

    def location_jvp(
        self, targets: Locations, training: Annotated[Tensor, "n"], moves: Annotated[Tensor, "N d B"]
    ) -> Annotated[Tensor, "m p B"]:
        """``J`` times some moves of the points of ``targets``, in frame coordinates."""

    def location_gradient(
        self, weights: Annotated[Tensor, "n"], term: int, steps: Annotated[Tensor, "N d d"]
    ) -> Annotated[Tensor, "N d"]:
        """That of a weighted sum of one term's estimates at the rows, for moves as long as the ``steps``."""

    def smoother_times(self, responses: Annotated[Tensor, "n B"], targets: Locations) -> Annotated[Tensor, "m p B"]:
        """``A`` times changes of the responses."""

    def variance_cap(self, errors: str) -> Annotated[Tensor, "p"]:
        """The largest variance that errors of the locations can add from node to node, for all that the data show."""

    def sum_error(self, weights: Annotated[Tensor, "G n p"], method: str, errors: str, of_population: bool) -> SumError:
        """At exact locations. Sums ``of_population`` leave out the effects of single nodes and of groups."""

    def sum_representation(self, weights: Annotated[Tensor, "G n p"]) -> Annotated[Tensor, "G*p G*p"]:
        """``J Sigma J'`` for the same sums."""

    def error_draws(
        self, count: int, rng: np.random.Generator, method: str, errors: str
    ) -> Annotated[Tensor, "3 n p B"]:
        """Joint draws of the three parts of the error at the training rows, without any cap."""

    def group_error(
        self, error: SumError, weights: Annotated[Tensor, "G n p"], codes: Annotated[np.ndarray, "n"], errors: str
    ) -> GroupError | None:
        """For the groups of rows with these ``codes``. None if the total ``error`` needs no change."""

    def representation_shrinkage(self, errors: str) -> float:
        """How much of the representation part a prediction needs."""

    def variation(self, seed: int) -> pd.DataFrame: ...

    def signal(self, level: float) -> pd.Series | None:
        """The ``share`` of the variance that the first varying term has along a tree, with ``lower`` and ``upper``."""

    def shifts(self, level: float) -> pd.DataFrame | None:
        """As ``Fit.shifts``. None if it did not look for any."""

    @property
    def found_no_variation(self) -> bool:
        """Whether its own search ended at constant coefficients."""

    def noise_variance(
        self, x: Annotated[Tensor, "m p"], method: str, errors: str, variances: Annotated[Tensor, "m"] | float = 1.0
    ) -> Annotated[Tensor, "m"]:
        """That of a new row's own noise on the link scale, given the inverse of its precision."""

    def in_words(self) -> dict[str, str]:
        """The settings, as lines of the summary."""

    def effects_in_words(self) -> str:
        """What the effects are, and whether their intervals are about these rows or their population."""

    def statistics_in_words(self) -> dict[str, str]:
        """Those that mean something for this estimator."""

    def scales_in_words(self) -> dict[str, str]:
        """For each term, if it has scales of its own."""

    def notes(self) -> list[str]:
        """What was assumed or estimated, and what to distrust."""

    def choices(self) -> dict[str, Any]:
        """What was chosen from the rows, as plain values for a saved file."""


def response_variance(
    estimator: Estimator,
    x: Annotated[Tensor, "m p"],
    outcome: Outcome,
    linear: Annotated[Tensor, "m"],
    method: str,
    errors: str,
) -> Annotated[Tensor, "m"]:
    """That of some rows' responses about their means."""
    slope = outcome.variance(linear)
    return slope.square() * estimator.noise_variance(x, method, errors, variance_of(outcome.weighted(slope)))
