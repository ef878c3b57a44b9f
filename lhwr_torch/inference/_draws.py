"""Joint draws of a fit's errors, and the bands that follow from them. See "Joint errors" in docs/methods.md."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from ..support._messages import check_count
from ._error_parts import check_interval_options
from ._intervals import critical_value
from ._result import Result

_CELLS_PER_BATCH = 15_000_000  # rows times terms times draws
_DRAWS_FOR_BAND = 2000


def error_batches(
    result: Result, count: int, rng: np.random.Generator, method: str, errors: str
) -> Iterator[Annotated[Tensor, "3 B n p"]]:
    """The three parts, whose variances are those of ``intervals``. A row without an interval gets NaN."""
    targets, size = result.own_targets, max(1, _CELLS_PER_BATCH // result.rows.x.size)
    scales = targets.parts(method, errors).scales.masked_fill(torch.from_numpy(targets.undefined)[:, None], torch.nan)
    for start in range(0, count, size):
        draws = result.estimator.error_draws(min(size, count - start), rng, method, errors)
        yield draws.mul_(scales[..., None]).permute(0, 3, 1, 2)


def coefficient_draws(result: Result, count: int, seed: int, method: str, errors: str) -> Annotated[Tensor, "B n p"]:
    check_interval_options(0.95, method, errors)
    batches = error_batches(result, check_count("count", count), np.random.default_rng(seed), method, errors)
    return torch.cat([result.estimator.row_estimates.coef - batch.sum(0) for batch in batches]).contiguous()


def simultaneous_intervals(result: Result, level: float, method: str, errors: str, seed: int) -> pd.DataFrame:
    """The table of ``intervals``, with limits that hold at all rows at once."""
    table = result.intervals(level, method, errors)
    df = result.own_targets.variances(method, errors)[1]
    se = torch.tensor(table["se"].to_numpy()).view(df.shape)
    batches = error_batches(result, _DRAWS_FOR_BAND, np.random.default_rng(seed), method, errors)
    largest = torch.cat([(batch.sum(0) / se).abs().nan_to_num(0, 0).amax(1) for batch in batches])
    # The draws are normal, so their quantile goes by its tail probability to each row's t distribution.
    tail = special.ndtr(-largest.quantile(level, 0).numpy())
    half_width = table["se"] * np.maximum(-special.stdtrit(df, tail), critical_value(level, df)).ravel()
    return table.assign(lower=table["estimate"] - half_width, upper=table["estimate"] + half_width)
