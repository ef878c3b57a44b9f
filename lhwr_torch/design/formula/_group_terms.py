"""Terms such as ``(1 | study)`` and ``(x | site)``, which give each group an effect of its own."""

from typing import NamedTuple

from .._groupings import INTERCEPT
from ._terms import read_terms
from ._tokens import END, Token, after_closing


class GroupTerm(NamedTuple):
    columns: tuple[str, ...]  # the rows of a group agree in all of them
    terms: list[str]

    @property
    def name(self) -> str:
        return ":".join(self.columns)


def split_group_terms(tokens: list[Token]) -> tuple[list[Token], list[GroupTerm]]:
    """The right-hand side without them, and they."""
    rest: list[Token] = []
    found, start = [], 0
    while start < len(tokens):
        stop = after_closing(tokens, start) if tokens[start].sign in ("(", "{") else start + 1
        before, after = rest[-1] if rest else END, tokens[stop] if stop < len(tokens) else END
        bar = _bar(tokens[start:stop]) if tokens[start].sign == "(" and before.kind != "word" else None
        if bar is None:
            rest += tokens[start:stop]
        elif (before != END and before.sign != "+") or (after != END and after.sign not in ("+", "-")):
            raise ValueError("A group effect such as (1 | g) can only be added to the other terms, with +.")
        else:
            found += _read(tokens[start + 1 : start + bar], tokens[start + bar + 1 : stop - 1])
            rest = rest[:-1]
        start = stop
    effects = [(frozenset(each.columns), term) for each in found for term in each.terms]
    if len(set(effects)) < len(effects):
        raise ValueError("It gives some groups the same effect twice. Beside (1 | g), write (0 + x | g) for a slope.")
    return rest or [Token("number", "1")], found


def _bar(tokens: list[Token]) -> int | None:
    """The position of a bar directly within the brackets."""
    position = 1
    while position < len(tokens):
        if tokens[position].sign in ("|", "||"):
            return position
        position = after_closing(tokens, position) if tokens[position].sign in ("(", "{") else position + 1
    return None


def _read(left: list[Token], right: list[Token]) -> list[GroupTerm]:
    if not left or not right:
        raise ValueError("A group effect needs both sides of its bar, as in (1 | g).")
    effects, groups = read_terms(left, intercept=True), read_terms(right, intercept=False)
    terms = [":".join(effects.factors[name].name for name in product) or INTERCEPT for product in effects.products]
    columns = [[groups.factors[name].column for name in product] for product in groups.products]
    if not terms or not columns or not all(product and all(product) for product in columns):
        raise ValueError("A group effect has terms before its bar and columns after it, as in (x | g) or (1 | a/b).")
    return [GroupTerm(tuple(map(str, product)), terms) for product in columns]
