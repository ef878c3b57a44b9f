"""The answer in words: whether a fit beats OLS, whether another beats it, and which effects vary."""

import math
from typing import NamedTuple

import pandas as pd

from ...design._data import varying_terms
from .._alternatives import PGLS, Comparison
from .._estimator import LINKS_ALONE, TREE_ALONE, WITH_LINKS
from .._result import Result

# Beyond this many rows the alternatives take minutes, so they wait until they are asked for.
ALTERNATIVES_UP_TO = 20_000
ALPHA = 0.05
_YES, _UNCLEAR, _NO, _UNKNOWN = "Yes.", "Not clearly.", "No.", "Unknown."
_ONLY = "Only"
_SLIGHTLY = 1.1  # as a ratio of losses


class Answer(NamedTuple):
    question: str
    short: str
    reason: str
    is_warning: bool = False


class HeldOut(NamedTuple):
    """A cross-fit's RMSE or deviance, the global fit's, and the 95% interval of the gain."""

    loss: float
    ols_loss: float
    lower: float
    upper: float


class Effect(NamedTuple):
    term: str
    varies: bool
    verdict: str
    detail: str
    is_flattened: bool  # it varies far more than this fit's estimates do


class Verdict(NamedTuple):
    against_ols: Answer
    alternative: Answer | None  # a tree alone has none
    variation: Answer
    effects: list[Effect]  # empty unless the variation was tested
    sources: Answer | None  # of a fit on both locations and links
    against_pgls: Answer | None

    @property
    def answers(self) -> list[Answer]:
        return [*filter(None, [self.variation, self.against_ols, self.against_pgls, self.sources, self.alternative])]

    @property
    def is_beaten(self) -> bool:
        return self.alternative is not None and self.alternative.short.startswith((_YES, _ONLY))


def affordable_comparison(result: Result) -> Comparison:
    return result.alternatives if len(result.rows.y) <= ALTERNATIVES_UP_TO else result.against_ols


def verdict(
    result: Result, comparison: Comparison, variation: pd.DataFrame | None = None, held_out: HeldOut | None = None
) -> Verdict:
    """Each answer knows the others, so that they do not contradict one another."""
    against_ols = _against_ols(result, comparison, held_out)
    effects = [] if variation is None else _effects(result, variation)
    varies = any(effect.varies for effect in effects)
    alternative = None if comparison.own == TREE_ALONE else _alternative(result, comparison, against_ols, varies)
    sources = None
    if comparison.own == WITH_LINKS and LINKS_ALONE in comparison.left_out:
        sources = Answer("How much of what the network explains do the locations keep?", *comparison.sources_in_words())
    which = _variation(result, comparison, variation, against_ols, effects)
    return Verdict(against_ols, alternative, which, effects, sources, _against_pgls(comparison))


def left_out_in_words(comparison: Comparison) -> str:
    loss, overall = comparison.loss, "OLS" if comparison.outcome.is_gaussian else "global"
    names = {"ols": overall, PGLS: "PGLS"}
    others = ", ".join(f"{names.get(name, name)} {_size(loss[name])}" for name in loss.drop(comparison.own).index)
    return f"{comparison.loss_name} {_size(loss[comparison.own])} when each node is left out ({others})"


def _against_ols(result: Result, comparison: Comparison, held_out: HeldOut | None) -> Answer:
    short, reason = _when_left_out(result, comparison)
    overall = result.settings.family.global_fit
    if held_out is not None:
        stricter = _YES if held_out.lower > 0 else _NO if held_out.upper < 0 else _UNCLEAR
        evidence = (
            f"In the cross-fit the {comparison.loss_name} is {held_out.loss:.4g}, against {held_out.ols_loss:.4g} for "
            f"{overall}; the gain's 95% interval runs from {held_out.lower:.2g} to {held_out.upper:.2g}."
        )
        if stricter != short:
            evidence += f" It decides, as it is stricter than leaving out one node at a time, which says: {reason}"
        short, reason = stricter, evidence
    if short == _YES and result.has_copies:
        short, reason = _UNKNOWN, f"{reason} But many rows have a copy beside them, which gives their response away."
    question = f"Does it beat one global regression{' (OLS)' if comparison.outcome.is_gaussian else ''}?"
    return Answer(question, short, reason, short != _YES)


