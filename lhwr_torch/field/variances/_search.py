"""Maximise the penalised likelihood by bounded Newton steps. See "Choosing the scales" in docs/methods.md."""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from torch import Tensor

from ...glm._outcome import Dispersion
from ...support._progress import progress
from ..kernels._charts import FLAT, GEODESIC
from ._bounded_step import bounded_step
from ._likelihood import Derivatives, Point, RestrictedLikelihood, Scales, variance_per_size

# Each standard deviation has an exponential prior of this rate, so that chance alone finds no variation.
# It is lower for the node effects, since a field must earn its place where uneven noise would explain as much.
SCEPTICISM, _NODE_SCEPTICISM = 3.0, 1.0
SLOWEST_DECAY = 0.002  # a slower field differs from this one by a constant, and by little else
_LEAST_NOISE, _NEGLIGIBLE = 1e-6, 1e-9
_MOST_STEPS, _MOST_REVIVALS = 40, 3
_ENOUGH, _ENOUGH_PER_ROW = 0.03, 5e-4
# A small table affords a search so exact that a slight change of the data changes the estimates only slightly.
_SMALL_TABLE, _ENOUGH_WHEN_SMALL = 700, 1e-3
_WORTH_REVIVING = 0.3
_TRIED_DECAYS = 5
_STRAIGHT = 0.2  # a decay
# In one step, a decay changes by at most this factor, and a clearly present variance shrinks by at most this one.
_DECAY_STEP, _SHRINKING_STEP = 3.0, 8.0


def penalty(scales: Scales) -> float:
    """The last term keeps the noise from zero where a rough field would explain the responses equally well."""
    of_sizes = SCEPTICISM * scales.size.sqrt().sum() + _NODE_SCEPTICISM * scales.node_variance.sqrt().sum()
    return float(of_sizes - scales.sigma2.log() / 2)


@dataclass(frozen=True, eq=False)
class Search:
    likelihood: RestrictedLikelihood
    fastest_decay: Annotated[Tensor, "c"]  # zero for a chart in which the rows do not differ
    may_have_node_effect: Annotated[Tensor, "p"]
    dispersion: Dispersion  # the bounds of sigma2

    def start(self) -> Scales:
        """Every part is present. The geodesic fields have a middling scale, and the others are broad."""
        charts, p = len(self.fastest_decay), len(self.may_have_node_effect)
        ones = self.fastest_decay.new_ones(p)
        log_decay = self.fastest_decay.clamp(min=1).log() / 4
        log_decay[GEODESIC] = 2 * log_decay[GEODESIC] - 1
        size = (self.fastest_decay > 0)[:, None] * ones / (2 * charts * p)
        sigma2 = (ones[0] / 2).clamp(*self.dispersion)
        return Scales(size, log_decay[:, None] * ones, ones / (10 * p) * self.may_have_node_effect, sigma2)

    @property
    def enough(self) -> float:
        """A gain in log-likelihood that is not worth another step. Steps on many rows are dear, and gain less."""
        if len(self.likelihood.y) == 1 and self.likelihood.y.shape[1] <= _SMALL_TABLE:
            return _ENOUGH_WHEN_SMALL
        return max(_ENOUGH, _ENOUGH_PER_ROW * self.likelihood.y.shape[1])

    def maximum(self, start: Scales) -> Derivatives:
        """At the best point found."""
        point, revivals, is_slow = self.likelihood.at(start), 0, False
        for _ in progress(range(_MOST_STEPS), "Choosing the scales", _MOST_STEPS):
            derivatives = Derivatives(self.likelihood, point)
            better = None if is_slow else self._newton_step(derivatives)
            is_slow = better is not None and _objective(point) - _objective(better) < self.enough
            if better is None and revivals < _MOST_REVIVALS:
                better = self._revived(derivatives) or self._bent(point)
                revivals += 1
            if better is None:
                return derivatives
            point = better
        return Derivatives(self.likelihood, point)

    def _newton_step(self, derivatives: Derivatives) -> Point | None:
        scales = derivatives.point.scales
        gradient, information = derivatives.in_all_scales()
        gradient += _penalty_gradient(scales)
        information[-1, -1] += 1 / (2 * scales.sigma2**2)
        step = bounded_step(gradient, information, *self._step_bounds(scales, scales.split(information.diagonal())))
        if -gradient @ step - step @ information @ step / 2 < self.enough:
            return None
        return self._first_better(derivatives.point, scales, step)

    def _step_bounds(self, scales: Scales, information: Scales) -> tuple[Tensor, Tensor]:
        """What is absent stays so, and a variance within a standard error of zero may vanish."""

        def lowest(variance: Tensor, information: Tensor) -> Tensor:
            return torch.where(variance.square() * information > 1, variance / _SHRINKING_STEP, 0)

        def highest(variance: Tensor) -> Tensor:
            return torch.where(variance > 0, 10 * variance + 1, 0)

        reach = math.log(_DECAY_STEP) * (scales.size > 0).to(scales.size)
        lower = Scales(
            lowest(scales.size, information.size),
            (scales.log_decay - reach).clamp(min=math.log(SLOWEST_DECAY)),
            lowest(scales.node_variance, information.node_variance),
            (scales.sigma2 / _SHRINKING_STEP).clamp(min=max(_LEAST_NOISE, self.dispersion.least)),
        )
        upper = Scales(
            highest(scales.size),
            torch.minimum(scales.log_decay + reach, self.fastest_decay.clamp(min=1).log()[:, None]),
            highest(scales.node_variance),
            highest(scales.sigma2).clamp(max=self.dispersion.most),
        )
        return lower.joined() - scales.joined(), upper.joined() - scales.joined()

    def _revived(self, derivatives: Derivatives) -> Point | None:
        """Bring back the absent parts that a score test favours, each field at the best of several decays."""
        scales = derivatives.point.scales
        size, log_decay = torch.zeros_like(scales.size), scales.log_decay.clone()
        gains = torch.full_like(size, max(_WORTH_REVIVING, self.enough))
        for chart, fastest in enumerate(self.fastest_decay):
            absent = (scales.size[chart] == 0).nonzero()[:, 0].tolist()
            if not absent or fastest == 0:
                continue
            for candidate in self._tried_log_decays(chart):
                decay = candidate.exp()
                gradient, information = derivatives.along(derivatives.of_fields(chart, decay, absent))
                per_size = variance_per_size(decay)
                found, gain = _best_alone(gradient * per_size, information.diagonal() * per_size**2, SCEPTICISM)
                for term, its_size, its_gain in zip(absent, found, gain, strict=True):
                    if its_gain > gains[chart, term]:
                        size[chart, term], log_decay[chart, term], gains[chart, term] = its_size, candidate, its_gain
        gradient, information = derivatives.along(derivatives.of_node_effects())
        node_variance, gain = _best_alone(gradient, information.diagonal(), _NODE_SCEPTICISM)
        node_variance *= (gain > _WORTH_REVIVING) & (scales.node_variance == 0) & self.may_have_node_effect
        step = Scales(size, torch.zeros_like(size), node_variance, torch.zeros_like(scales.sigma2)).joined()
        if not step.any():
            return None
        return self._first_better(derivatives.point, scales._replace(log_decay=log_decay), step)

    def _bent(self, point: Point) -> Point | None:
        """A flat field with a very slow decay is a straight trend. No gradient leads from there to a curved one."""
        scales, best = point.scales, None
        is_straight = (scales.size[FLAT] > 0) & (scales.decay[FLAT] < _STRAIGHT)
        for term in is_straight.nonzero()[:, 0].tolist():
            log_decay = (best or point).scales.log_decay.clone()
            log_decay[FLAT, term] = 0.0  # it bends once over the rows
            trial = self._if_better(best or point, scales._replace(log_decay=log_decay))
            best = trial or best
        return best

    def _tried_log_decays(self, chart: int) -> Annotated[Tensor, "tried"]:
        fastest = float(self.fastest_decay[chart].log())
        return torch.linspace(min(-1.0, fastest), fastest, _TRIED_DECAYS, dtype=self.fastest_decay.dtype)

    def _first_better(self, point: Point, origin: Scales, step: Annotated[Tensor, "k"]) -> Point | None:
        for share in (1.0, 0.4, 0.1):
            moved = origin.moved(share * step)
            size, node_variance = (part * (part > _NEGLIGIBLE) for part in (moved.size, moved.node_variance))
            if (trial := self._if_better(point, moved._replace(size=size, node_variance=node_variance))) is not None:
                return trial
        return None

    def _if_better(self, point: Point, scales: Scales) -> Point | None:
        try:
            trial = self.likelihood.at(scales)
        except torch.linalg.LinAlgError:  # so little noise that rounding shows
            return None
        return trial if _objective(trial) < _objective(point) else None


