"""The paper's constants and expansions, for any dimension and negative curvature.

A *field* is a torch function from one Lorentz point, ``[d+1]``, to a tensor. Its derivatives come from autograd.
"""

from ._asymptotics import (
    adaptive_variance,
    amse,
    bias,
    curvature_correction,
    kernel_moments,
    neighbor_radius,
    optimal_radius,
    variance,
)
from ._exact import conditional_moments, joint_law
from ._space import ball_volume, differential, laplace_beltrami, tangent_distortion

__all__ = [
    "adaptive_variance",
    "amse",
    "ball_volume",
    "bias",
    "conditional_moments",
    "curvature_correction",
    "differential",
    "joint_law",
    "kernel_moments",
    "laplace_beltrami",
    "neighbor_radius",
    "optimal_radius",
    "tangent_distortion",
    "variance",
]
