"""The three response families, each with its canonical link. See "Binary and count responses" in docs/methods.md."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..support._messages import check_choice, some

# Beyond these, a far row's mean would overflow, or its variance vanish. No row that a fit explains comes near them.
MOST_LOG_MEAN, LEAST_VARIANCE = 60.0, 1e-12


class Criteria(NamedTuple):
    aic: float
    aicc: float
    bic: float


class Family(Protocol):
    """The tensors may have any one shape. ``linear`` is on the link scale, with the offset."""

    name: str
    link_name: str
    global_fit: str  # what a reader calls the fit with constant coefficients
    lowest: float
    highest: float
    latent_variance: float  # the natural unit of a variance on the link scale

    def mean(self, linear: Tensor) -> Tensor: ...

    def link(self, mean: Tensor) -> Tensor: ...

    def variance(self, linear: Tensor) -> Tensor:
        """That of a response of weight 1 without overdispersion. It is also the slope of ``mean``."""

    def skewness(self, linear: Tensor) -> Tensor:
        """The slope of the logarithm of ``variance``."""

    def deviance(self, y: Tensor, linear: Tensor) -> Tensor:
        """Each row's misfit, at weight 1."""

    def saturated(self, y: Tensor, weights: Tensor) -> Tensor:
        """Each row's log-likelihood where its mean is its response, at a dispersion of 1."""

    def criteria(self, n: int, deviance: float, hat_trace: float) -> Criteria:
        """Of a fit with this total deviance, and ``hat_trace`` effective coefficients."""


class Gaussian:
    name, link_name, global_fit = "gaussian", "identity", "OLS"
    lowest, highest = -math.inf, math.inf
    latent_variance = 1.0

    def mean(self, linear: Tensor) -> Tensor:
        return linear

    def link(self, mean: Tensor) -> Tensor:
        return mean

    def variance(self, linear: Tensor) -> Tensor:
        return torch.ones_like(linear)

    def deviance(self, y: Tensor, linear: Tensor) -> Tensor:
        return (y - linear) ** 2

    def skewness(self, linear: Tensor) -> Tensor:
        return torch.zeros_like(linear)

    def saturated(self, y: Tensor, weights: Tensor) -> Tensor:
        return (weights / (2 * math.pi)).log() / 2

    def criteria(self, n: int, deviance: float, hat_trace: float) -> Criteria:
        misfit = n * (math.log(deviance / n) + math.log(2 * math.pi) + 1) if deviance else -math.inf
        return information_criteria(misfit, hat_trace + 1, n)  # the noise's variance counts too


class Binomial:
    name, link_name, global_fit = "binomial", "logit", "the global logistic fit"
    lowest, highest = 0.0, 1.0
    latent_variance = math.pi**2 / 3  # that of the logistic law

    def mean(self, linear: Tensor) -> Tensor:
        return linear.sigmoid()

    def link(self, mean: Tensor) -> Tensor:
        return mean.logit()

    def variance(self, linear: Tensor) -> Tensor:
        return (linear.sigmoid() * (-linear).sigmoid()).clamp(min=LEAST_VARIANCE)

    def deviance(self, y: Tensor, linear: Tensor) -> Tensor:
        saturated = _entropy_term(y) + _entropy_term(1 - y)
        return 2 * (saturated - y * linear + linear.logaddexp(torch.zeros_like(linear)))

    def skewness(self, linear: Tensor) -> Tensor:
        return 1 - 2 * linear.sigmoid()

    def saturated(self, y: Tensor, weights: Tensor) -> Tensor:
        ways = (weights + 1).lgamma() - (weights * y + 1).lgamma() - (weights * (1 - y) + 1).lgamma()
        return ways + weights * (_entropy_term(y) + _entropy_term(1 - y))

    def criteria(self, n: int, deviance: float, hat_trace: float) -> Criteria:
        return information_criteria(deviance, hat_trace, n)


class Poisson:
    name, link_name, global_fit = "poisson", "log", "the global Poisson fit"
    lowest, highest = 0.0, math.inf
    latent_variance = 1.0

    def mean(self, linear: Tensor) -> Tensor:
        return linear.clamp(max=MOST_LOG_MEAN).exp()

    def link(self, mean: Tensor) -> Tensor:
        return mean.log()

    def variance(self, linear: Tensor) -> Tensor:
        return self.mean(linear).clamp(min=LEAST_VARIANCE)

    def deviance(self, y: Tensor, linear: Tensor) -> Tensor:
        return 2 * (_entropy_term(y) - y * linear.clamp(max=MOST_LOG_MEAN) - y + self.mean(linear))

    def skewness(self, linear: Tensor) -> Tensor:
        return torch.ones_like(linear)

    def saturated(self, y: Tensor, weights: Tensor) -> Tensor:
        count = weights * y
        return _entropy_term(count) - count - (count + 1).lgamma()

    def criteria(self, n: int, deviance: float, hat_trace: float) -> Criteria:
        return information_criteria(deviance, hat_trace, n)


def _entropy_term(y: Tensor) -> Tensor:
    """``y log y``, which stays finite where a finite difference has pushed ``y`` just below zero."""
    return torch.xlogy(y, y.abs())


def information_criteria(misfit: float, parameters: float, n: int) -> Criteria:
    spare = n - parameters - 1
    # Without spare rows the penalty would turn negative, and the worst fits would win.
    aicc = misfit + 2 * n * parameters / spare if spare > 0 else math.inf
    return Criteria(misfit + 2 * parameters, aicc, misfit + math.log(n) * parameters)


GAUSSIAN = Gaussian()
_FAMILIES: dict[str, Family] = {"gaussian": GAUSSIAN, "binomial": Binomial(), "poisson": Poisson()}


def as_family(name: str) -> Family:
    check_choice("family", name, _FAMILIES)
    return _FAMILIES[name]


def labels_need_binomial(response: str, labels: list[str]) -> str:
    return f"{response} holds the labels {some(labels)}. Pass family='binomial' (--family binomial)."
