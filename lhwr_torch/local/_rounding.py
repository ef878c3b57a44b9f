"""The warning that the digits of the coordinates are too few for the radius of the fits."""

from typing import Annotated

import torch
from torch import Tensor

from ..geometry import _ball
from ..geometry._coordinates import lift
from ..geometry._metrics import METRICS
from ..geometry._neighbors import COINCIDENT_ROUNDINGS, NeighborSearch
from ..support._messages import warn
from ..support._notes import Caveat, Risk

_FLOAT64_ROUNDING = 2e-16
_HARMLESS_SHARE = 0.1  # of the radius
_ROWS_READ_FOR_DECIMALS = 1000


def warn_of_rounding(z: Annotated[Tensor, "n d+1"], curvature: float, radius: Annotated[Tensor, "n"]) -> None:
    """For the fits at float64 Lorentz points, whose earlier rounding shows in their digits."""
    _warn_if_blurred(_hyperbolic_shift(z, z, curvature, _FLOAT64_ROUNDING, on_sheet=True), radius)


def warn_of_rounding_at(
    metric_name: str,
    stored: torch.dtype,
    training: bool,
    z: Annotated[Tensor, "n D"],
    at: Annotated[Tensor, "m D"],
    curvature: Annotated[Tensor, ""],
    radius: Annotated[Tensor, "m"],
) -> tuple[Tensor, ...]:
    """For the layer's fits at ``at``. The locations came in the dtype ``stored``, and distances are computed in theirs.

    ``training`` moves points off the sheet, which then says nothing about their digits.
    """
    if metric_name in ("lorentz", "tangent"):
        rounding = _FLOAT64_ROUNDING if stored == torch.float64 else torch.finfo(stored).eps
        if z.dtype != torch.float64:
            rounding = max(rounding, COINCIDENT_ROUNDINGS * torch.finfo(z.dtype).eps)
        z, at = z.cpu().double(), at.cpu().double()
        _warn_if_blurred(_hyperbolic_shift(z, at, float(curvature), rounding, on_sheet=not training), radius.cpu())
    elif z.dtype != torch.float64:
        metric = METRICS[metric_name](curvature)
        resolution = NeighborSearch(metric, metric.rows(z)).resolution(metric.targets(at))
        _warn_if_blurred(metric.from_separation(resolution[:, 0]).sqrt(), radius)
    return ()


def _hyperbolic_shift(
    z: Annotated[Tensor, "n d+1"], at: Annotated[Tensor, "m d+1"], curvature: float, rounding: float, on_sheet: bool
) -> Annotated[Tensor, "m"]:
    """How far rounding moves a point near ``at``: the relative ``rounding``, or what ``z`` shows, times ``sinh(r)``."""
    if torch.equal(z, z.float().double()):  # the points have passed through float32
        rounding = max(rounding, torch.finfo(torch.float32).eps)
    if on_sheet:
        exact = lift(z[:, 1:], curvature)
        rounding = max(rounding, float((z[:, 0] / exact[:, 0] - 1).square().mean().sqrt()))
    shift = rounding * at[:, 1:].norm(dim=1)
    c = (-curvature) ** 0.5
    ball = _ball.chart(c * z[:_ROWS_READ_FOR_DECIMALS, 1:])[:, :-1] / c
    # Rounded Poincaré coordinates land exactly on the sheet, but their decimals still show.
    digits = next((k for k in range(10) if (ball - ball.round(decimals=k)).abs().max() < 1e-14), 0)
    if digits > 3:
        shift = shift + 10.0**-digits / 2 * (1 + at[:, 0] * c)
    return shift


def _warn_if_blurred(shift: Annotated[Tensor, "m"], radius: Annotated[Tensor, "m"]) -> None:
    blurred = shift > _HARMLESS_SHARE * radius
    if blurred.any():
        problem = (
            f"Rounding of the coordinates moves {int(blurred.sum())} location(s) by up to {float(shift.max()):.2g}, "
            "more than a tenth of their radius."
        )
        warn(Caveat(Risk.INPUT, problem, "Keep all 17 digits of float64 for points this far out."))
