"""The covariance of the location errors, in frame coordinates."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from ..geometry._checks import as_floating, check_points, inverse_length
from ..support._messages import check_count
from ..support._modes import HALF_DTYPES, wide, without_autocast
from ..support._untraced import untraced
from ._isometries import aligned_errors

_GATHER_LIMIT = 1 << 22


@dataclass(frozen=True, eq=False, repr=False)
class LocationCovariance:
    """The joint covariance ``Sigma`` of all nodes' errors, each in ``frame(z)`` and in units of distance.

    Build one with ``from_blocks``, ``from_precision`` or ``from_draws``. It is held as ``F F'`` plus a block
    for each node, so that no ``[N d, N d]`` array is needed.
    """

    _factor: Annotated[Tensor, "N d B"] | None
    _blocks: Annotated[Tensor, "N d d"] | None = None
    _draws: int | None = None  # how many random draws the factor rests on; None when it is exact

    @classmethod
    def from_blocks(cls, blocks: Annotated[Tensor, "N d d"]) -> "LocationCovariance":
        """Errors that are independent from node to node."""
        blocks = as_floating(blocks)
        if blocks.ndim != 3 or blocks.shape[1] != blocks.shape[2]:
            raise ValueError(f"blocks needs the shape [N, d, d], but it has {list(blocks.shape)}.")
        check_covariances(blocks, "blocks")
        return cls(None, blocks)

    @classmethod
    def from_precision(cls, precision: Annotated[Tensor, "N*d N*d"], dim: int = 2) -> "LocationCovariance":
        """The pseudo-inverse of a precision, ordered node by node, such as the Hessian of a negative log-likelihood.

        It may be dense, sparse, or of shape ``[N, d, N, d]``. Up to ``d (d + 1) / 2`` directions may be null,
        and are taken for the isometries.
        """
        if isinstance(precision, Tensor) and precision.dtype in HALF_DTYPES:
            raise ValueError(
                f"precision is in {precision.dtype}, whose digits are too few to tell its null directions. "
                "Compute it in float64, outside torch.autocast."
            )
        precision = as_floating(precision.toarray() if hasattr(precision, "toarray") else precision).to_dense()
        if precision.ndim == 4:
            precision, dim = precision.flatten(0, 1).flatten(1), precision.shape[1]
        if precision.ndim != 2 or len(precision) != precision.shape[1] or len(precision) % check_count("dim", dim):
            raise ValueError(f"precision needs the shape [N * {dim}, N * {dim}], but it has {list(precision.shape)}.")
        return cls(_inverse_root(precision, dim * (dim + 1) // 2).unflatten(0, (-1, dim)))

    @classmethod
    def from_draws(
        cls, draws: Annotated[Tensor, "B N d"], z: Annotated[Tensor, "N d+1"] | None = None, curvature: float = -1.0
    ) -> "LocationCovariance":
        """The sample covariance of ``B`` draws, as from a bootstrap or an MCMC sampler.

        The draws are errors in frame coordinates. With the estimate ``z`` they may also be Lorentz points,
        ``[B, N, d+1]``, each in its own orientation; they are then aligned to ``z``.
        """
        with without_autocast():
            given = torch.stack(draws) if isinstance(draws, list) and torch.is_tensor(draws[0]) else draws
        draws = as_floating(given)
        if draws.ndim != 3 or len(draws) < 2 or not draws.isfinite().all():
            raise ValueError(f"draws must be finite, of shape [B, N, d] with B >= 2, but has {list(draws.shape)}.")
        c, errors = inverse_length(curvature), draws.permute(1, 2, 0)
        if z is not None and draws.shape[1:] == (z := check_points(z, curvature)).shape:
            spatial = c * check_points(given, curvature, "draws").double()[..., 1:]
            errors = (aligned_errors(c * z.double()[:, 1:], spatial) / c).to(draws)
        elif draws.shape[2] > 1 and _on_one_sheet(draws, getattr(given, "dtype", None)):
            raise ValueError("These draws are Lorentz points. Pass the estimate, [N, d+1], as z to align them to.")
        return cls((errors - errors.mean(2, keepdim=True)) / (len(draws) - 1) ** 0.5, None, len(draws))

    @staticmethod
    def _check(covariance: Any, nodes: int, dim: int) -> None:
        if not isinstance(covariance, LocationCovariance):
            raise TypeError(
                f"covariance must be a LocationCovariance, not {type(covariance).__name__}. "
                "Build one with lh.LocationCovariance.from_blocks, from_precision or from_draws."
            )
        if covariance._shape != (nodes, dim):
            raise ValueError(
                f"The covariance is for {covariance._shape[0]} nodes in {covariance._shape[1]} dimensions, but "
                f"there are {nodes} in {dim}. It must cover every node, in frame coordinates."
            )

    @property
    def _parts(self) -> list[Tensor]:
        return [part for part in (self._factor, self._blocks) if part is not None]

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self._parts[0]), self._parts[0].shape[1]

    def __repr__(self) -> str:
        return "LocationCovariance({} nodes, dim={})".format(*self._shape)

    def blocks(self) -> Annotated[Tensor, "N d d"]:
        """Each node's own covariance."""
        if self._factor is None:
            return self._parts[0]
        factor = wide(self._factor)
        own = 0 if self._blocks is None else self._blocks
        return (factor @ factor.mT).to(self._factor) + own

    def dense(self) -> Annotated[Tensor, "N*d N*d"]:
        """The whole matrix, node by node."""
        size = self._shape[0] * self._shape[1]
        widened = self._map(wide)
        identity = torch.eye(size).to(widened._parts[0]).unflatten(0, self._shape)
        return widened._times(identity).flatten(0, 1).to(self._parts[0])

    def _map(self, function: Any) -> "LocationCovariance":
        factor, blocks = (None if part is None else function(part) for part in (self._factor, self._blocks))
        return LocationCovariance(factor, blocks, self._draws)

    def _times(self, vectors: Annotated[Tensor, "N d c"]) -> Annotated[Tensor, "N d c"]:
        total = torch.zeros_like(vectors) if self._blocks is None else self._blocks @ vectors
        if self._factor is not None:
            total = total + self._factor @ (self._factor.flatten(0, 1).mT @ vectors.flatten(0, 1))
        return total

    def _sandwich(
        self, jacobian: Annotated[Tensor, "m p K d"], nodes: Annotated[Tensor, "m K"]
    ) -> Annotated[Tensor, "m p p"]:
        """``J Sigma J'`` where row ``i`` of ``J`` is zero but at ``nodes[i]``, which may repeat."""
        m, p, _, d = jacobian.shape
        total = jacobian.new_zeros(m, p, p)
        if self._factor is not None:
            pushed = push(jacobian, nodes, self._factor)
            total = total + pushed @ pushed.mT
        if self._blocks is not None:
            # Entries of one node move together, so they are summed before they are squared.
            ordered = nodes.sort(1).values
            first = torch.searchsorted(ordered, nodes.contiguous())
            merged = torch.zeros_like(jacobian).scatter_add(2, first[:, None, :, None].expand(-1, p, -1, d), jacobian)
            total = total + torch.einsum("mpka,mkab,mqkb->mpq", merged, self._blocks[ordered], merged)
        return total

    def _full_factor(self) -> Annotated[Tensor, "N d B"]:
        """One ``F`` with ``Sigma = F F'``: the blocks that are not zero become further columns."""
        (n, d), factors = self._shape, [] if self._factor is None else [self._factor]
        if self._blocks is not None:
            (nodes,) = self._blocks.flatten(1).any(1).nonzero(as_tuple=True)
            columns = self._blocks.new_zeros(n, len(nodes), d, d)
            columns[nodes, torch.arange(len(nodes))] = matrix_root(self._blocks[nodes])
            factors.append(columns.transpose(1, 2).flatten(2))
        return factors[0] if len(factors) == 1 else torch.cat(factors, 2)

    def _rescaled(self, length: float) -> "LocationCovariance":
        """The same errors with every distance multiplied by ``length``."""
        return self._map(lambda part: part * (length if part is self._factor else length**2))

    def _transformed(self, maps: Annotated[Tensor, "N d d"]) -> "LocationCovariance":
        """The covariance after each node's error has passed through its own linear map."""
        left = self._map(maps.matmul)
        return left if left._blocks is None else replace(left, _blocks=left._blocks @ maps.mT)

    def _sample(self, count: int, rng: np.random.Generator) -> Annotated[Tensor, "N d count"]:
        total = self._parts[0].new_zeros(*self._shape, count)
        if self._factor is not None:
            total += self._factor @ torch.from_numpy(rng.standard_normal((self._factor.shape[2], count)))
        if self._blocks is not None:
            total += matrix_root(self._blocks) @ torch.from_numpy(rng.standard_normal(total.shape))
        return total


