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
        refuse_numeric_mask(rows, n, "rows", "rows.bool()")
        is_whole = not rows.numel() or not (rows.is_floating_point() or rows.dtype == torch.bool)
        if rows.ndim != 1 or not is_whole or ((rows.long() < -n) | (rows.long() >= n)).any():
            raise ValueError(
                f"rows must be a vector of row numbers from 0 to {n - 1}, or a mask of length {n}, but it has "
                f"the shape {list(rows.shape)} and the dtype {rows.dtype}. Check its largest value too."
            )
        return (rows.long() % n,)

    return untraced(checked, ordinary(rows).to(device))[0]


def refuse_numeric_mask(numbers: Tensor, n: int, name: str, remedy: str) -> None:
    """Taken for positions, it would give copies of the first two."""
    is_bytes = numbers.dtype == torch.uint8  # which torch indexes with as a mask
    if numbers.shape == (n,) and (n > 2 or is_bytes) and ((numbers == 0) | (numbers == 1)).all():
        raise ValueError(
            f"{name} holds {n} values that are all 0 or 1, which would name only the first two positions. "
            f"If it is a mask, pass {remedy}."
        )
