"""A kernel's moments, and the leading terms of the local constant fit's bias and variance at an interior target."""

import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..geometry._checks import as_floating, inverse_length
from ..local._kernels import as_kernel
from ..support._messages import check_count
from ..support._modes import wide, without_autocast
from ._space import Field, differential, laplace_beltrami, unit_ball_volume, value_at

KernelLike = str | Callable[[Tensor], Tensor]


@without_autocast()
def bias(
    beta: Field,
    z: Annotated[Tensor, "d+1"],
    density: Field | None = None,
    design: Field | None = None,
    kernel: KernelLike = "bisquare",
    curvature: float = -1.0,
) -> Annotated[Tensor, "p"]:
    """``B = mu2 / (2 mu0) * (Laplacian(beta) + 2 Q^-1 sum_a dQ_a dbeta_a)``; the bias at radius ``h`` is ``h^2 B``.

    ``Q`` is the product of the locations' ``density`` and the ``design`` field ``E[x x' | z]``. Each is constant
    by default.
    """
    slopes = torch.atleast_2d(differential(beta, z, curvature))
    (p, dim), total = slopes.shape, torch.atleast_1d(laplace_beltrami(beta, z, curvature))
    if density is not None:
        total = total + 2 * slopes @ differential(density, z, curvature) / _positive(value_at(density, z, curvature))
    if design is not None:
        moment = _square(value_at(design, z, curvature), "design(z)", p)
        change = differential(design, z, curvature).reshape(p, p, dim)
        total = total + 2 * torch.linalg.solve(moment, (change * slopes).sum((1, 2)))
    moments = kernel_moments(kernel, dim)
    return moments.mu2 / (2 * moments.mu0) * total


def variance(
    density: float,
    design: Annotated[Tensor, "p p"],
    noise: float | Annotated[Tensor, "p p"],
    dim: int = 2,
    kernel: KernelLike = "bisquare",
) -> Annotated[Tensor, "p p"]:
    """``V = nu0 / (mu0^2 f) M^-1 Omega M^-1``; the variance at a fixed radius is ``V / (n h^d)``.

    ``design`` is ``M = E[x x']`` at the target. ``noise`` is ``Omega = E[e^2 x x']``, or the variance of ``e``.
    """
    m, omega, moments = _square(design, "design"), as_floating(noise), kernel_moments(kernel, dim)
    omega = omega * m if omega.ndim == 0 else _square(omega, "noise", len(m))
    half = torch.linalg.solve(wide(m), wide(omega.to(m)))
    sandwich = torch.linalg.solve(wide(m), half.mT).to(m)
    return moments.nu0 / (moments.mu0**2 * _positive(density)) * sandwich


def adaptive_variance(
    design: Annotated[Tensor, "p p"],
    noise: float | Annotated[Tensor, "p p"],
    dim: int = 2,
    kernel: KernelLike = "bisquare",
) -> Annotated[Tensor, "p p"]:
    """The constant whose ratio to ``k`` is the variance at the ``k``-th neighbour's radius. The density cancels."""
    return variance(1 / unit_ball_volume(dim), design, noise, dim, kernel)


def curvature_correction(
    radius: float, dim: int = 2, kernel: KernelLike = "bisquare", curvature: float = -1.0
) -> float:
    """The factor on the variance where all fields are constant: ``1 + Scal / 6 (2 mu2 / mu0 - nu2 / nu0) h^2``.

    >>> round(curvature_correction(3.0), 9)  # 1 - h^2 / 18
    0.5
    """
    m = kernel_moments(kernel, dim)
    return 1 + _scalar_curvature(dim, curvature) / 6 * (2 * m.mu2 / m.mu0 - m.nu2 / m.nu0) * radius**2


def amse(
    radius: float, n: int, bias: Annotated[Tensor, "p"], variance: Annotated[Tensor, "p p"], dim: int = 2
) -> float:
    """The asymptotic mean squared error, ``h^4 |B|^2 + tr V / (n h^d)``."""
    squared, trace = _sizes(bias, variance)
    return radius**4 * squared + trace / (check_count("n", n) * _positive(radius, "radius") ** check_count("dim", dim))


def optimal_radius(n: int, bias: Annotated[Tensor, "p"], variance: Annotated[Tensor, "p p"], dim: int = 2) -> float:
    """The radius that minimises ``amse``. It is infinite where there is no bias."""
    squared, trace = _sizes(bias, variance)
    n, dim = check_count("n", n), check_count("dim", dim)
    return (dim * trace / (4 * n * squared)) ** (1 / (dim + 4)) if squared else math.inf


def neighbor_radius(k: int, n: int, density: Field, z: Annotated[Tensor, "d+1"], curvature: float = -1.0) -> float:
    """The distance to the ``k``-th of ``n`` points, to second order in curvature and in the density's variation."""
    f, dim = _positive(value_at(density, z, curvature)), len(z) - 1
    flat = (check_count("k", k) / (check_count("n", n, k) * f * unit_ball_volume(dim))) ** (1 / dim)
    bend = _scalar_curvature(dim, curvature) / 6 - float(laplace_beltrami(density, z, curvature)) / (2 * f)
    return flat * (1 + bend / (dim * (dim + 2)) * flat**2)


def _scalar_curvature(dim: int, curvature: float) -> float:
    return -dim * (dim - 1) * float(inverse_length(curvature)) ** 2


def _sizes(bias: Tensor, variance: Tensor) -> tuple[float, float]:
    vector = torch.atleast_1d(as_floating(bias))
    return float(vector.square().sum()), float(_square(variance, "variance", len(vector)).trace())


def _positive(value: float | Tensor, name: str = "The density") -> float:
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, but it is {float(value):g}.")
    return float(value)


def _square(values: Tensor, name: str, size: int | None = None) -> Annotated[Tensor, "p p"]:
    matrix = torch.atleast_2d(as_floating(values))
    if matrix.shape != (size or len(matrix),) * 2:
        raise ValueError(f"{name} needs the shape [p, p], a row for each term, but it has {list(matrix.shape)}.")
    return matrix


class Moments(NamedTuple):
    mu0: float
    mu2: float
    nu0: float
    nu2: float


def kernel_moments(kernel: KernelLike = "bisquare", dim: int = 2) -> Moments:
    """``mu0, mu2`` integrate ``K`` and ``u1^2 K``; ``nu0, nu2`` do the same for ``K^2``.

    >>> [round(math.pi / moment, 6) for moment in kernel_moments("bisquare", dim=2)]
    [3.0, 24.0, 5.0, 60.0]
    """
    from scipy.integrate import quad

    shape, sphere = as_kernel(kernel), dim * unit_ball_volume(dim)

    def moment(power: int, order: int) -> float:
        def shell(r: float) -> float:
            weight = shape.of_power(torch.tensor([r**shape.power], dtype=torch.float64))
            return float(weight[0]) ** power * r ** (dim - 1 + order)

        parts = [quad(shell, *ends, epsabs=1e-13, epsrel=1e-11, full_output=True) for ends in ((0, 1), (1, math.inf))]
        value = sum(part[0] for part in parts)
        if not sum(part[1] for part in parts) < 1e-6 * value or any(part[0] < 0 for part in parts):
            raise ValueError(f"The kernel's moments are not finite in {dim} dimensions. Use one that decays faster.")
        return sphere * value / (dim if order else 1)

    return Moments(moment(1, 0), moment(1, 2), moment(2, 0), moment(2, 2))
