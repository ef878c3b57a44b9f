"""How much each coefficient varies, and whether it does."""

import pandas as pd

from ...design._rows import Rows, dependent_columns
from ...support._messages import check_count, some
from .._fitted import FittedPrior
from ._score_test import MOST_ROWS, sizes_and_p_values


def variation(rows: Rows, fitted: FittedPrior, seed: int) -> pd.DataFrame:
    check_count("seed", seed, 0)
    table = pd.DataFrame(float("nan"), rows.x.columns.rename("term"), ["sd", "p"])
    if dependent := dependent_columns(rows.counted_x):
        table.attrs["note"] = f"No variation was tested, since {some(dependent)} are collinear. Drop one of them."
        return table
    sizes, p = sizes_and_p_values(fitted, seed)
    table["sd"], table["p"] = (sizes * fitted.basis.diagonal().abs()).numpy(), p.numpy()
    if len(fitted.rows.y) > MOST_ROWS:
        table.attrs["note"] = f"The tests of variation use a sample of {MOST_ROWS} rows, and may miss a weak one."
    return table
