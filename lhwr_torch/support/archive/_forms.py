"""Check what a file holds against the form that it should have, before anything is computed from it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor


class Numbers(NamedTuple):
    """A tensor, array, table or list of numbers. Axes with the same name have the same length throughout a file."""

    kind: type
    axes: str


class IfPresent(NamedTuple):
    form: Any


def check_form(value: Any, form: Any, name: str, lengths: dict[str, int]) -> None:
    """A form is a type, None, ``Numbers``, ``[the items' form]``, ``{key: form}``, or ``(one form, or another)``."""
    match form:
        case Numbers(kind, axes):
            check_form(value, kind, name, lengths)
            _check_numbers(value, axes.split(), name, lengths)
        case IfPresent(inner):
            check_form(value, inner, name, lengths)
        case tuple():
            fitting = [one for one in form if isinstance(value, _type(one))]
            check_form(value, (fitting or form)[0], name, lengths)
        case _ if not isinstance(value, _type(form)) or (isinstance(value, bool) and form in (int, float)):
            raise ValueError(f"{name} has the type {type(value).__name__}")
        case list([of_items]):
            for item in value:
                check_form(item, of_items, f"an item of {name}", lengths)
        case dict():
            for key, of_key in form.items():
                if key in value:
                    check_form(value[key], of_key, f"{key!r} of {name}", lengths)
                elif not isinstance(of_key, IfPresent):
                    raise ValueError(f"{name} lacks {key!r}")


def _type(form: Any) -> Any:
    if isinstance(form, Numbers):
        return form.kind
    return (int, float) if form is float else form if isinstance(form, type) else type(form)


def _check_numbers(value: Any, axes: list[str], name: str, lengths: dict[str, int]) -> None:
    array = np.asarray(value.numpy() if isinstance(value, Tensor) else value)
    if array.dtype.kind not in "iuf" or pd.isna(array).any():
        raise ValueError(f"{name} holds other things than numbers")
    if array.ndim != len(axes) or array.shape != tuple(map(lengths.setdefault, axes, array.shape)):
        raise ValueError(f"{name} has the shape {list(array.shape)}")
