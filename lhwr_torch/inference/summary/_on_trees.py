"""What a summary says of a fit on a tree: the phylogenetic signal, and the clades on which an effect jumps."""

import numpy as np
import pandas as pd

from ...support._messages import wrapped
from .._result import Result

SHIFTS_HEADING = "Clades on which an effect jumps"
SHIFTS_SCOPE = (
    "The estimate is the jump on the clade's stem. Inside and outside are the means over the rows, which also hold "
    "the gradual changes and any other jumps. The intercept is here the one at the predictors' means. The probability "
    "allows for the search over all clades; if it is low, there is probably a jump, but its place is unclear."
)
NO_SHIFTS = "No clade shows a clear jump. Those with fewer than five nodes with rows, inside or outside, are not tried."


def signal_in_words(result: Result, level: float) -> str | None:
    signal = None if result.pgls is None else result.pgls.signal(level)
    if signal is None:
        return None
    if not result.estimator.outcome.is_gaussian:
        what = "on the link scale"
    elif result.rows.groupings is None and result.rows.variances is None:
        what = "(on an ultrametric tree, Pagel's lambda)"
    else:
        what = "(the phylogenetic heritability)"
    return (
        f"With constant slopes, the tree holds {signal['share']:.2f} of the remaining variance {what}, with a "
        f"{100 * level:g}% interval from {signal['lower']:.2f} to {signal['upper']:.2f}."
    )


def shifts_with_means(result: Result, level: float) -> pd.DataFrame | None:
    """Numbered from 1 by clade, as they are on a map."""
    table, tree = result.estimator.shifts(level), result.locations.tree
    if table is None or tree is None:
        return None
    counted, means = result.estimator.outcome.counted.numpy(), np.empty((2, len(table)))
    coef, nodes = result.estimator.row_estimates.coef.numpy()[counted], result.locations.nodes.numpy()[counted]
    x = result.rows.counted_x
    for line, (term, clade) in enumerate(zip(table["term"], table["clade"], strict=True)):
        inside, values = tree.holds(tree.nodes.get_loc(clade), nodes), coef[:, x.columns.get_loc(term)]
        if x[term].nunique() == 1:
            values = coef @ x.mean().to_numpy() / x[term].iloc[0]
        means[:, line] = values[inside].mean(), values[~inside].mean()
    return table.assign(inside=means[0], outside=means[1]).set_axis(clade_numbers(table))


def shift_lines(shifts: pd.DataFrame) -> list[str]:
    """One for each jump, which may move several terms of a category."""
    lines = []
    for (number, probability), own in shifts.groupby([shifts.index, "probability"], sort=False):
        changes = "; ".join(
            f"{each.term} by {each.estimate:.3g} ({each.lower:.3g} to {each.upper:.3g}), with a mean of "
            f"{each.inside:.3g} inside and {each.outside:.3g} outside"
            for each in own.itertuples()
        )
        place = f"{own['clade'].iloc[0]}, {own['rows'].iloc[0]} rows, probability {probability:.2f}"
        lines.append(
            wrapped(f"{place}{'' if probability > 0.5 else ', so perhaps elsewhere'}: {changes}.", f"  {number}. ")
        )
    return lines


def clade_numbers(shifts: pd.DataFrame) -> np.ndarray:
    return 1 + pd.factorize(shifts["clade"])[0]
