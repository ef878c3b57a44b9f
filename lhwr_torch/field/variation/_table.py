"""How much each coefficient varies, and whether it does."""

from collections.abc import Callable

import pandas as pd
import torch

from ...design._rows import Rows, dependent_columns
from ...support._messages import check_count, some
from .._fitted import FittedField
from ..solvers._tree_posterior import TreePosterior
from . import _score_test, _tree_test


def variation(rows: Rows, fitted: Callable[[], FittedField], seed: int) -> pd.DataFrame:
    """``fitted`` gives the field, which collinear terms do not have."""
    check_count("seed", seed, 0)
    table, notes = pd.DataFrame(float("nan"), rows.x.columns.rename("term"), ["sd", "p"]), []
    if dependent := dependent_columns(rows.counted_x):
        table.attrs["note"] = f"No variation was tested, since {some(dependent)} are collinear. Drop one of them."
        return table
    field, table["sd"] = fitted(), 0.0
    if isinstance(field.posterior, TreePosterior):
        sizes, p = _tree_test.sizes_and_p_values(field, field.posterior, seed)
        table.iloc[field.data.varying] = torch.column_stack([sizes, p]).numpy()
    elif field.prior.located:
        sizes, p = _score_test.sizes_and_p_values(field, seed)
        table.iloc[field.data.varying] = torch.column_stack([sizes, p]).numpy()
        if len(field.rows.y) > _score_test.MOST_ROWS:
            notes.append(
                f"The tests of variation use a sample of {_score_test.MOST_ROWS} rows, and may miss a weak one."
            )
    if len(held := table.index.delete(field.data.varying)):
        notes.append(f"The option vary holds {some(held)} constant, so there is no test of that.")
    if notes:
        table.attrs["note"] = " ".join(notes)
    return table