def _on_one_sheet(draws: Annotated[Tensor, "B N d+1"], stored: Any) -> bool:
    tolerance = 4 * torch.finfo(stored).eps if stored in HALF_DTYPES else 1e-3
    length = (draws[..., 0].square() - draws[..., 1:].square().sum(-1)).flatten()[draws[..., 0].argmin()]
    expected = (length + draws[..., 1:].square().sum(-1)).sqrt()
    return bool(length > 0 and torch.allclose(draws[..., 0], expected, rtol=tolerance, atol=0))


def _inverse_root(precision: Annotated[Tensor, "M M"], most_null: int) -> Annotated[Tensor, "M rank"]:
    # At a unit diagonal, a node that is merely ill determined does not pass for a null direction.
    scale = wide(precision.diagonal().abs().clamp(min=torch.finfo(precision.dtype).tiny)).rsqrt()
    scaled = scale[:, None] * precision * scale
    tolerance = torch.finfo(precision.dtype).eps ** 0.65
    values, vectors = torch.linalg.eigh(scaled.nan_to_num(0, 0, 0))
    if not torch.allclose(scaled, scaled.mT, rtol=0, atol=1e-4) or values[0] < -tolerance * values[-1]:
        raise ValueError(
            "precision must be finite, symmetric and positive semidefinite. A Hessian is so only at an optimum: "
            "converge further, or use the Fisher information."
        )
    null = values <= tolerance * values[-1]
    if null.sum() > most_null:
        raise ValueError(
            f"precision has {int(null.sum())} null directions, but the isometries explain only {most_null}, so some "
            "locations are not determined. Add a prior's precision, or embed each component by itself."
        )
    root, blind = scale[:, None] * vectors[:, ~null] * values[~null].rsqrt(), scale[:, None] * vectors[:, null]
    basis = torch.linalg.qr(blind).Q
    return (root - basis @ (basis.mT @ root)).to(precision)


