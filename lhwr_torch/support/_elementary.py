"""``exp`` and ``log1p`` for compiled loops. Unlike the C library's they are inlined, so the loops are vectorised.

Each splits off a power of two by its bits, and sums a series for the rest. The relative error is below 1e-13.
"""

import math

import numpy as np

from ._compiled import compiled

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_OF_EXP = tuple(1 / math.factorial(order) for order in range(12, -1, -1))
_OF_ATANH = tuple(1 / order for order in range(19, 0, -2))


@compiled(error_model="numpy", fastmath=True, forceinline=True)
def exp(x: float) -> float:
    """For ``|x| <= 700``, as ``2^k exp(x - k log 2)``."""
    k = np.rint(x * (1 / math.log(2)))
    rest, series = x - k * math.log(2), 0.0
    for coefficient in _OF_EXP:
        series = series * rest + coefficient
    return series * np.int64((np.int64(np.int32(k)) + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float64)


@compiled(error_model="numpy", fastmath=True, forceinline=True)
def log1p(x: float) -> float:
    """For finite ``x >= 0``. With ``1 + x = 2^k (1 + f)``, it is ``k log 2 + 2 atanh(f / (2 + f))``."""
    bits = np.float64(1 + x).view(np.int64)
    k = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    f = x if k == 0 else np.int64(bits - (k << _MANTISSA_BITS)).view(np.float64) - 1
    ratio, series = f / (2 + f), 0.0
    for coefficient in _OF_ATANH:
        series = series * (ratio * ratio) + coefficient
    return np.int32(k) * math.log(2) + 2 * ratio * series
