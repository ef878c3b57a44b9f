"""Fit the fields to any family, by penalised quasi-likelihood. See "Binary and count responses" in docs/methods.md.

Near a fit, a likelihood looks like weighted least squares. So the scales are chosen for that problem, Newton steps
find the posterior mode under them, and the two take turns.
"""

from typing import Annotated

from torch import Tensor

from ...design._data import Data
from .._fitted import FittedPrior
from .._prior import Prior
from ..kernels._charts import Charts
from ._choosing import Effort
from ._whitened_rows import WhitenedRows

_ROUGH_EFFORT = Effort(exact_up_to=400, sample_size=200)
_MOST_ROUNDS, _MOST_STEPS = 5, 30
# All on the link scale: a round's mean change that ends the turns, and the largest change of a step.
_SETTLED_SCALES, _NEAR_MODE, _AT_MODE, _LONGEST_STEP = 0.1, 0.3, 1e-3, 1.5


def fit_fields(table: Data, charts: Charts, effort: Effort) -> FittedPrior:
    """Rows without weight have no say in anything that is chosen."""
    counted = table.outcome.counted
    if counted.all():
        return _fit_counted(table, charts, effort)
    fitted = _fit_counted(table.subset(counted), charts, effort)
    around = fitted.even.around
    even = WhitenedRows.of(
        table, None if around is None else table.x.new_zeros(len(counted)).masked_scatter(counted, around)
    )
    return FittedPrior.of(table, even, charts, effort, counted, (fitted.prior, fitted.unseen))


def _fit_counted(table: Data, charts: Charts, effort: Effort) -> FittedPrior:
    if table.outcome.is_gaussian:
        return FittedPrior.of(table, WhitenedRows.of(table), charts, effort)
    # The global fit may be far off, so the scales that it suggests serve only to get nearer.
    fitted = FittedPrior.of(table, WhitenedRows.of(table, table.outcome.anchor), charts, _ROUGH_EFFORT)
    for turn in range(_MOST_ROUNDS):
        even = WhitenedRows.of(table, _next_point(table, _toward_mode(table, fitted, _NEAR_MODE)))
        fitted = FittedPrior.of(table, even, charts, effort, earlier=_for_rows(fitted, even) if turn else None)
        if (even.scales * lag(table.x, fitted)).square().mean().sqrt() < _SETTLED_SCALES:
            break
    return _toward_mode(table, fitted, _AT_MODE)


def lag(x: Annotated[Tensor, "n p"], fitted: FittedPrior) -> Annotated[Tensor, "n"]:
    """How far each estimate's ``x' beta`` is from where the likelihood was linearised. It is zero at the mode."""
    assert fitted.even.around is not None
    return ((x * fitted.row_estimates).sum(1) - fitted.even.around) * (fitted.even.scales > 0)


def _toward_mode(table: Data, fitted: FittedPrior, tolerance: float) -> FittedPrior:
    """With the scales held."""
    share, before = 1.0, float("inf")
    for _ in range(_MOST_STEPS):
        step = lag(table.x, fitted)
        if step.abs().max() < tolerance:
            break
        # Overdispersion makes these steps Fisher's and not Newton's, and they can swing about a large count.
        size = float((fitted.even.scales * step).norm())
        share, before = share / 2 if size > before else min(1.0, 1.25 * share), size
        even = WhitenedRows.of(table, _next_point(table, fitted, share))
        chosen = _for_rows(fitted, even), fitted.unseen
        fitted = FittedPrior.of(table, even, fitted.space.charts, fitted.effort, chosen=chosen)
    return fitted


def _next_point(table: Data, fitted: FittedPrior, share: float = 1.0) -> Annotated[Tensor, "n"]:
    """A count far above its mean makes a step overshoot, so no row goes farther than the expansion holds."""
    assert fitted.even.around is not None
    return fitted.even.around + share * lag(table.x, fitted).clamp(-_LONGEST_STEP, _LONGEST_STEP)


def _for_rows(fitted: FittedPrior, even: WhitenedRows) -> Prior:
    """The same prior, with the same dispersion, for rows with other multipliers."""
    return fitted.prior._replace(sigma2=fitted.prior.sigma2 * fitted.even.mean_precision / even.mean_precision)
