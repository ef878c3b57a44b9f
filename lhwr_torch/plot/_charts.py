"""The parts of the error, and the bandwidth profile."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from ..inference._intervals import variance_shares
from ..model._fit import Fit
from ._style import BLUE, GREY, ORANGE, VERMILION, axes, fitted_label


def error_parts(fit: Fit, *, ax: Axes | None = None, **interval_options: Any) -> Axes:
    """Each part's mean share of the squared standard error. The options are those of ``Fit.intervals``."""
    shares = variance_shares(fit.intervals(**interval_options))
    ax, left, rows = axes(ax, (6.4, 1.6 + 0.4 * len(shares))), np.zeros(len(shares)), np.arange(len(shares))
    for part, color, ink in zip(
        shares, (GREY, ORANGE, BLUE, VERMILION), ("black", "black", "white", "white"), strict=False
    ):
        bars = ax.barh(rows, shares[part], 0.7, left, color=color, label=part.removeprefix("se_"))
        ax.bar_label(bars, [f"{share:.0%}" * (share >= 0.07) for share in shares[part]], label_type="center", color=ink)
        left = left + shares[part].to_numpy()
    ax.set_yticks(rows, [fitted_label(term, 24) for term in shares.index])
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xlabel="mean share of the squared standard error")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=shares.shape[1], frameon=False)
    return ax


def bandwidth(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The criterion at each admissible candidate. The worst are cut off, so that the minimum can be seen."""
    ax, profile = axes(ax, (6.4, 3.6)), fit.profile
    scores, chosen = (
        profile["score"][np.isfinite(profile["score"]) & np.isfinite(profile.index)],
        fit.internal.estimator.bandwidth,
    )
    ax.plot(scores.index, scores, color=BLUE, marker="o" if len(scores) < 40 else "", markersize=4)
    label = f"chosen: {profile.index.name} = {chosen:.4g}"
    ax.plot([chosen], [profile["score"].min()], "D", color=VERMILION, label=label)
    if len(scores) > 20 and (span := 1.5 * (scores.quantile(0.9) - scores.min())) < scores.max() - scores.min():
        ax.set_ylim(scores.min() - 0.06 * span, scores.min() + span + 1e-9)
    if len(scores) and scores.index.max() > 15 * scores.index.min():
        ax.set_xscale("log")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=StrMethodFormatter("{x:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    misfit = "sum of squares" if fit.internal.estimator.outcome.is_gaussian else "deviance"
    criterion = "AICc" if fit.internal.settings.criterion == "aicc" else f"leave-one-out {misfit}"
    ax.set(xlabel="neighbours, k" if fit.k else "radius", ylabel=criterion)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax
