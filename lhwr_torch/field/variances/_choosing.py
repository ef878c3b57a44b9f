"""Choose the prior from the rows. See "Choosing the scales" in docs/methods.md."""

from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ...glm._least_squares import global_least_squares
from ...glm._outcome import UNBOUNDED, Dispersion
from .._prior import Prior
from ..kernels._charts import FLAT, GEODESIC, RADIAL
from ..kernels._space import FieldSpace, many_gaps
from ..solvers import _layout
from ..solvers._condensed import Condensed
from ._likelihood import RestrictedLikelihood, Scales, variance_per_size
from ._search import Search, without_doubtful_node_effects
from ._unseen import Unseen, unseen_fields

# Small samples find the way cheaply, so that few steps need all rows, or for a large table the large samples.
_PILOT_FROM, _PILOT_SAMPLES, _PILOT_SIZE = 400, 8, 250
_SAMPLES, FIELD_SAMPLE = 8, 1200
_FEWEST_REPEATS = 10
# The fastest field's correlation falls by exp(-this) between near neighbours. A faster one would pass for noise.
_FASTEST_AMONG_NEAR = 3.0
_FASTEST_RADIAL, _LEAST_RADIAL_GAP = 5.0, 1e-6  # a radial field is a smooth trend
_GAP_ROWS = 300


class Effort(NamedTuple):
    """The likelihood is exact up to some number of rows, and beyond it a sum over eight samples."""

    exact_up_to: int
    sample_size: int

    @property
    def most_rows(self) -> int:
        return _SAMPLES * self.sample_size

    def samples(self, space: FieldSpace) -> Annotated[Tensor, "samples s"]:
        n = len(space.rows)
        return torch.arange(n)[None] if n <= self.exact_up_to else space.samples(_SAMPLES, min(self.sample_size, n))


# A test needs the fields less precisely than an estimate does.
TESTING_EFFORT = Effort(exact_up_to=700, sample_size=500)


def field_effort() -> Effort:
    return Effort(_layout.APPROXIMATION.exact_up_to, FIELD_SAMPLE)


def choose_prior(
    rows: Condensed,
    space: FieldSpace,
    is_intercept: Annotated[Tensor, "p"],
    effort: Effort,
    dispersion: Dispersion = UNBOUNDED,
    earlier: Prior | None = None,
) -> tuple[Prior, Unseen]:
    """``rows`` hold standardised terms, and ``space`` their sites. The search may go on from an ``earlier`` prior."""
    r, p = rows.x.shape
    residuals = rows.y - rows.x @ global_least_squares(rows.x).solve(rows.y[None])[0]
    unit = float(
        (residuals.square().sum() + rows.within_node_residuals.square().sum()) / len(rows.within_node_residuals)
    )
    unit = max(unit, dispersion.least)
    spread = space.rows[space.spread_rows(_GAP_ROWS)]
    mean_gaps = many_gaps(spread, spread).mean((1, 2))
    if unit <= 1e-26 * float(rows.y.square().mean()) or mean_gaps[FLAT] == 0:
        # Nothing is left to explain, or all rows lie at one place.
        none = rows.x.new_zeros(len(mean_gaps), p)
        sigma2 = rows.y.new_tensor(unit).clamp(1e-100, dispersion.most)
        return Prior(none, none + 1, none[0], sigma2), Unseen(none[0], none[0, 0], none[0])
    fastest = (_FASTEST_AMONG_NEAR * mean_gaps[:RADIAL] / space.near_gaps()).clamp(min=1)
    if space.charts.curved is not None:
        # On a ring the radii differ by rounding alone.
        fastest = torch.cat([fastest, _FASTEST_RADIAL * (mean_gaps[RADIAL:] > _LEAST_RADIAL_GAP).to(fastest)])
        mean_gaps[RADIAL].clamp_(min=_LEAST_RADIAL_GAP)
    may_have_node_effect = _may_have_node_effect(rows, is_intercept, dispersion)
    dispersion = dispersion.times(1 / unit)

    def search(samples: Annotated[Tensor, "samples s"]) -> Search:
        each = [many_gaps(space.rows[sample], space.rows[sample]) for sample in samples]
        gaps = each[0][:, None] if len(each) == 1 else torch.stack(each, 1)
        nodes = rows.nodes[samples]
        share = samples.numel() / r
        likelihood = RestrictedLikelihood(
            x=rows.x[samples],
            y=residuals[samples] / unit**0.5,
            gaps=gaps.div_(mean_gaps[:, None, None, None]),
            same_node=(nodes[:, None] == nodes[..., None]).to(gaps) if rows.shares_nodes else None,
            within_node_df=share * rows.within_node_df,
            spare_squares=share * float(rows.within_node_residuals.square().sum()) / unit,
        )
        return Search(likelihood, fastest, may_have_node_effect, dispersion)

    samples = effort.samples(space)
    final = search(samples)
    start = plain_start = final.start()
    if earlier is not None:
        decay = earlier.decay * mean_gaps[:, None]
        size, sigma2 = earlier.variance / variance_per_size(decay), (earlier.sigma2 / unit).clamp(*dispersion)
        start = Scales(size / unit, decay.log(), earlier.node_variance / unit, sigma2)
    elif r > _PILOT_FROM:
        start = search(space.samples(_PILOT_SAMPLES, min(_PILOT_SIZE, r // 5))).maximum(start).point.scales
    best, repeats = final.maximum(start), samples.numel() / r
    scales = without_doubtful_node_effects(best, repeats)
    unseen = unseen_fields(best, scales, plain_start.decay[GEODESIC, 0], repeats)
    decay = scales.decay / mean_gaps[:, None]
    prior = Prior(unit * scales.variance, decay, unit * scales.node_variance, unit * scales.sigma2.clamp(*dispersion))
    return prior, unseen._replace(variance=unit * unseen.variance, decay=unseen.decay / mean_gaps[GEODESIC])


def _may_have_node_effect(
    rows: Condensed, is_intercept: Annotated[Tensor, "p"], dispersion: Dispersion
) -> Annotated[Tensor, "p"]:
    """Without repeated rows it is only another kind of noise."""
    if rows.is_replicated or rows.repeats >= _FEWEST_REPEATS or dispersion.allows_overdispersion:
        return torch.ones_like(is_intercept)
    # The intercept's would be the same kind again, and a yes or no has no other.
    return ~is_intercept & (dispersion.least < dispersion.most)
