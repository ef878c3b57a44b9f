"""The text of ``Fit.summary``."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from ..fields._marginal_likelihood import EXACT_UP_TO
from ..inputs._design import ols_coefficients
from ..inputs._row_numbers import BY_ROW_NUMBER, met_by_row_number
from ..uncertainty._smoothing import WIDEST

if TYPE_CHECKING:
    from ..model._fit import Fit

_WIDTH = 100
_LARGE_RHO = 0.5
SUPERVISED = (
    "The responses of these rows were used to learn their locations, so this fit and its intervals flatter "
    "the model. Use lh.cross_fit, which keeps the two apart."
)


class Summary(str):
    """Text that shows as it reads, in a console and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def fit_summary(fit: "Fit", more_facts: Mapping[str, str] = {}, more_notes: Sequence[str] = ()) -> Summary:
    stats = fit.stats
    facts = [
        *settings_in_words(fit).items(),
        ("Fit", f"R2 {stats.r2:.4f} in sample, RSS {stats.rss:.6g}, sigma2 {stats.sigma2:.5g}"),
        ("Criteria", f"AICc {stats.aicc:.6g}, CV {stats.cv:.7g} (leave-one-out sum of squares)"),
        ("Smoother", f"tr S {stats.tr_s:.6g}, tr S'S {stats.tr_sts:.6g}, residual df (edf) {stats.edf:.6g}"),
        *more_facts.items(),
    ]
    lines = ["Lorentz hyperbolic weighted regression", ""]
    lines += [wrapped(text, f"{label:<11}") for label, text in facts]
    lines += ["", "Local coefficients over the rows, beside the global fit"]
    lines += [coefficient_spread(fit).to_string(float_format="{:.6g}".format), ""]
    return Summary("\n".join(lines + [wrapped(note, "- ") for note in dict.fromkeys([*more_notes, *fit_notes(fit)])]))


def wrapped(text: str, prefix: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=prefix, subsequent_indent=" " * len(prefix))


def settings_in_words(fit: "Fit") -> dict[str, str]:
    settings, locations = fit._settings, fit._locations
    kernel, ridge = settings.option("kernel"), settings.option("ridge")
    size = f"radius {fit.radius:g}" if fit.k is None else f"k = {fit.k}"
    criterion = {"aicc": "AICc", "cv": "cross-validation"}[settings.criterion]
    choice = "as given" if settings.single else f"by {criterion} among {len(fit._selection.candidates)} candidates"
    weights = f"{kernel if isinstance(kernel, str) else 'custom'} kernel, {settings.option('metric')} metric"
    graph = f"{locations.info('n_nodes')} nodes, {locations.info('n_links')} links" if locations.info("n_nodes") else ""
    return {
        "Rows": f"{len(fit._rows.y)}" + (f" on {len(locations.index.unique())} nodes" if locations.embedding else ""),
        **({"Graph": graph} if graph else {}),
        "Locations": locations.info("description", "as given"),
        "Weights": f"{weights}, degree {settings.option('degree')}" + (f", ridge {ridge:g}" if ridge else ""),
        "Bandwidth": f"{size}, {choice}",
    }


def coefficient_spread(fit: "Fit") -> pd.DataFrame:
    spread = fit.coef.quantile([0, 0.25, 0.5, 0.75, 1]).T.set_axis(["min", "25%", "median", "75%", "max"], axis=1)
    return spread.assign(OLS=ols_coefficients(fit._rows))


def fit_notes(fit: "Fit") -> list[str]:
    locations, notes = fit._locations, list(fit._selection.notes)
    by_aicc = fit._settings.criterion == "aicc" and not fit._settings.single
    if fit._rows.design.formula is not None:
        notes += fit._rows.design.formula.notes
    if locations.embedding and locations.info("objective") and met_by_row_number(locations.embedding, fit.coef.index):
        notes.append(BY_ROW_NUMBER)
    if singular := int(fit._calibration.estimates.irregular.sum()):
        notes.append(f"{singular} local fits are singular, and have no standard errors.")
    if unlocated := int(locations.unlocated.sum()):
        notes.append(f"{unlocated} row(s) belong to nodes without links, whose locations are arbitrary.")
    if fit._regression.shares_groups:
        notes.append(
            "Some rows share a node. If their errors are related, pass errors='cluster' for the intervals"
            + (", and criterion='cv', since AICc then chooses too small a k." if by_aicc else ".")
        )
    if locations.covariance is None:
        notes.append("Intervals hold no representation error: locations treated as fixed.")
    elif (large := fit.linearity() > _LARGE_RHO).mean() > 0.1:
        notes.append(
            f"At {large.mean():.0%} of the rows, the error of a distance exceeds {_LARGE_RHO:g} of the neighbourhood's "
            "radius (rho; see linearity()). There se_representation, a linear expansion, is only a rough guide. "
            + _advice_on_rho(fit)
        )
    if locations.covariance is not None and (draws := locations.covariance._draws):
        notes.append(
            f"The representation term rests on {draws} random draws, so each se_representation is uncertain by "
            f"about {(2 * draws) ** -0.5:.0%}."
        )
    if len(fit._rows.y) > EXACT_UP_TO:
        notes.append("The model behind the smoothing term is estimated from samples of the rows.")
    if len(fit._rows.y) > WIDEST and _width(fit) >= WIDEST:
        notes.append("The neighbourhoods are wide, so landmarks stand for their rows in the smoothing term.")
    if locations.listed("supervised_nodes").any():
        notes.append(SUPERVISED)
    return [*notes, *locations.info("notes")]


def _advice_on_rho(fit: "Fit") -> str:
    # A neighbourhood that is only a little larger hardly changes the radius.
    if 1.5 * float(fit.local["n_positive"].median()) > len(fit.coef) and fit._regression.smoother.kernel.compact:
        return "The neighbourhoods already hold most rows, so compare with an embedding from another seed."
    if fit.k is None:
        return "Check the conclusions at a larger radius."
    if 1.5 * fit.k > len(fit.coef):
        return "k is near its largest value, so compare with an embedding from another seed."
    return "Check the conclusions at a larger k."


def _width(fit: "Fit") -> int:
    if not fit._regression.smoother.kernel.compact:
        return len(fit._rows.y)
    return fit.k or int(fit.local["n_positive"].max())
