"""What the summary says about a local fit."""

from typing import Annotated

from torch import Tensor

from ..design._settings import Settings
from ..glm._outcome import Outcome
from ..inference._estimates import WIDEN, Calibration, Stats, stabilised_in_words
from ..support._notes import Caveat, Risk, SharedNodes
from ._regression import Regression
from .bandwidth._candidates import Selection
from .errors._bias_model import EXACT_UP_TO
from .errors._smoothing import WIDEST

_LARGE_RHO = 0.5
_MISLEADS_AICC = 1.25  # as a dispersion
_MANY = 0.1  # as a share of the rows
# A neighbourhood must grow by about this factor before its radius changes much.
_WORTHWHILE_GROWTH = 1.5


def local_settings_in_words(settings: Settings, selection: Selection) -> dict[str, str]:
    kernel = settings.kernel
    weights = f"{kernel if isinstance(kernel, str) else 'custom'} kernel, {settings.metric} metric"
    weights += f", degree {settings.degree}"
    if settings.ridge:
        weights += f", ridge {settings.ridge:g}"
    size = f"k = {int(selection.best)}" if settings.adaptive else f"radius {selection.best:g}"
    criterion = {"aicc": "AICc", "cv": "cross-validation"}[settings.criterion]
    choice = "as given" if settings.single else f"by {criterion} among {len(selection.candidates)} candidates"
    return {"Weights": weights, "Bandwidth": f"{size}, {choice}"}


def local_statistics_in_words(stats: Stats, outcome: Outcome) -> dict[str, str]:
    words = {
        "Fit": f"R2 {stats.r2:.4f} in sample, RSS {stats.rss:.6g}, sigma2 {stats.sigma2:.5g}",
        "Criteria": f"AICc {stats.aicc:.6g}, CV {stats.cv:.7g} (leave-one-out sum of squares)",
        "Smoother": f"tr S {stats.tr_s:.6g}, tr S'S {stats.tr_sts:.6g}, residual df (edf) {stats.edf:.6g}",
    }
    if not outcome.is_gaussian:
        words["Fit"] = f"deviance {stats.deviance:.6g} in sample, {1 - stats.r2:.1%} of that of an intercept alone"
        if outcome.dispersion.allows_overdispersion:
            words["Fit"] += f"; dispersion {stats.sigma2:.3g}"
        words["Criteria"] = f"AICc {stats.aicc:.6g}, CV {stats.cv:.7g} (leave-one-out deviance)"
    return words


def local_notes(
    regression: Regression, settings: Settings, calibration: Calibration, rho: Annotated[Tensor, "n"]
) -> list[str]:
    n, singular = len(regression.y), int(calibration.estimates.irregular.sum())
    notes: list[str] = []
    if singular:
        problem = f"{singular} local fits are singular, and have no standard errors."
        risk = Risk.ESTIMATES if singular > _MANY * n else Risk.SOME_ROWS
        notes.append(Caveat(risk, problem, "Widen the neighbourhoods, or drop a rare or collinear column."))
    if stabilised := int(calibration.estimates.stabilised.sum()):
        risk = Risk.ESTIMATES if stabilised > _MANY * n else Risk.SOME_ROWS
        notes.append(Caveat(risk, f"{stabilised_in_words(stabilised, n)} The fit's table local marks them.", WIDEN))
    by_aicc = settings.criterion == "aicc" and not settings.single
    if by_aicc and regression.outcome.dispersion.allows_overdispersion and calibration.stats.sigma2 > _MISLEADS_AICC:
        problem = "AICc ignores that the responses are overdispersed, so it has probably chosen too few neighbours."
        notes.append(Caveat(Risk.ESTIMATES, problem, "Pass criterion='cv' (--criterion cv), or use the field."))
    if regression.shares_groups:
        ending = ", and criterion='cv' (--criterion cv), since AICc then chooses too small a k." if by_aicc else "."
        remedy = f"If their errors are related, pass errors='cluster' (--errors cluster) for the intervals{ending}"
        notes.append(SharedNodes(Risk.COVERAGE, "Some rows share a node.", remedy))
    share = float((rho > _LARGE_RHO).double().mean())
    if share > _MANY:
        problem = (
            f"At {share:.0%} of the rows, it is uncertain which nodes are the neighbours: the error of a distance "
            f"exceeds {_LARGE_RHO:g} of the neighbourhood's radius (rho; see linearity()). There the part of the "
            "interval that allows for this, se_representation, is only a rough guide."
        )
        notes.append(Caveat(Risk.COVERAGE, problem, _advice_on_rho(regression)))
    if n > EXACT_UP_TO:
        notes.append("The model behind the smoothing term is estimated from samples of the rows.")
    if n > WIDEST and (not regression.smoother.kernel.compact or _widths(regression).max() >= WIDEST):
        notes.append("The neighbourhoods are wide, so se_smoothing comes from a well-spread subset of the rows.")
    return notes


def _advice_on_rho(regression: Regression) -> str:
    if _WORTHWHILE_GROWTH * _widths(regression).median() > len(regression.y):
        return "The neighbourhoods already hold most rows, so compare with an embedding from another seed."
    return f"Check the conclusions at a larger {'radius' if regression.smoother.k is None else 'k'}."


def _widths(regression: Regression) -> Tensor:
    """How many rows lie inside the radius: ``k``, or under a fixed radius a count for each row."""
    if regression.smoother.k is not None:
        return regression.y.new_tensor([regression.smoother.k])
    at_radius = regression.smoother.kernel.of_squared(regression.y.new_ones(()))
    return regression.per_row(lambda fits: (fits.kernel > at_radius).sum(1))