def push(
    jacobian: Annotated[Tensor, "m p K d"], nodes: Annotated[Tensor, "m K"], vectors: Annotated[Tensor, "N d B"]
) -> Annotated[Tensor, "m p B"]:
    """``J @ vectors`` for a Jacobian that is zero but at ``nodes``."""
    m, p, width, d = jacobian.shape
    # A block's targets share most of their neighbours, so one dense product over these serves them all.
    used, position = untraced(lambda nodes: nodes.unique(return_inverse=True), nodes)
    if len(used) <= 30 * width:
        index = position[:, None, :, None].expand(-1, p, -1, d)
        dense = jacobian.new_zeros(m, p, len(used), d).scatter_add(2, index, jacobian)
        return dense.flatten(2) @ vectors[used].flatten(0, 1)
    size = max(1, _GATHER_LIMIT // (width * d * vectors.shape[2]))
    parts = zip(jacobian.split(size), nodes.split(size), strict=True)
    return torch.cat([rows.flatten(2) @ vectors[at].flatten(1, 2) for rows, at in parts])


def matrix_root(blocks: Annotated[Tensor, "N d d"]) -> Annotated[Tensor, "N d d"]:
    """The symmetric square root, which unlike a Cholesky factor exists for singular blocks."""
    values, vectors = torch.linalg.eigh(blocks)
    return vectors * values.clamp(min=0).sqrt()[:, None] @ vectors.mT


def check_covariances(blocks: Annotated[Tensor, "N d d"], name: str) -> None:
    def check(blocks: Tensor) -> tuple[Tensor, ...]:
        slack = torch.finfo(torch.float32).eps ** 0.75 * blocks.abs().amax((1, 2))
        valid = slack.isfinite() & ((blocks - blocks.mT).abs().amax((1, 2)) <= slack)
        valid &= torch.linalg.eigvalsh(blocks.nan_to_num(0, 0, 0))[:, 0] >= -slack
        if not valid.all():
            raise ValueError(
                f"{name}[{int((~valid).nonzero()[0])}] is no covariance: it must be finite, symmetric and "
                "positive semidefinite. Check that it holds variances, in frame coordinates."
            )
        return ()

    untraced(check, blocks)
