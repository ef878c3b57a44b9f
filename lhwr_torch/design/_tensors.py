"""The tensors that a module is given, checked: rows, locations, responses and minibatches."""

from functools import partial
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from ..geometry._checks import as_floating
from ..glm._family import Family, as_family
from ..glm._outcome import Outcome
from ..glm._scoring import anchored
from ..support._messages import warn
from ..support._modes import ordinary
from ..support._untraced import untraced

_FINITE_DIFFERENCE = 1e-5  # by so much a check of the derivatives may push a value out of its range


def outcome_of(
    family: str, x: Annotated[Tensor, "n p"], y: Annotated[Tensor, "n"], offset: Any = None, weights: Any = None
) -> Outcome:
    """Anchored. ``x`` and ``y`` are checked already, but for the family's range."""
    outcome = Outcome(y, as_family(family), _for_each_row(offset, "offset", y), _for_each_row(weights, "weights", y))
    if not outcome.is_gaussian or weights is not None:
        untraced(partial(_check_ranges, outcome.family), y, outcome.row_weights)
    return anchored(x, outcome)


def _for_each_row(values: Any, name: str, y: Annotated[Tensor, "n"]) -> Annotated[Tensor, "n"] | None:
    if values is None:
        return None
    values = (ordinary(values) if isinstance(values, Tensor) else as_floating(values)).to(y)
    if values.shape not in ((), y.shape, (*y.shape, 1)):
        raise ValueError(f"{name} needs a number for each of the {len(y)} rows, but has the shape {[*values.shape]}.")

    def check(values: Tensor) -> tuple[Tensor, ...]:
        if not values.isfinite().all():
            raise ValueError(f"{name} is not finite in row {int((~values.isfinite()).nonzero()[0])}. Drop or fill it.")
        return ()

    values = values.reshape(-1).expand(len(y))
    untraced(check, values)
    return values


def _check_ranges(family: Family, y: Annotated[Tensor, "n"], weights: Annotated[Tensor, "n"]) -> tuple[Tensor, ...]:
    outside = (y < family.lowest - _FINITE_DIFFERENCE) | (y > family.highest + _FINITE_DIFFERENCE)
    if outside.any():
        row = int(outside.nonzero()[0])
        raise ValueError(
            f"family={family.name!r} needs y from {family.lowest:g} to {family.highest:g}, but it is "
            f"{float(y[row]):g} in row {row}. Recode y, or choose another family."
        )
    if (weights < 0).any() or not weights.any():
        row = int(weights.argmin())
        raise ValueError(
            f"weights must be zero or positive, and not all zero, but that of row {row} is {float(weights[row]):g}."
        )
    return ()


def stabilised_in_words(count: int, total: int) -> str:
    return (
        f"{count} of {total} local fits have no stable maximum of the likelihood: their neighbours' responses are "
        "nearly all alike, or a predictor separates them. A weak penalty draws these fits toward the global one, so "
        "their coefficients are finite but say little."
    )


WIDEN = "Widen the neighbourhoods, or use the field estimator."


def warn_stabilised(stabilised: Annotated[Tensor, "m"]) -> tuple[Tensor, ...]:
    if stabilised.any():
        warn(f"{stabilised_in_words(int(stabilised.sum()), len(stabilised))} {WIDEN}")
    return ()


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
