"""The ``LHWR`` module: it holds the settings and the learnable parameters, and checks its input."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Annotated, Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..design._settings import check_metric
from ..design._tensors import check_targets, checked_outcome, checked_tensors, row_numbers
from ..geometry._checks import check_points, inverse_length
from ..geometry._metrics import METRICS
from ..glm._family import as_family
from ..glm._least_squares import constant_column
from ..inference._estimates import warn_irregular, warn_stabilised
from ..support._messages import check_choice, check_count
from ..support._modes import HALF_DTYPES, without_autocast
from ..support._untraced import untraced
from ._kernels import as_kernel, tie_tolerance
from ._neighborhoods import Neighborhoods
from ._rounding import warn_of_rounding_at
from ._smoother import Smoother

# Beyond this many pairs of a target and a neighbour, blocks are computed again in the backward pass.
KEPT_PAIRS = 2_000_000


class LHWR(nn.Module):
    """Lorentz hyperbolic weighted regression: ``beta(z) = (X'WX)^-1 X'Wy`` with ``w_i = K(d(z, z_i) / h)``.

    The radius ``h`` is ``radius``, or the distance to the ``k``-th row at a strictly positive distance.
    Derivatives hold the set of neighbours, and the one that sets the radius, fixed. ``learn`` may name
    ``"radius"`` and ``"curvature"``; both are learned through their logarithms, so they keep their signs.
    With ``family="binomial"`` or ``"poisson"`` each fit maximises the weighted likelihood, on the logit or log scale.
    The result has the inputs' dtype, and at least float32, also under ``torch.autocast``.

    >>> import lhwr_torch as lh
    >>> z = lh.geometry.lift(torch.linspace(-1, 1, 9)[:, None])
    >>> x = torch.stack([torch.ones(9), torch.arange(9.0) % 2], 1)
    >>> LHWR(k=5)(x, x @ torch.tensor([1.0, 2.0]), z, at=z[:1]).round(decimals=3)
    tensor([[1., 2.]])
    """

    log_radius: Tensor | None
    log_curvature: Tensor
    reference: Tensor | None
    family = "gaussian"  # that of a layer which was pickled without one

    def __init__(
        self,
        k: int | None = None,
        radius: float | None = None,
        kernel: str | Callable[[Tensor], Tensor] = "bisquare",
        metric: str = "lorentz",
        curvature: float = -1.0,
        degree: int = 0,
        ridge: float = 0.0,
        reference: Annotated[Tensor, "d+1"] | None = None,
        learn: Iterable[str] = (),
        family: str = "gaussian",
    ) -> None:
        super().__init__()
        self.k = None if k is None else check_count("k", k)
        self.kernel, self.metric, self.degree, self.ridge = kernel, metric, degree, float(ridge)
        self.family = as_family(family).name
        learn = (learn,) if isinstance(learn, str) else tuple(learn)
        self._check_settings(radius, reference, learn)
        inverse_length(curvature)
        for name, size in (("radius", radius), ("curvature", -curvature)):
            value = None if size is None else torch.tensor(math.log(size), dtype=torch.float64)
            if value is not None and name in learn:
                self.register_parameter(f"log_{name}", nn.Parameter(value))
            else:
                self.register_buffer(f"log_{name}", value)
        if isinstance(reference, nn.Parameter):
            self.register_parameter("reference", reference)
        else:
            self.register_buffer(
                "reference", None if reference is None else check_points(reference, curvature, "reference")
            )

    def _check_settings(self, radius: float | None, reference: Tensor | None, learn: tuple[str, ...]) -> None:
        check_metric(self.metric, reference)
        check_weighting(self.kernel, self.degree, self.ridge, self.metric)
        for name in learn:
            check_choice("learn", name, ("radius", "curvature"))
        if (self.k is None) == (radius is None):
            raise ValueError("Pass either k, for an adaptive radius, or radius, for a fixed one.")
        if radius is not None and not radius > 0:
            raise ValueError(f"radius must be positive, but it is {radius}.")
        if "radius" in learn and (radius is None or math.isinf(radius)):
            raise ValueError("Only a finite fixed radius can be learned. Pass its first value as radius.")
        if "curvature" in learn and not METRICS[self.metric].hyperbolic:
            raise ValueError(f"metric={self.metric!r} has no curvature to learn. Use metric='lorentz'.")
        if learn and self.kernel == "boxcar":
            raise ValueError("The boxcar kernel has no gradient to learn from. Use kernel='bisquare'.")

    @property
    def radius(self) -> Tensor | None:
        """The fixed radius, or None where it is adaptive."""
        return None if self.log_radius is None else self.log_radius.exp()

    @property
    def curvature(self) -> Tensor:
        """The sectional curvature."""
        return -self.log_curvature.exp()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """``half()`` and ``bfloat16()`` stop at float32: rounded further, the settings would be another model's."""

        def convert(value: Tensor) -> Tensor:
            converted = fn(value)
            return value.to(converted.device, torch.float32) if converted.dtype in HALF_DTYPES else converted

        return super()._apply(convert, recurse)

    def extra_repr(self) -> str:
        size = f"k={self.k}" if self.radius is None else f"radius={self.radius.item():g}"
        family = "" if self.family == "gaussian" else f", family={self.family!r}"
        return f"{size}, kernel={self.kernel!r}, metric={self.metric!r}, degree={self.degree}{family}"

    def forward(
        self,
        x: Annotated[Tensor, "n p"],
        y: Annotated[Tensor, "n"],
        z: Annotated[Tensor, "n d+1"],
        at: Annotated[Tensor, "m d+1"] | None = None,
        leave_one_out: bool = False,
        *,
        rows: Annotated[Tensor, "m"] | None = None,
        offset: Annotated[Tensor, "n"] | None = None,
        weights: Annotated[Tensor, "n"] | None = None,
    ) -> Annotated[Tensor, "m p"]:
        """Coefficients at the targets ``at``, or at a minibatch of ``rows``; by default at all rows.

        ``rows`` holds row numbers, or is a mask of booleans. No intercept is added to ``x``. ``offset`` is added to
        each row's ``x' beta``, and ``weights`` multiply the kernel's.
        """
        check_targets(at, leave_one_out, rows)
        groups = torch.arange(len(x), device=getattr(x, "device", None)) if leave_one_out else None
        return local_coefficients(self, x, y, z, at, groups, rows, offset, weights)


def check_weighting(kernel: str | Callable[[Tensor], Tensor], degree: int, ridge: float, metric: str) -> None:
    as_kernel(kernel)
    check_choice("degree", degree, (0, 1))
    if not 0 <= ridge < math.inf:
        raise ValueError(f"ridge must be zero or positive, but it is {ridge}.")
    if degree and metric == "precomputed":
        raise ValueError("degree=1 needs coordinates, which precomputed distances lack. Pass degree=0.")


@without_autocast()
def local_coefficients(
    layer: LHWR,
    x: Any,
    y: Any,
    z: Any,
    at: Any,
    groups: Annotated[Tensor, "n"] | None,
    batch: Any = None,
    offset: Any = None,
    weights: Any = None,
) -> Annotated[Tensor, "m p"]:
    """The layer's output. With ``groups``, each fit of the ``batch`` leaves out the rows of its own group."""
    stored = _coarsest_dtype(z, at)
    smoother, x, y, z, at = bind(layer, x, y, z, at)
    own_groups = groups
    if batch is not None:
        batch = row_numbers(batch, len(z), z.device)
        at, own_groups = z[batch], None if groups is None else groups[batch]
    rows, targets, constant = smoother.metric.rows(z), smoother.metric.targets(at), constant_column(x)
    # The backward pass may read these again, after the caller has changed their own in place.
    x = x.clone()
    outcome = checked_outcome(layer.family, x, y, offset, weights).map(torch.clone)

    def solve(near: Neighborhoods, targets: Tensor, check: Callable[[Tensor], None] | None = None) -> _Block:
        gathered = near.gather(x), outcome.map(near.gather), near.gather(rows)
        fits = smoother.local_fits(near, *gathered, targets[near.targets], constant, steps=2)
        if check is not None:
            check(fits.weights)
        troubles = fits.system.undetermined, fits.empty, fits.stabilised
        return _Block(near.targets, fits.coefficients(), *troubles, fits.squared_radius.detach())

    # Checkpoints do not work under torch.func, which therefore keeps every block's intermediates.
    tracked = torch.is_grad_enabled() and not torch._C._are_functorch_transforms_active()  # noqa: SLF001
    inputs = x, y, outcome.offset, outcome.weights, rows, targets, smoother.radius
    tracked = tracked and any(t is not None and t.requires_grad for t in inputs)
    blocks, pairs = [], 0
    for near in smoother.neighborhoods(rows, targets):
        near = near if groups is None else near.without(groups, own_groups)
        pairs += near.index.numel()
        if tracked and pairs > KEPT_PAIRS:
            # Precomputed targets are the caller's own, and too large to copy. torch watches arguments for changes.
            block = checkpoint(solve, near, targets, _SameWeights(), use_reentrant=False, preserve_rng_state=False)
        else:
            block = solve(near, targets)
        blocks.append(block)
    if not blocks:
        return x.new_zeros(0, x.shape[1])

    whole = _Block(*map(torch.cat, zip(*blocks, strict=True)))
    order = whole.targets.argsort()
    untraced(partial(warn_irregular, range(x.shape[1])), whole.undetermined, whole.empty)
    untraced(warn_stabilised, whole.stabilised)
    training = z.requires_grad or layer.log_curvature.requires_grad
    radius = whole.squared_radius[order, 0].sqrt()
    untraced(partial(warn_of_rounding_at, layer.metric, stored, training), z, at, layer.curvature, radius)
    return whole.coefficients[order]


class _Block(NamedTuple):
    targets: Annotated[Tensor, "m"]
    coefficients: Annotated[Tensor, "m p"]
    undetermined: Annotated[Tensor, "m P"]
    empty: Annotated[Tensor, "m"]
    stabilised: Annotated[Tensor, "m"]
    squared_radius: Annotated[Tensor, "m 1"]


class _SameWeights:
    """Checks that a block which is computed again has its first weights: a callable kernel may have changed."""

    def __init__(self) -> None:
        self._first: Tensor | None = None

    def __call__(self, weights: Annotated[Tensor, "m K"]) -> None:
        totals = weights.detach().sum(1)
        if self._first is None:
            self._first = totals
        elif not torch.allclose(totals, self._first, rtol=tie_tolerance(totals.dtype), atol=0, equal_nan=True):
            raise RuntimeError(
                "The kernel gives other weights than in the forward pass, as if modified by an inplace operation. "
                "A large fit calls it again in backward(), so change it only after that."
            )


def _coarsest_dtype(*values: Any) -> torch.dtype:
    """That of the fewest digits among the floating tensors. Anything else counts as float64."""
    dtypes = [torch.float64]
    for value in values:
        if isinstance(value, Tensor) and value.is_floating_point():
            dtypes.append(value.dtype)
    return max(dtypes, key=lambda dtype: torch.finfo(dtype).eps)


def bind(layer: LHWR, x: Any, y: Any, z: Any, at: Any = None) -> tuple[Smoother, Tensor, Tensor, Tensor, Tensor]:
    """The layer's smoother on these rows, and ``x, y, z, at`` checked and in one dtype."""
    is_learned = layer.log_curvature.requires_grad  # the parameter says so even under no_grad
    metric, x, y, z, at = checked_tensors(x, y, z, at, layer.metric, layer.curvature, layer.reference, is_learned)
    radius = None if layer.radius is None else layer.radius.to(z)
    return Smoother(metric, as_kernel(layer.kernel), layer.k, radius, layer.degree, layer.ridge), x, y, z, at
