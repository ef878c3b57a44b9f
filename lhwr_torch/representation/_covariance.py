"""The covariance of the location errors, in frame coordinates."""

from collections.abc import Callable, Iterable
from typing import Annotated, Any

import torch
from torch import Tensor

from ..geometry._checks import as_floating, check_points, inverse_length
from ..support._messages import check_count
from ..support._modes import HALF_DTYPES, wide, without_autocast
from ..support._untraced import untraced
from ._factored import FactoredCovariance
from ._flat import checked_points, procrustes_errors
from ._isometries import aligned_errors
from ._weight_space import laplace_factor


class LocationCovariance:
    """The joint covariance ``Sigma`` of all nodes' errors, each in ``frame(z)`` and in units of distance.

    Build one with ``from_blocks``, ``from_factor``, ``from_precision``, ``from_draws`` or ``from_model``. It is held as
    ``F F'`` plus a block for each node, so that no ``[N d, N d]`` array is needed.
    """

    def __init__(
        self,
        factor: Annotated[Tensor, "N d B"] | None,
        blocks: Annotated[Tensor, "N d d"] | None = None,
        draws: int | None = None,
    ) -> None:
        self.internal = FactoredCovariance(factor, blocks, draws)

    @classmethod
    def from_blocks(cls, blocks: Annotated[Tensor, "N d d"]) -> "LocationCovariance":
        """Errors that are independent from node to node."""
        blocks = as_floating(blocks)
        if blocks.ndim != 3 or blocks.shape[1] != blocks.shape[2]:
            raise ValueError(f"blocks needs the shape [N, d, d], but it has {list(blocks.shape)}.")
        check_covariances(blocks, "blocks")
        return cls(None, blocks)

    @classmethod
    def from_factor(cls, factor: Annotated[Tensor, "N d B"]) -> "LocationCovariance":
        """``Sigma = F F'``: each of the ``B`` columns is an independent error of all nodes."""
        factor = as_floating(factor)
        if factor.ndim != 3 or not factor.numel():
            raise ValueError(
                f"factor needs the shape [N, d, B], but it has {list(factor.shape)}. "
                "For a matrix [N * d, B] that is ordered node by node, pass factor.reshape(N, d, -1)."
            )
        if not factor.isfinite().all():
            raise ValueError(
                f"factor is not finite at node {int((~factor.isfinite()).nonzero()[0, 0])}. Mend that node."
            )
        return cls(factor)

    @classmethod
    def from_model(
        cls,
        points: Annotated[Tensor, "N d+1"] | Callable[[], Tensor],
        loss: Annotated[Tensor, ""] | Callable[[], Tensor],
        parameters: Tensor | Iterable[Tensor],
        *,
        prior_precision: float = 0.0,
        curvature: float = -1.0,
    ) -> "LocationCovariance":
        """Laplace's approximation in a trained model's ``parameters``, carried to its Lorentz ``points`` by autograd.

        ``points`` and ``loss`` are tensors that depend on the parameters, or functions that give them. The loss is the
        negative log posterior, summed and not averaged over the data. ``prior_precision`` adds a normal prior to each
        parameter. At most 8,000 parameters are taken, so of a large network pass the last layer's. What the model
        cannot express is not counted: see ``LinkModel.shortfall``.

        Call ``model.eval()`` first, as dropout distorts the covariance. Functions are called twice to check that.
        With ``curvature=0`` the points are flat, ``[N, d]``.
        """
        return cls(laplace_factor(points, loss, parameters, prior_precision, curvature))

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
            raise ValueError(
                f"precision needs the shape [N * {dim}, N * {dim}], but it has {list(precision.shape)}. "
                "For a precision in a model's weights, use LocationCovariance.from_model."
            )
        return cls(_inverse_root(precision, dim * (dim + 1) // 2).unflatten(0, (-1, dim)))

    @classmethod
    def from_draws(
        cls, draws: Annotated[Tensor, "B N d"], z: Annotated[Tensor, "N d+1"] | None = None, curvature: float = -1.0
    ) -> "LocationCovariance":
        """The sample covariance of ``B`` draws, as from a bootstrap or an MCMC sampler.

        The draws are errors in frame coordinates. With the estimate ``z`` they may also be Lorentz points,
        ``[B, N, d+1]``, each in its own orientation; they are then aligned to ``z``. With ``z`` and
        ``curvature=0`` they are flat points, and are aligned likewise.
        """
        with without_autocast():
            given = torch.stack(draws) if isinstance(draws, list) and torch.is_tensor(draws[0]) else draws
        draws = as_floating(given)
        if draws.ndim != 3 or len(draws) < 2 or not draws.isfinite().all():
            raise ValueError(f"draws must be finite, of shape [B, N, d] with B >= 2, but has {list(draws.shape)}.")
        errors = draws.permute(1, 2, 0)
        if not curvature:
            if z is not None and (z := checked_points(z, curvature)).shape != draws.shape[1:]:
                raise ValueError(f"Each draw needs the shape of z, {list(z.shape)}, but has {list(draws.shape[1:])}.")
            errors = errors if z is None else procrustes_errors(z.double(), draws.double()).to(draws)
        elif z is not None and draws.shape[1:] == (z := check_points(z, curvature)).shape:
            c = inverse_length(curvature)
            spatial = c * check_points(given, curvature, "draws").double()[..., 1:]
            errors = (aligned_errors(c * z.double()[:, 1:], spatial) / c).to(draws)
        elif draws.shape[2] > 1 and _on_one_sheet(draws, getattr(given, "dtype", None)):
            raise ValueError("These draws are Lorentz points. Pass the estimate, [N, d+1], as z to align them to.")
        return cls((errors - errors.mean(2, keepdim=True)) / (len(draws) - 1) ** 0.5, None, len(draws))

    def __repr__(self) -> str:
        return "LocationCovariance({} nodes, dim={})".format(*self.internal.shape)

    def blocks(self) -> Annotated[Tensor, "N d d"]:
        """Each node's own covariance."""
        held = self.internal
        if held.factor is None:
            return held.parts[0]
        factor = wide(held.factor)
        own = 0 if held.blocks is None else held.blocks
        return (factor @ factor.mT).to(held.factor) + own

    def dense(self) -> Annotated[Tensor, "N*d N*d"]:
        """The whole matrix, node by node."""
        widened = self.internal.map(wide)
        nodes, dim = widened.shape
        identity = torch.eye(nodes * dim).to(widened.parts[0]).unflatten(0, (nodes, dim))
        return widened.times(identity).flatten(0, 1).to(self.internal.parts[0])


def location_covariance(held: FactoredCovariance) -> LocationCovariance:
    """The form that ``Embedding`` takes."""
    return LocationCovariance(held.factor, held.blocks, held.draws)


def factored(covariance: Any, nodes: int, dim: int) -> FactoredCovariance:
    """What a user's covariance holds, once it is known to cover these nodes."""
    if not isinstance(covariance, LocationCovariance):
        raise TypeError(
            f"covariance must be a LocationCovariance, not {type(covariance).__name__}. "
            "Build one with lh.LocationCovariance.from_blocks, from_factor, from_precision, from_draws or from_model."
        )
    shape = covariance.internal.shape
    if shape != (nodes, dim):
        raise ValueError(
            f"The covariance is for {shape[0]} nodes in {shape[1]} dimensions, but "
            f"there are {nodes} in {dim}. It must cover every node, in frame coordinates."
        )
    return covariance.internal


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
