"""A minibatch of rows, as users name it."""

from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from ..support._modes import ordinary
from ..support._untraced import untraced


def row_numbers(rows: Any, n: int, device: torch.device) -> Annotated[Tensor, "m"]:
    """From numbers, a mask or a slice, as they would index a tensor of ``n`` rows."""
    if isinstance(rows, slice):
        return torch.tensor(range(n)[rows], dtype=torch.long, device=device)
    if not isinstance(rows, Tensor):
        values = np.array(rows)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"rows must hold row numbers or a mask, not values of type {values.dtype}.")
        rows = torch.from_numpy(values)

    def checked(rows: Tensor) -> tuple[Tensor, ...]:
        if rows.dtype == torch.bool and rows.shape == (n,):
            return (rows.nonzero()[:, 0],)
        is_whole = not rows.numel() or not (rows.is_floating_point() or rows.dtype == torch.bool)
        if rows.ndim != 1 or not is_whole or ((rows.long() < -n) | (rows.long() >= n)).any():
            raise ValueError(
                f"rows must be a vector of row numbers from 0 to {n - 1}, or a mask of length {n}, but it has "
                f"the shape {list(rows.shape)} and the dtype {rows.dtype}. Check its largest value too."
            )
        return (rows.long() % n,)

    return untraced(checked, ordinary(rows).to(device))[0]
