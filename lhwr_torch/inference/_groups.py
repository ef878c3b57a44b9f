"""The labels that put rows into groups."""

from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch

from ..design._rows import Rows
from ..support._ids import find_ids
from ..support._messages import some, suggestion


def group_codes(groups: Any, rows: Rows) -> tuple[Annotated[np.ndarray, "n"], pd.Index]:
    """Each row's group, or -1 for an empty label, and the groups' labels in their natural order."""
    if isinstance(groups, str):
        raise ValueError(
            f"groups must label the rows, not be the text {groups!r}. Pass the column, as table[{groups!r}]."
        )
    values, index = rows.paired(groups, "groups"), rows.x.index
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().numpy()
    if (
        isinstance(values, pd.DataFrame)
        or getattr(values, "ndim", 1) != 1
        or not hasattr(values, "__len__")
        or len(values) != len(index)
    ):
        raise ValueError(
            f"groups needs one label for each of the {len(index)} rows. Leave a label empty to leave its row out."
        )
    labels = pd.Series(values).reset_index(drop=True)
    labels = labels.mask([isinstance(label, str) and not label.strip() for label in labels])
    codes, found = pd.factorize(labels)
    if not len(found):
        raise ValueError("Every label in groups is empty. Check the column, and that its index is that of X.")
    try:
        order = found.argsort()
    except TypeError:  # labels of several types
        order = np.arange(len(found))
    return np.where(codes < 0, -1, order.argsort()[codes]), pd.Index(found[order].tolist(), tupleize_cols=False)


def group_sizes(codes: Annotated[np.ndarray, "n"], labels: pd.Index) -> Annotated[np.ndarray, "G"]:
    return np.bincount(codes[codes >= 0], minlength=len(labels))


def reference_position(reference: Any, labels: pd.Index, sizes: np.ndarray) -> int:
    known = labels.tolist()
    position = known.index(reference) if reference in known else int(find_ids(labels, [reference])[0])
    if position < 0:
        raise ValueError(f"reference={reference!r} is none of the groups. {suggestion(reference, labels)}")
    if not sizes[position] or len(labels) == 1:
        raise ValueError(
            f"Nothing can be compared with {some([reference])}: it has no usable row, or is the only group."
        )
    return position
