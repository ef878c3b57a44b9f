"""Read the two sides of a formula as terms.

``*``, ``:``, ``/`` and ``^`` expand as in R. formulaic sees only a stand-in for each factor, never the user's text.
"""

import ast
import re
from dataclasses import dataclass
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from ._expansion import expand
from ._expressions import parse_expression
from ._factors import Factor
from ._tokens import BACKTICKS, END, Token, after_closing

STAND_IN = re.compile(r"factor_\d+")
_SIGNS = ("+", "-")
_PRODUCTS = ("*", ":", "/")
_POWERS = ("^", "**")


@dataclass(frozen=True)
class Terms:
    structure: Any  # formulaic's formula of the stand-ins
    factors: dict[str, Factor]  # by stand-in
    products: list[list[str]]  # the stand-ins of each term; none for the intercept


def read_response(tokens: list[Token]) -> Factor:
    """On the left, operators are arithmetic."""
    if len(tokens) == 1 and tokens[0].kind == "word":
        return Factor(ast.Name(tokens[0].text))
    tree = parse_expression(tokens)
    is_single = tokens[0].kind in ("word", "quoted") and _factor_end(tokens, 0) == len(tokens)
    return Factor(tree if is_single else ast.Call(ast.Name("I"), [tree], []))


def read_terms(tokens: list[Token], intercept: bool) -> Terms:
    """``intercept`` says whether there is one unless the formula says otherwise."""
    pieces, factors = _with_stand_ins(tokens)
    _check_order(pieces, factors)
    text = " ".join(pieces if intercept else ["0", "+", *pieces])
    try:
        expanded = expand(DefaultFormulaParser().get_ast(text))
        structure = formulaic.Formula([":".join(term) or "1" for term in expanded])
    except (FormulaicError, TypeError):
        raise ValueError("Its operators do not combine into terms. Put arithmetic in I(...).") from None
    products = [[factor.expr for factor in term.factors if factor.expr in factors] for term in structure]
    return Terms(structure, {name: factors[name] for product in products for name in product}, products)


def _with_stand_ins(tokens: list[Token]) -> tuple[list[str], dict[str, Factor]]:
    pieces = []
    stand_ins: dict[tuple[str, tuple], str] = {}
    factors = {}
    start = 0
    while start < len(tokens):
        token = tokens[start]
        stop = _factor_end(tokens, start)
        if token.kind == "text":
            raise ValueError(f"The text {token.text} is no term. Put a column's name in `backticks`, not in quotes.")
        if token == Token("word", "."):
            raise ValueError("The dot for all other columns would take in ids and locations. Name the columns.")
        is_number = token.kind == "number" and token.text.replace(".", "").isdigit()
        if is_number or token.sign not in ("", "{"):
            pieces.append(token.text)
        else:
            factor = Factor(_factor_tree(tokens[start:stop]))
            # The columns tell I(a + b) from I(`a + b`), which are spelt alike.
            stand_in = stand_ins.setdefault((factor.name, tuple(factor.uses)), f"factor_{len(stand_ins)}")
            factors[stand_in] = factor
            pieces.append(stand_in)
        start = stop
    return pieces, factors


def _factor_end(tokens: list[Token], start: int) -> int:
    following = tokens[start + 1] if start + 1 < len(tokens) else END
    if tokens[start].sign == "{":
        return after_closing(tokens, start)
    if tokens[start].kind == "word" and following.sign == "(":
        return after_closing(tokens, start + 1)
    return start + 1


def _factor_tree(tokens: list[Token]) -> ast.expr:
    if len(tokens) == 1:
        return ast.Name(tokens[0].text)
    return parse_expression(tokens[1:-1] if tokens[0].sign == "{" else tokens)


def _check_order(pieces: list[str], factors: dict[str, Factor]) -> None:
    """Refuse what formulaic would read otherwise than R, or otherwise than was surely meant."""
    depth = 0
    for before, piece, after in zip(["", *pieces[:-1]], pieces, [*pieces[1:], ""], strict=True):
        follows_term = before in factors or before == ")" or _is_number(before)
        if piece in factors or piece == "(" or _is_number(piece):
            if follows_term:
                shown = factors[piece].name if piece in factors else piece
                raise ValueError(f"An operator is missing before {shown!r}. {BACKTICKS}")
        elif piece not in (*_SIGNS, *_PRODUCTS, *_POWERS, ")"):
            raise ValueError(f"{piece!r} does not combine terms. Put arithmetic and comparisons in I(...). {BACKTICKS}")
        elif not follows_term and not (piece in _SIGNS and before in ("", "(", *_SIGNS)):
            raise ValueError(f"A term is missing before {piece!r}. Put arithmetic in I(...).")
        elif not after and piece != ")":
            raise ValueError(f"A term is missing after {piece!r}.")

        if piece in _POWERS and before != ")":
            raise ValueError("A power of one term would have no effect. Write it as I(x**2) or I(x^2).")
        if piece in _POWERS and not (after.isdecimal() and after.isascii() and after[0] != "0"):
            raise ValueError("A power of terms, as in (a + b)^2, must be a whole number. Put arithmetic in I(...).")
        if _is_number(piece) and before not in _POWERS:
            _check_intercept(before, piece, after, depth)
        if piece in ("(", ")"):
            depth += 1 if piece == "(" else -1


def _is_number(piece: str) -> bool:
    return piece.replace(".", "").isdigit()


def _check_intercept(before: str, number: str, after: str, depth: int) -> None:
    if number not in ("0", "1") or before in _PRODUCTS or after in _PRODUCTS:
        raise ValueError(
            f"The number {number} is no term. Put arithmetic in I(...), as in I(1 / x), and a column named by a "
            "number in `backticks`."
        )
    if depth and (number == "0" or before == "-"):
        raise ValueError("To drop the intercept, write - 1 outside all brackets. Put arithmetic in I(...).")