def without_doubtful_node_effects(derivatives: Derivatives, repeats: float) -> Scales:
    """Those within two standard errors of zero join the noise, or chance alone would widen half of all intervals.

    ``repeats`` is how often the samples hold each row.
    """
    scales, likelihood = derivatives.point.scales, derivatives.likelihood
    _, information = derivatives.along([*derivatives.of_node_effects(), derivatives.of_noise()])
    with_noise = information[-1, :-1]
    of_noise = information[-1, -1] + likelihood.spare_squares / (2 * scales.sigma2**3)
    beyond_noise = information.diagonal()[:-1] - with_noise.square() / of_noise
    doubtful = scales.node_variance * (scales.node_variance.square() * beyond_noise < 4 * max(1, repeats))
    sigma2 = scales.sigma2 + (doubtful * with_noise).sum() / of_noise
    return scales._replace(node_variance=scales.node_variance - doubtful, sigma2=sigma2)


def _objective(point: Point) -> float:
    return point.loss + penalty(point.scales)


def _penalty_gradient(scales: Scales) -> Annotated[Tensor, "k"]:
    def of_root(variance: Tensor, rate: float) -> Tensor:
        return torch.where(variance > 0, rate / 2 * variance.rsqrt(), 0)

    no_slope = torch.zeros_like(scales.log_decay)
    return Scales(
        of_root(scales.size, SCEPTICISM),
        no_slope,
        of_root(scales.node_variance, _NODE_SCEPTICISM),
        -1 / (2 * scales.sigma2),
    ).joined()


def _best_alone(
    gradient: Annotated[Tensor, "k"], information: Annotated[Tensor, "k"], rate: float
) -> tuple[Tensor, Tensor]:
    """From zero, each variance's own Newton step, and what it gains after the penalty."""
    variance = (-gradient / information.clamp(min=1e-12)).clamp(min=0, max=1)
    return variance, -gradient * variance - information * variance.square() / 2 - rate * variance.sqrt()
