"""From the operators between factors to the terms, by the rules of R.

formulaic's own expansion takes a 1 in brackets for a factor, and goes through all n^k products of a power.
"""

from collections.abc import Iterable
from itertools import chain
from typing import Any

Term = tuple[str, ...]  # its factors; none for the intercept

# Each * doubles the terms, so a short formula can ask for billions.
MAX_TERMS = 2000
_MAX_PRODUCTS = 20 * MAX_TERMS  # of one operator, before the repeated ones are dropped
_TOO_MANY = f"It expands to more than {MAX_TERMS} terms, or its powers are too high. Use fewer interactions."


def expand(tree: Any) -> list[Term]:
    """The terms of formulaic's syntax tree. A long sum is a deep tree, so this does not recurse."""
    nodes = [tree]
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    terms: dict[int, list[Term]] = {}
    for node in reversed(nodes):
        if not hasattr(node, "args"):
            terms[id(node)] = [() if node.token == "1" else (node.token,)]
        elif node.operator.symbol in ("^", "**"):
            terms[id(node)] = _power(terms[id(node.args[0])], float(node.args[1].token))
        else:
            *left, right = (terms[id(part)] for part in node.args)
            terms[id(node)] = _combined(node.operator.symbol, left[0] if left else [], right)
    return terms[id(tree)]


def _combined(symbol: str, left: list[Term], right: list[Term]) -> list[Term]:
    match symbol:
        case "+":
            return _distinct(left + right)
        case "-":
            removed = set(map(frozenset, right))
            return [term for term in left if frozenset(term) not in removed]
        case "*":
            return _distinct(left + right + _interactions(left, right))
        case "/":
            return _distinct(left + _interactions([tuple(chain(*left))], right))
    return _interactions(left, right)


def _power(base: list[Term], degree: float) -> list[Term]:
    if degree > MAX_TERMS:
        raise ValueError(_TOO_MANY)
    terms = base
    for _ in range(int(degree) - 1):
        previous, terms = terms, _interactions(terms, base)
        if terms == previous:
            break
    return terms


def _interactions(left: list[Term], right: list[Term]) -> list[Term]:
    """A 1 on either side asks for the intercept, and interacts with nothing."""
    if len(left) * len(right) > _MAX_PRODUCTS:
        raise ValueError(_TOO_MANY)
    products = (tuple(dict.fromkeys(first + second)) for first in left for second in right if first and second)
    return _distinct(chain((term for term in left + right if not term), products))


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """``a:b`` and ``b:a`` are one term, which keeps its first spelling."""
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    if len(found) > MAX_TERMS:
        raise ValueError(_TOO_MANY)
    return list(found.values())
