"""How much each coefficient varies, and whether it does."""

import pandas as pd

from ..inputs._design import Rows, dependent_columns
from ..kriging._constancy import MOST_ROWS, constancy_p_values
from ..kriging._extent import extent
from ..kriging._fitted import FittedPrior
from ..support._messages import check_count, some


def variation(rows: Rows, fitted: FittedPrior, seed: int) -> pd.DataFrame:
    check_count("seed", seed, 0)
    table = pd.DataFrame(
        {"sd": extent(fitted.prior, fitted.space, fitted.basis).sd.numpy()}, rows.x.columns.rename("term")
    )
    if dependent := dependent_columns(rows.x):
        table["p"] = float("nan")
        table.attrs["note"] = (
            f"No variation was tested, since {some(dependent)} are collinear. Drop the redundant ones."
        )
        return table
    table["p"] = constancy_p_values(fitted, seed).numpy()
    if len(fitted.rows.y) > MOST_ROWS:
        table.attrs["note"] = f"The tests of variation use a sample of {MOST_ROWS} rows, and may miss a weak one."
    return table
