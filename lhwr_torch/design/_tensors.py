"""The layer's responses, offsets and weights, checked against its family."""

from functools import partial
from typing import Annotated, Any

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
