"""How a fit's conclusion depends on its locations, for a first stage that traces it further back."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..design._rows import Rows
from ..representation._embedding import Embedding, looks_like_mask
from ..support._ids import among
from ..support._messages import some, suggestion, warn
from ._fit import Fit


def embedding_of(fit: Fit) -> Embedding | None:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be what lh.fit returns, not a {type(fit).__name__}.")
    return fit.internal.locations.embedding


def mean_estimate_gradient(
    fit: Fit, term: Any, rows: Any, steps: Annotated[Tensor, "N d d"]
) -> Annotated[Tensor, "N d"]:
    """That of the mean estimate of ``term`` over some ``rows``, in the frames of all points. The settings are held.

    It is meant for moves about as long as each node's ``steps``, and is damped where it would not hold that far.
    """
    result = fit.internal
    terms, chosen = result.rows.x.columns, _chosen(rows, result.rows)
    if term not in terms.tolist():
        raise ValueError(f"term={term!r} is none of the fit's terms. {suggestion(term, terms)}")
    undefined = chosen & result.own_targets.undefined
    if not (chosen & ~undefined).any():
        raise ValueError("rows names no row with an estimate of its own. Pass some labels of X's index, or a mask.")
    if undefined.any():
        warn(
            f"{int(undefined.sum())} row(s) have a singular fit or a node without links, and are left out of the mean."
        )
    chosen = chosen & ~undefined
    return result.estimator.location_gradient(
        torch.from_numpy(chosen / chosen.sum()), terms.tolist().index(term), steps
    )


def _chosen(rows: Any, fitted: Rows) -> Annotated[np.ndarray, "n"]:
    """From None for all rows, a mask, or one or more labels of the index."""
    index = fitted.x.index
    if rows is None:
        return np.ones(len(index), bool)
    if isinstance(rows, Tensor):
        rows = rows.detach().cpu().numpy()
    is_single = not pd.api.types.is_list_like(rows) or (isinstance(rows, tuple) and rows in index)
    labels = pd.Index([rows] if is_single else list(rows), tupleize_cols=False)
    if pd.api.types.is_bool_dtype(labels) and len(labels):
        mask = np.asarray(fitted.paired(rows, "rows"), bool)
        if len(mask) != len(index):
            raise ValueError(f"A mask needs a value for each of the {len(index)} rows, but rows has {len(mask)}.")
        return mask
    if looks_like_mask(labels, len(index)) and (len(labels) == len(index) or not isinstance(rows, pd.Index)):
        raise ValueError(
            f"rows holds {len(labels)} values that are all 0 or 1. If it is a mask, convert it to booleans, one for "
            f"each of the {len(index)} rows; otherwise pass each label once."
        )
    if not (known := among(labels, index)).all():
        raise ValueError(
            f"rows holds {some(labels[~known])}, which the index of X does not. Pass its labels, such as "
            f"{some(index, 2)}, or a mask."
        )
    return among(index, labels)
