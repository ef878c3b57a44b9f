"""Numbers as a reader wants them."""

import math
from typing import Any


def interval_in_words(estimate: float, lower: float, upper: float) -> str:
    """With as many digits as show two of the interval's half-width."""
    if not (math.isfinite(upper - lower) and upper > lower):
        return f"{estimate:.4g} (no interval)"
    decimals = 1 - math.floor(math.log10((upper - lower) / 2))
    style = f"z.{max(decimals, 0)}f" if -6 <= decimals <= 8 else ".4g"
    return f"{estimate:{style}} ({lower:{style}} to {upper:{style}})"


def cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value)
