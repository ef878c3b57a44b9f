"""What counts as a curvature and as a Lorentz point."""

import math
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from ..support._modes import HALF_DTYPES, at_least_float32
from ..support._untraced import untraced

Curvature = float | Tensor

# Relative, so that far points and points saved with a few digits pass.
_SHEET_TOLERANCE = 1e-3


def as_floating(values: Any) -> Tensor:
    """A floating tensor as it is, but in at least float32; anything else as float64."""
    if isinstance(values, Tensor):
        return at_least_float32(values) if values.is_floating_point() else values.double()
    if hasattr(values, "z") and hasattr(type(values), "covariance"):  # an Embedding, which lies in a higher layer
        raise TypeError("This takes a tensor of points, not an Embedding. Pass embedding.z, in the order of the rows.")
    return torch.from_numpy(np.array(values, dtype=np.float64, order="C"))


def inverse_length(curvature: Curvature) -> Curvature:
    """``sqrt(-curvature)``, the factor that takes lengths to unit curvature."""

    def check(value: Any) -> tuple[Tensor, ...]:
        if not -math.inf < float(value) < 0:
            raise ValueError(
                f"curvature is the sectional curvature and must be negative, but it is {float(value):g}. "
                "For geoopt's PoincareBall(c) pass -c, for its Lorentz(k) pass -1/k. "
                "Only lh.Embedding and LocationCovariance take 0, for flat points; a fit on those needs no curvature."
            )
        return ()

    if isinstance(curvature, Tensor):
        curvature = at_least_float32(curvature)
        untraced(check, curvature)
    else:
        check(curvature)
    return (-curvature) ** 0.5


def check_points(
    points: Any, curvature: Curvature, name: str = "z", training: bool = False
) -> Annotated[Tensor, "... d+1"]:
    """The points as a tensor, once they are known to lie on the upper sheet.

    An optimiser moves spatial coordinates or the curvature and leaves the time coordinate behind, so
    where either is being trained only the sign of the time coordinate is checked. Points in half
    precision come back in float32, with the time coordinate that their spatial ones imply.
    """
    z = as_floating(points)
    if z.ndim == 0 or z.shape[-1] < 2:
        raise ValueError(
            f"{name} has shape {tuple(z.shape)}, but Lorentz points need d + 1 >= 2 coordinates, time first. "
            "Build them with lh.geometry.lift, from_polar or from_poincare."
        )
    length = torch.as_tensor(1 / inverse_length(curvature), dtype=z.dtype, device=z.device)
    training = training or z.requires_grad or length.requires_grad
    halved = isinstance(points, Tensor) and points.dtype in HALF_DTYPES
    tolerance = 2 * torch.finfo(points.dtype).eps if halved else _SHEET_TOLERANCE

    def check(z: Tensor, length: Tensor) -> tuple[Tensor, ...]:
        rows = z.reshape(-1, z.shape[-1])
        expected = torch.sqrt(length**2 + rows[:, 1:].square().sum(-1))
        on_sheet = (rows[:, 0] - expected).abs() <= tolerance * expected
        valid = (rows[:, 0] > 0 if training else on_sheet) & (expected + rows[:, 0]).isfinite()
        if not valid.all():
            raise ValueError(_diagnosis(rows, expected, int((~valid).nonzero()[0]), float(length), name))
        return ()

    untraced(check, z, length)
    if halved:
        time = torch.sqrt(length**2 + z[..., 1:].square().sum(-1, keepdim=True))
        return torch.cat([time, z[..., 1:]], -1)
    return z


def _diagnosis(rows: Tensor, expected: Tensor, row: int, length: float, name: str) -> str:
    if not (rows[row].isfinite().all() and expected[row].isfinite()):
        return f"Row {row} of {name} is {rows[row].tolist()}: not finite, or too large. Drop or mend that row."
    if (rows.norm(dim=-1) < length).all():
        remedy = "These look like Poincaré points: convert them with lh.geometry.from_poincare(p)."
    elif torch.isclose(-rows[row, 0], expected[row], rtol=_SHEET_TOLERANCE):
        remedy = f"It lies on the lower sheet: negate it, or call lh.geometry.lift({name}[..., 1:])."
    else:
        remedy = (
            "Pass the curvature that the points were made for, convert Poincaré points with "
            "lh.geometry.from_poincare, or lift features or spatial coordinates with lh.geometry.lift."
        )
    return (
        f"Row {row} of {name} is not a Lorentz point at curvature {-1 / length**2:g}: its time coordinate "
        f"is {float(rows[row, 0]):g} where {float(expected[row]):g} is needed. {remedy}"
    )
