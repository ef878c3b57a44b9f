"""Tables that can be fitted, but whose results would mislead."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from ..design._locations import Locations
from ..design._response import offset_without_log
from ..design._rows import Rows
from ..geometry._metrics import Metric, Precomputed
from ..geometry._neighbors import NeighborSearch
from ..glm._scoring import GlobalFit, global_fit
from ..support._messages import warn
from ..support._notes import Caveat, Risk

_ROUNDING, _SINGLE_ROUNDING = 1e-13, 2e-7  # as shares of the responses' size
_CLEAR_GAIN = 10.0  # in deviance over the dispersion: a likelihood ratio of 150
# This share of rows without an error lowers an RMSE by 2%, which is what the comparisons call a clear gain.
_MANY_COPIES = 0.04
_BEYOND_CHANCE = 10.0  # times the share of equal rows among all pairs
COPIES = Caveat(
    Risk.INPUT,
    "Many rows repeat the response of a row on the nearest node, as synonyms do. Each then predicts "
    "its copy, so left-out errors are too small, and intervals too narrow.",
    "If they are the same observation, keep one of each, as drop_duplicates does.",
)
NO_NOISE = Caveat(
    Risk.INPUT,
    "The responses hold no noise: they are constant, or an exact linear function of the predictors. So the intervals "
    "show only rounding, and nothing is tested.",
    "Check the response, and that no predictor was computed from it.",
)


def has_no_noise(rows: Rows, overall: GlobalFit) -> bool:
    if not overall.outcome.is_gaussian:
        return False
    counted = overall.outcome.counted
    parts = torch.tensor(rows.x.to_numpy())[counted] * overall.coefficients
    residuals = overall.working.responses[counted] - parts.sum(1)
    y = overall.outcome.y[counted]
    was_float32 = (y.float() == y).all() and (y != y.round()).any()
    return bool(residuals.norm() <= (_SINGLE_ROUNDING if was_float32 else _ROUNDING) * (parts.norm() + y.norm()))


def without_tests(intervals: pd.DataFrame) -> pd.DataFrame:
    """Without noise, a test would compare one rounding error with another."""
    warn(NO_NOISE)
    return intervals.assign(t=np.nan, p=np.nan, q=np.nan)


def offset_caveats(rows: Rows, overall: GlobalFit) -> list[Caveat]:
    """One if the counts follow the log of their offset clearly better than they follow the offset."""
    outcome = overall.outcome
    if rows.offset is None or outcome.offset is None or outcome.family.name != "poisson" or (outcome.offset < 0).any():
        return []
    x = torch.tensor(rows.x.to_numpy())
    exposed = replace(outcome, weights=outcome.row_weights * (outcome.offset > 0))
    if exposed.count <= x.shape[1]:
        return []
    logged = replace(exposed, offset=outcome.offset.log().nan_to_num(neginf=0))
    given, with_log = (float(one.deviance(x @ global_fit(x, one).coefficients).sum()) for one in (exposed, logged))
    dispersion = max(1.0, with_log / (exposed.count - x.shape[1]))
    return [offset_without_log(rows.offset, outcome.family)] if given - with_log > _CLEAR_GAIN * dispersion else []


def has_copies(rows: Rows, locations: Locations, metric: Metric) -> bool:
    """A response with few values repeats by chance, and only whole rows show its copies."""
    whole = pd.DataFrame(np.column_stack([rows.x, rows.y]))
    is_continuous = (rows.y != rows.y.round()).any()
    return any(_repeat_nearby(values, locations, metric) for values in ([whole, rows.y] if is_continuous else [whole]))


def _repeat_nearby(values: pd.DataFrame | pd.Series, locations: Locations, metric: Metric) -> bool:
    """Whether many rows equal one on the nearest other node, far more than equal a row anywhere."""
    kinds = pd.factorize(pd.util.hash_pandas_object(values, index=False))[0]
    _, first, nodes = np.unique(locations.index.numpy(), return_index=True, return_inverse=True)
    sizes, n = np.bincount(kinds), len(kinds)
    if len(first) < 2 or sizes.max() == 1:
        return False
    z = locations.z[first][:, first] if isinstance(metric, Precomputed) else locations.z[first]
    nearest = NeighborSearch(metric, metric.rows(z)).nearest(metric.targets(z), 2)[1].numpy()
    other = np.where(nearest[:, 0] == np.arange(len(first)), nearest[:, 1], nearest[:, 0])
    share = np.isin(other[nodes] * len(sizes) + kinds, nodes * len(sizes) + kinds).mean()
    return bool(share >= max(_MANY_COPIES, _BEYOND_CHANCE * (sizes * (sizes - 1)).sum() / (n * (n - 1))))
