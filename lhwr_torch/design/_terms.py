"""Find terms by the names that a user gives them. A category, or an interaction of one, may be named as a whole."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from ..support._messages import suggestion

_LEVEL = re.compile(r"\[.*?\](?=:|$)", re.DOTALL)
_CATEGORY = re.compile(r"(?:C|factor|as\.factor|relevel)\(([^,()]*)(?:,.*)?\)")


def listed(names: Any) -> list[Any]:
    """One name, or several."""
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def stem(term: Any) -> str:
    """Its name without the levels.

    >>> stem("x:C(g)[T.b]")
    'x:C(g)'
    """
    return _LEVEL.sub("", str(term))


def is_contrast(term: Any) -> bool:
    """Whether it is the difference between a level of a category and its baseline.

    >>> is_contrast("g[T.b]"), is_contrast("x:g[T.b]")
    (True, False)
    """
    return "[T." in str(term) and ":" not in stem(term)


def named_terms(names: Sequence[Any], terms: Sequence[Any], option: str) -> list[int]:
    """The positions among the ``terms``, in their order.

    >>> named_terms(["g:x", "Intercept"], ["Intercept", "x", "x:C(g)[T.b]", "x:C(g)[T.c]"], "vary")
    [0, 2, 3]
    """
    found: set[int] = set()
    for name in names:
        exact = [j for j, term in enumerate(terms) if str(term) == str(name)]
        whole = exact or [j for j, term in enumerate(terms) if _factors(stem(term)) == _factors(str(name))]
        if not whole:
            known = list(dict.fromkeys(map(stem, terms)))
            raise ValueError(f"{option} names {name!r}, which is none of the terms. {suggestion(name, known)}")
        found.update(whole)
    return sorted(found)


def _factors(term: str) -> set[str]:
    parts = ("".join(part.split()) for part in term.split(":"))
    return {match[1] if (match := _CATEGORY.fullmatch(part)) else part for part in parts}
