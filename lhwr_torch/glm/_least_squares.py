"""Batched weighted least squares: ``beta = (X'WX + ridge)^-1 X'W y``."""

from functools import partial
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from ..support._modes import wide
from ..support._untraced import untraced


class LeastSquares(NamedTuple):
    """The map from responses to coefficients, as the product ``inverse @ weighted'``."""

    inverse: Annotated[Tensor, "m p P"]
    weighted: Annotated[Tensor, "m K P"]
    undetermined: Annotated[Tensor, "m P"]  # the columns involved in a singular design
    dtype: torch.dtype  # of the design and the results; the two factors are float64

    @property
    def singular(self) -> Annotated[Tensor, "m"]:
        return self.undetermined.any(-1)

    def solve(self, y: Annotated[Tensor, "m K"]) -> Annotated[Tensor, "m p"]:
        return (self.inverse * (wide(y)[:, None] @ self.weighted)).sum(-1).to(self.dtype)

    def operator(self) -> Annotated[Tensor, "m p K"]:
        """The paper's ``A``, over each target's neighbours."""
        return (self.inverse @ self.weighted.mT).to(self.dtype)


def singular_tolerance(dtype: torch.dtype) -> float:
    """The smallest Cholesky pivot, at a unit diagonal, of a design that counts as regular."""
    return torch.finfo(dtype).eps ** 0.7


def constant_column(x: Annotated[Tensor, "n p"]) -> Annotated[Tensor, "p"]:
    """Zeros, but for ``1 / value`` at the first column that is constant and not zero."""
    x = x.detach()
    constant = (x == x[0]).all(0) & (x[0] != 0)
    return torch.where(constant & (constant.cumsum(0) == 1), 1 / x[0], 0.0)


def least_squares(
    design: Annotated[Tensor, "m K P"],
    weights: Annotated[Tensor, "m K"],
    constant: Annotated[Tensor, "p"],
    ridge: float,
) -> LeastSquares:
    """Factor each local design, for its first ``p`` coefficients. A singular one gets the minimum norm."""
    p, size = len(constant), design.shape[-1]
    dtype = design.dtype
    design, weights = wide(design), wide(weights)
    constant = torch.nn.functional.pad(wide(constant), (0, size - p))
    free = (constant == 0).to(design.dtype)
    identity = torch.eye(size, dtype=design.dtype, device=design.device)

    # Centring on the nearest row is a constant change of basis. It is exact, so a column that does
    # not vary among the neighbours becomes exactly zero.
    basis = identity - constant[:, None] * (design.detach()[:, :1] * free)
    centered = design @ basis
    weighted = centered * weights[..., None]
    gram = weighted.mT @ centered
    if ridge:
        gram = gram + ridge * torch.diag(free)

    diagonal = gram.detach().diagonal(dim1=-2, dim2=-1)
    scale = torch.where(diagonal > 0, diagonal, 1.0).rsqrt()
    gram = gram * scale[:, None] * scale[..., None]
    back = basis * scale[:, None]
    null, projector, undetermined = untraced(partial(_null_space, singular_tolerance(dtype)), gram, back)
    if null.shape[-1]:
        gram, back = gram + null @ null.mT, back - projector @ back
    whiten = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, identity, upper=False)
    return LeastSquares(back[:, :p] @ whiten.mT @ whiten * scale[:, None], weighted, undetermined, dtype)


def global_least_squares(x: Annotated[Tensor, "n p"]) -> LeastSquares:
    """OLS, as a batch of one."""
    return least_squares(x[None], torch.ones_like(x[None, :, 0]), constant_column(x), 0.0)


def _null_space(
    tolerance: float, gram: Annotated[Tensor, "m P P"], back: Annotated[Tensor, "m P P"]
) -> tuple[Tensor, ...]:
    """Null vectors of ``gram``, and the projector on them in the user's units. Empty when there are none."""
    factor, failed = torch.linalg.cholesky_ex(gram)
    singular = (failed > 0) | (factor.diagonal(dim1=-2, dim2=-1).square() < tolerance).any(-1)
    singular &= gram.isfinite().flatten(1).all(1)
    undetermined = torch.zeros(gram.shape[:2], dtype=torch.bool, device=gram.device)
    if not singular.any():
        return gram.new_zeros(*gram.shape[:2], 0), gram.new_zeros(*gram.shape[:2], 0), undetermined
    values, vectors = torch.linalg.eigh(gram[singular])
    null, projector = torch.zeros_like(gram), torch.zeros_like(gram)
    # Rounding leaves traces of the regular columns, which their scales could magnify.
    involved = vectors.abs() > tolerance**0.5
    null[singular] = vectors * (values < 2 * tolerance)[:, None]
    directions = torch.nn.functional.normalize(back[singular] @ (null[singular] * involved), dim=1, eps=1e-30)
    projector[singular] = directions @ torch.linalg.pinv(directions)
    undetermined[singular] = ((null[singular] != 0) & involved).any(-1)
    return null, projector, undetermined
