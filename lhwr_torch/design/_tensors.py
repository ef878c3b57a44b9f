"""The tensors that a module is given, checked: rows, locations, responses and minibatches."""

from functools import partial
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from ..geometry._checks import as_floating
from ..geometry._metrics import METRICS, Metric
from ..glm._family import Family, as_family
from ..glm._outcome import Outcome
from ..glm._scoring import anchored
from ..support._modes import ordinary
from ..support._untraced import untraced

_FINITE_DIFFERENCE = 1e-5  # by so much a check of the derivatives may push a value out of its range


def checked_tensors(
    x: Any,
    y: Any,
    z: Any,
    at: Any,
    metric_name: str,
    curvature: Annotated[Tensor, ""],
    reference: Tensor | None = None,
    is_learned: bool = False,
) -> tuple[Metric, Tensor, Tensor, Tensor, Tensor]:
    """The metric on these rows, and ``x, y, z, at`` in one dtype. The targets ``at`` default to the rows."""
    x, y, z = map(as_tensor, (x, y, z))
    y = y[:, 0] if y.ndim == 2 and y.shape[1] == 1 else y
    if x.ndim != 2 or y.ndim != 1 or z.ndim != 2 or not len(x) == len(y) == len(z) > 0:
        raise ValueError(
            "x, y and z need the shapes [n, p], [n] and [n, d+1] with n > 0, but they have "
            f"{tuple(x.shape)}, {tuple(y.shape)} and {tuple(z.shape)}."
        )
    dtype = torch.promote_types(torch.promote_types(x.dtype, y.dtype), as_floating(z).dtype)
    x, y = x.to(dtype), y.to(dtype)
    untraced(_check_finite, x, y)
    metric = METRICS[metric_name](curvature.to(z.device, dtype), reference)
    # A learned curvature has left the sheet that z was made for.
    z = metric.check(z, "z", is_learned).to(dtype)
    at = z if at is None else as_tensor(at).to(z.device)
    for name, points, rank in (("at", at, 2), ("reference", reference, 1)):
        if points is not None and (points.ndim != rank or points.shape[-1] != z.shape[1]):
            raise ValueError(
                f"{name} needs {rank} dimension(s) and {z.shape[1]} coordinates like z, "
                f"but it has shape {tuple(points.shape)}."
            )
    if at is not z:
        at = metric.check(at, "at", is_learned).to(dtype)
    return metric.centered_on(z), x, y, z, at


def checked_outcome(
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
    values = as_tensor(values).to(y)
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


def check_targets(at: Any, leave_one_out: bool, rows: Any) -> None:
    if at is not None and (leave_one_out or rows is not None):
        raise ValueError(
            "leave_one_out=True and rows= fit at the rows themselves. Leave out the argument at, "
            "and for a minibatch pass its row numbers as rows."
        )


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


def as_tensor(values: Any) -> Tensor:
    """A tensor keeps its dtype, by which its points are checked. Anything else becomes float64."""
    return ordinary(values) if isinstance(values, Tensor) else as_floating(values)


def _check_finite(x: Tensor, y: Tensor) -> tuple[Tensor, ...]:
    for name, values in (("x", x), ("y", y[:, None])):
        if not values.isfinite().all():
            row, column = (~values.isfinite()).nonzero()[0].tolist()
            raise ValueError(f"{name} is not finite in column {column}, row {row}. Drop or fill that row.")
    return ()