def _against_pgls(comparison: Comparison) -> Answer | None:
    if PGLS not in comparison.left_out:
        return None
    question, loss, own = "Does it beat constant slopes on the tree (PGLS)?", comparison.loss, comparison.own
    reason = f"The left-out {comparison.loss_name} is {_size(loss[own])}, against {_size(loss[PGLS])}."
    if comparison.clearly_better(own, PGLS):
        return Answer(question, _YES, reason)
    short = _UNCLEAR if loss[own] < loss[PGLS] else _NO
    ml = ", and criterion='ml' (--criterion ml)" if comparison.outcome.is_gaussian else ""
    advice = f"For that model, fit on the tree with vary=['Intercept'] (--vary Intercept){ml}."
    return Answer(question, short, f"{reason} {advice}", comparison.clearly_better(PGLS, own))


def _when_left_out(result: Result, comparison: Comparison) -> tuple[str, str]:
    own, ols = comparison.loss[comparison.own], comparison.loss["ols"]
    if not math.isfinite(own):
        return _UNKNOWN, "This fit cannot predict some rows without their own node, so its error is unknown."
    if comparison.clearly_better(comparison.own, "ols"):
        short, how = _YES, "better than"
    elif comparison.clearly_better("ols", comparison.own):
        short, how = _NO, "worse than"
    elif own > ols:
        short, how = _NO, "slightly worse than" if own < _SLIGHTLY * ols else "worse than"
    else:
        short, how = _UNCLEAR, "about as well as" if _SLIGHTLY * own > ols else "better, but perhaps by chance, than"
    if abs(own - ols) <= 1e-6 * ols + 1e-12 * float(result.rows.y.abs().max()):
        short, how = _NO, "just as well as"
    measure = "typical error (RMSE)" if comparison.outcome.is_gaussian else "misfit (deviance)"
    overall = result.settings.family.global_fit
    reason = f"This fit predicts left-out rows {how} {overall}: {measure} {own:.4g}, against {ols:.4g}."
    if short == _YES and result.locations.listed("supervised_nodes").any():
        return _UNKNOWN, f"{reason} But the locations have seen those rows' responses."
    return short, reason


def _alternative(result: Result, comparison: Comparison, against_ols: Answer, varies: bool) -> Answer:
    question, loss, own = "Is another estimator clearly better?", comparison.loss, comparison.own
    if own == LINKS_ALONE:
        reason = "To compare with an embedding, fit on that, and pass this graph as links."
        return Answer(question, "Not checked.", reason, against_ols.is_warning)
    if not comparison.has_all:
        reason = "Call the fit's alternatives() to compare the local fits and the field."
        if against_ols.is_warning and result.has_neighborhoods:
            reason += " Try estimator='field' (--estimator field), which gives each term its own scale."
        return Answer(question, "Not checked.", reason, against_ols.is_warning)
    others, measure = loss.drop(["ols", PGLS, own], errors="ignore").sort_values(), f"left-out {comparison.loss_name}"
    better = [name for name in others.index if comparison.clearly_better(name, own)]
    if better and loss[better[0]] < loss["ols"]:
        best = better[0]
        reason = f"Clearly better is {_name(best, own)}, at a {measure} of {loss[best]:.4g}. {_how_to_run(best, own)}"
        return Answer(question, _YES, reason, True)
    listed = ", and ".join(f"{_size(value)} for {_name(name, own)}" for name, value in others.items())
    reason = f"The {measure} is {listed}." if listed else "No other estimator suits these rows."
    if not others.map(math.isfinite).all():
        reason += " Unknown means that some row cannot be predicted without its own node."
    if len(others) and _SLIGHTLY * others.iloc[0] < loss[own] and others.iloc[0] < loss["ols"]:
        advice = f"A few rows decide that gain, but it is worth a try. {_how_to_run(others.index[0], own)}"
        return Answer(question, _UNCLEAR, f"{reason} {advice}", True)
    loses = against_ols.short in (_NO, _UNCLEAR)
    if loses:
        reason += " Try other locations." if varies else " Report the global coefficients, or try other locations."
    if against_ols.short == _NO and comparison.clearly_better("ols", own):
        return Answer(question, f"{_ONLY} {result.settings.family.global_fit}.", reason, True)
    return Answer(question, _NO, reason, loses)


