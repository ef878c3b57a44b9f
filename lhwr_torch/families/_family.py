"""What the estimators and the results ask of a response family, and the Gaussian answer."""

import math
from typing import Annotated, NamedTuple, Protocol, TypeVar

from numpy import ndarray
from torch import Tensor

Values = TypeVar("Values", Tensor, ndarray)


class Criteria(NamedTuple):
    aic: float
    aicc: float
    bic: float


class Family(Protocol):
    name: str

    def mean(self, linear: Annotated[Values, "n"]) -> Annotated[Values, "n"]:
        """The expected response at the linear predictor ``x' beta``."""

    def deviance(self, y: Annotated[Values, "n"], mean: Annotated[Values, "n"]) -> Annotated[Values, "n"]:
        """Each row's misfit."""

    def criteria(self, n: int, deviance: float, hat_trace: float) -> Criteria:
        """Of a fit with this total deviance, and ``hat_trace`` effective coefficients."""


class Gaussian:
    name = "gaussian"

    def mean(self, linear: Annotated[Values, "n"]) -> Annotated[Values, "n"]:
        return linear

    def deviance(self, y: Annotated[Values, "n"], mean: Annotated[Values, "n"]) -> Annotated[Values, "n"]:
        return (y - mean) ** 2

    def criteria(self, n: int, deviance: float, hat_trace: float) -> Criteria:
        misfit = n * (math.log(deviance / n) + math.log(2 * math.pi) + 1) if deviance else -math.inf
        parameters = hat_trace + 1  # the noise's variance counts too
        spare = n - hat_trace - 2
        # Without spare rows the penalty would turn negative, and the worst fits would win.
        aicc = misfit + 2 * n * parameters / spare if spare > 0 else math.inf
        return Criteria(misfit + 2 * parameters, aicc, misfit + math.log(n) * parameters)


GAUSSIAN = Gaussian()
