"""What results, validation and saving ask of a fitted estimator of ``beta(z)``."""

from typing import Annotated, Any, NamedTuple, Protocol

from torch import Tensor

from ..design._locations import Locations
from ..field._fitted import FittedPrior
from ..field.errors._bias import SumError
from ..geometry._metrics import Metric
from ..glm._outcome import Outcome, variance_of
from ..local._calibration import Calibration
from ..local._regression import Estimates


class SamplingError(NamedTuple):
    """The error of the estimates if the locations were exact."""

    response: Annotated[Tensor, "m p p"]
    smoothing: Annotated[Tensor, "m p p"]  # zero under method="conditional"
    df: Annotated[Tensor, "m p"]  # of the response part; infinite where its size is as good as known


class Estimator(Protocol):
    """An estimator that has chosen its settings from the training rows. Given those, it is linear in ``y``.

    For a binary or count response that holds near the fit.
    """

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
    def calibration(self) -> Calibration:
        """The estimates at the training rows, and how well they fit."""

    @property
    def df(self) -> float:
        """The degrees of freedom of the noise's variance."""

    @property
    def bandwidth(self) -> float:
        """The chosen ``k`` or radius; NaN for an estimator without one."""

    @property
    def has_fields(self) -> bool: ...

    @property
    def fields(self) -> FittedPrior:
        """The field estimator's prior for these rows, on which the test of variation and the groups' effects rest."""

    def estimates(self, at: Annotated[Tensor, "m D"]) -> Estimates: ...

    def sampling_error(self, at: Annotated[Tensor, "m D"], method: str, errors: str) -> SamplingError: ...

    def representation_error(self, targets: Locations, training: Annotated[Tensor, "n"]) -> Annotated[Tensor, "m p p"]:
        """``J Sigma J'``. ``training`` gives each training row's node among the points of ``targets``."""

    def changes(
        self, targets: Locations, training: Annotated[Tensor, "n"], moves: Annotated[Tensor, "N d B"]
    ) -> Annotated[Tensor, "m p B"]:
        """``J`` times some moves of the points of ``targets``, in frame coordinates."""

    def location_gradient(
        self, weights: Annotated[Tensor, "n"], term: int, steps: Annotated[Tensor, "N d d"]
    ) -> Annotated[Tensor, "N d"]:
        """That of a weighted sum of one term's estimates at the rows, for moves as long as the ``steps``."""

    def apply(self, responses: Annotated[Tensor, "n B"], at: Annotated[Tensor, "m D"]) -> Annotated[Tensor, "m p B"]:
        """``A`` times changes of the responses."""

    def most_scatter(self, errors: str) -> Annotated[Tensor, "p"]:
        """The largest variance that errors of the locations can add from node to node, for all that the data show."""

    def sum_error(self, weights: Annotated[Tensor, "G n"], method: str, errors: str) -> SumError: ...

    def noise_variance(
        self, x: Annotated[Tensor, "m p"], method: str, errors: str, variances: Annotated[Tensor, "m"] | float = 1.0
    ) -> Annotated[Tensor, "m"]:
        """That of a new row's own noise on the link scale, given the inverse of its precision."""

    def in_words(self) -> dict[str, str]:
        """The settings, as lines of the summary."""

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
