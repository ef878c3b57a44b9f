"""Dates, decimals, pandas indexes and other labels, taken apart into simpler values and put together again.

The names of the kinds and the order of their parts belong to the saved format.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

Parts = tuple[str, list[Any]]
_Zone = tuple[str, str] | timedelta | None  # a library and its name for the zone, or an offset from UTC


def label_parts(value: Any) -> Parts | None:
    """The value's kind and parts, or None for a value of another type. Subclasses come before their bases."""
    if value is pd.NA:
        return "na", []
    if value is pd.NaT:
        return "nat", []
    match value:
        case pd.Index():
            return _index_parts(value)
        case pd.Timestamp() if value.tzinfo is None:
            return "timestamp", [value.isoformat()]
        case pd.Timestamp():
            return "zoned_timestamp", [value.tz_convert(None).to_datetime64(), _zone(value.tzinfo, value.utcoffset())]
        case datetime():
            return "datetime", [value.replace(tzinfo=None).isoformat(), *_clock_parts(value)]
        case time():
            return "time", [value.replace(tzinfo=None).isoformat(), *_clock_parts(value)]
        case date():
            return "date", [value.isoformat()]
        case pd.Timedelta():
            return "pandas_timedelta", [value.to_timedelta64()]
        case np.datetime64() | np.timedelta64():
            return "numpy_time", [int(value.astype(np.int64)), value.dtype.name]
        case timedelta():
            return "timedelta", [value.days, value.seconds, value.microseconds]
        case pd.Period():
            return "period", [value.ordinal, value.freqstr]
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case Decimal():
            return "decimal", [str(value)]
        case Fraction():
            return "fraction", [value.numerator, value.denominator]
        case complex():
            return "complex", [value.real, value.imag]
        case UUID():
            return "uuid", [str(value)]
        case bytes():
            return "bytes", [value.hex()]
        case range():
            return "range", [value.start, value.stop, value.step]
        case frozenset():
            return "frozenset", sorted(value, key=repr)  # so that the same content gives the same file
        case set():
            return "set", sorted(value, key=repr)
    return None


def _index_parts(index: pd.Index) -> Parts:
    match index:
        case pd.MultiIndex():
            return "multi_index", [[index.get_level_values(i) for i in range(index.nlevels)]]
        case pd.CategoricalIndex():
            return "categorical_index", [index.codes, index.categories, index.ordered, index.name]
        case pd.IntervalIndex():
            return "interval_index", [index.left, index.right, index.closed, index.name]
        case pd.DatetimeIndex() if index.tz is not None:
            zone = _zone(index.tz, index.tz.utcoffset(None) or timedelta())
            return "time_index", [index.tz_convert(None).to_numpy(), zone, index.freqstr, index.name]
        case pd.DatetimeIndex() | pd.TimedeltaIndex() if index.freq is not None:
            return "time_index", [index.to_numpy(), None, index.freqstr, index.name]
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind != "O"
    return "index", [index.to_numpy() if plain else index.tolist(), _dtype_name(index.dtype), index.name]


def _dtype_name(dtype: Any) -> str:
    """Labels whose dtype pandas cannot make from its name, such as Arrow's decimals, come back as objects."""
    try:
        pd.api.types.pandas_dtype(str(dtype))
    except (TypeError, NotImplementedError):
        return "object"
    return str(dtype)


def _clock_parts(value: datetime | time) -> list[Any]:
    """The zone, and which of the two is meant in the hour that repeats when summer time ends."""
    if value.tzinfo is None:
        return [None, value.fold]
    second = isinstance(value, datetime) and hasattr(value.tzinfo, "zone") and _is_second_in_pytz(value)
    return [_zone(value.tzinfo, value.utcoffset()), int(value.fold or second)]


def _is_second_in_pytz(value: datetime) -> bool:
    """pytz tells the two by their offsets, and leaves ``fold`` at zero."""
    return bool(value.astimezone(_tzinfo(_zone(value.tzinfo, value.utcoffset()))).fold)


def _zone(zone: tzinfo | None, offset: timedelta | None) -> _Zone:
    """Each library keeps a zone's name in its own way. A zone without one is saved as the ``offset``."""
    in_dateutil = re.fullmatch(r"tzfile\('.*zoneinfo/(.+)'\)", repr(zone))
    names = {
        "dateutil": in_dateutil[1] if in_dateutil else None,
        "zoneinfo": getattr(zone, "key", None),
        "pytz": getattr(zone, "zone", None),
    }
    return next(((library, name) for library, name in names.items() if name), offset)


def _tzinfo(zone: _Zone) -> tzinfo | None:
    if zone is None:
        return None
    return timezone(zone) if isinstance(zone, timedelta) else ZoneInfo(zone[1])


def _pandas_zone(zone: _Zone) -> tzinfo | str | None:
    """pandas tells apart the dtypes of one zone from two libraries. Before version 3, a bare name means pytz."""
    match zone:
        case "pytz", name:
            return name
        case "dateutil", name:
            return f"dateutil/{name}"
    return _tzinfo(zone)


def _time_index(values: np.ndarray, zone: _Zone, frequency: str | None, name: Any) -> pd.Index:
    index = pd.Index(values, name=name)
    if zone is not None:
        index = index.tz_localize(UTC).tz_convert(_pandas_zone(zone))
    with suppress(ValueError):  # a calendar with holidays has no name that says all; the labels stand without it
        index.freq = to_offset(frequency)
    return index


LABEL_BUILDERS: dict[str, Callable[..., Any]] = {
    "na": lambda: pd.NA,
    "nat": lambda: pd.NaT,
    "timestamp": pd.Timestamp,
    "zoned_timestamp": lambda instant, zone: pd.Timestamp(instant).tz_localize(UTC).tz_convert(_pandas_zone(zone)),
    "datetime": lambda text, zone, fold: datetime.fromisoformat(text).replace(tzinfo=_tzinfo(zone), fold=fold),
    "time": lambda text, zone, fold: time.fromisoformat(text).replace(tzinfo=_tzinfo(zone), fold=fold),
    "date": date.fromisoformat,
    "pandas_timedelta": pd.Timedelta,
    "numpy_time": lambda count, dtype: np.array(count, np.int64).astype(dtype)[()],
    "timedelta": timedelta,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "interval": pd.Interval,
    "decimal": Decimal,
    "fraction": Fraction,
    "complex": complex,
    "uuid": UUID,
    "bytes": bytes.fromhex,
    "range": range,
    "frozenset": lambda *items: frozenset(items),
    "set": lambda *items: set(items),
    "multi_index": pd.MultiIndex.from_arrays,
    "categorical_index": lambda codes, categories, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, categories, ordered), name=name
    ),
    "interval_index": pd.IntervalIndex.from_arrays,
    "time_index": _time_index,
    "index": lambda labels, dtype, name: pd.Index(labels, dtype=dtype, name=name, tupleize_cols=False),
}
