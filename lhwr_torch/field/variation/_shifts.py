"""The table of the jumps that a field has found."""

import pandas as pd

from ...inference._intervals import critical_value
from .._fitted import FittedField

_TYPES = {"term": object, "clade": object, "rows": int}
_TYPES |= dict.fromkeys(["estimate", "lower", "upper", "probability"], float)


def shift_table(fitted: FittedField, terms: pd.Index, level: float) -> pd.DataFrame:
    tree, quantile, lines = fitted.data.tree, float(critical_value(level, float("inf"))), []
    assert tree is not None
    for shift in fitted.jumps:
        rows = int(tree.holds(shift.clade, fitted.data.nodes[fitted.data.outcome.counted].numpy()).sum())
        for term, estimate, se in zip(shift.terms, shift.estimate, shift.se, strict=True):
            limits = estimate - quantile * se, estimate + quantile * se
            lines.append((terms[term], tree.nodes[shift.clade], rows, estimate, *limits, shift.probability))
    return pd.DataFrame(lines, columns=list(_TYPES)).astype(_TYPES)