def _variation(
    result: Result, comparison: Comparison, variation: pd.DataFrame | None, against_ols: Answer, effects: list[Effect]
) -> Answer:
    question, wins, overall = "Which effects vary?", against_ols.short == _YES, result.settings.family.global_fit
    constant = not wins and _may_be_constant(result, comparison)
    hint = f"The coefficients may be constant: no variation was found that improves on {overall}." if constant else ""
    if result.settings.vary == []:
        return Answer(question, "None may.", "The option vary holds every term constant over the locations.")
    if variation is None:
        return Answer(
            question,
            "Not tested.",
            f"The fit's variation() tests each, apart from this summary. {hint}".strip(),
            constant,
        )
    if variation["p"].isna().all():
        return Answer(question, _UNKNOWN, f"No term could be tested. {hint}".strip(), constant)
    varying = [effect.term for effect in effects if effect.varies]
    if varying:
        how_many = "Every term" if len(varying) == len(variation) else f"{len(varying)} of the {len(variation)} terms"
        reason = "" if wins else "The test does not rest on this fit, which gains nothing clear from the variation."
        return Answer(question, f"{how_many}: {', '.join(varying)}.", reason)
    reason = f"The fit gains on {overall}, but the gain cannot be traced to any one term." if wins else hint
    return Answer(question, "None clearly.", reason, constant)


def _effects(result: Result, variation: pd.DataFrame) -> list[Effect]:
    effects, coef, shifts = [], result.coef, result.estimator.shifts(1 - ALPHA)
    jumping = [] if shifts is None else shifts["term"][shifts["probability"] > 0.5].tolist()
    for term, sd, p in zip(variation.index, variation["sd"], variation["p"], strict=True):
        low, middle, high = coef[term].quantile([0.1, 0.5, 0.9])
        detail = ""
        is_flattened = bool(p <= ALPHA and coef[term].std() < sd / 2)
        if term not in coef.columns[varying_terms(result.rows, result.settings)]:
            words, detail = "is held constant over the locations.", ""
        elif math.isnan(p):
            words = "could not be tested."
        elif p <= ALPHA:
            words = f"varies ({p_in_words(p)}), with an sd of about {sd:.2g}"
            spread = f"median estimate is {middle:.3g}, and 80% lie between {low:.3g} and {high:.3g}."
            if len(coef.columns) > 1 and result.rows.x[term].nunique() == 1:  # an intercept is tested at the means
                words, detail = f"{words} at the predictors' means.", f"Where they are zero, this fit's {spread}"
            else:
                words, detail = f"{words}.", f"This fit's {spread}"
            if is_flattened:
                detail += " It smooths much of the variation away."
        elif term in jumping:
            words = (
                f"jumps on a clade, though the test of variation over the whole tree is not clear ({p_in_words(p)})."
            )
        else:
            words = f"shows no clear variation ({p_in_words(p)})."
            if f"{low:.3g}" != f"{high:.3g}":
                detail = "Differences between its estimates may be noise."
        effects.append(Effect(str(term), bool(p <= ALPHA) or term in jumping, words, detail, is_flattened))
    return effects


def p_in_words(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def _may_be_constant(result: Result, comparison: Comparison) -> bool:
    """A bandwidth at its upper bound is not enough: on a graph with hubs the search ends there whatever the truth."""
    if any(comparison.clearly_better(name, "ols") for name in comparison.left_out):
        return False
    is_checked = bool({"field", LINKS_ALONE, TREE_ALONE} & comparison.left_out.keys()) or not comparison.clearly_better(
        "ols", comparison.own
    )
    return result.estimator.found_no_variation and is_checked


def _name(method: str, own: str) -> str:
    of_fields = {"field": "the field without links" if own == WITH_LINKS else "the field estimator"}
    of_fields[LINKS_ALONE] = "the field on the links alone"
    return of_fields.get(method, f"the local fit with the {method} metric")


def _how_to_run(method: str, own: str) -> str:
    if method == LINKS_ALONE:
        return "Fit again with the graph as z (--no-embedding)."
    if method == "field" and own == WITH_LINKS:
        return "Fit again without links (--no-links)."
    if method == "field":
        return "Fit again with estimator='field' (--estimator field), and without the kernel's options."
    if own in ("field", WITH_LINKS):
        return f"Fit again with estimator='local' and metric={method!r} (--estimator local --metric {method})."
    return f"Fit again with metric={method!r} (--metric {method}), and let it search for k."


def _size(loss: float) -> str:
    return f"{loss:.4g}" if math.isfinite(loss) else "unknown"
