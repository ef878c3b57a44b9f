"""Parse the arithmetic inside a term, with R's precedence.

Python's parser would read ``a > 0 & b > 0`` and ``a^2 + b`` otherwise. The tree is made of Python's ``ast`` nodes all
the same, because ``ast.unparse`` spells the names of terms. It is never compiled.
"""

import ast
from collections import deque

from ._functions import arguments, check_function
from ._tokens import BACKTICKS, END, MAX_NESTING, Token

# How tightly operators bind, from loosest to tightest.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _PERCENT, _SIGN, _POWER = range(9)
_BINARY: dict[str, tuple[int, ast.operator | ast.cmpop]] = {
    "|": (_OR, ast.BitOr()),
    "&": (_AND, ast.BitAnd()),
    "==": (_COMPARISON, ast.Eq()),
    "!=": (_COMPARISON, ast.NotEq()),
    "<": (_COMPARISON, ast.Lt()),
    "<=": (_COMPARISON, ast.LtE()),
    ">": (_COMPARISON, ast.Gt()),
    ">=": (_COMPARISON, ast.GtE()),
    "+": (_SUM, ast.Add()),
    "-": (_SUM, ast.Sub()),
    "*": (_PRODUCT, ast.Mult()),
    "/": (_PRODUCT, ast.Div()),
    "%": (_PRODUCT, ast.Mod()),  # Python's two spellings keep Python's precedence
    "//": (_PRODUCT, ast.FloorDiv()),
    "%%": (_PERCENT, ast.Mod()),
    "%/%": (_PERCENT, ast.FloorDiv()),
    "%in%": (_PERCENT, ast.In()),
    "^": (_POWER, ast.Pow()),
    "**": (_POWER, ast.Pow()),
}
_TRUTH = {"True": True, "TRUE": True, "False": False, "FALSE": False}
_INSTEAD = {"&&": "&", "and": "&", "||": "|", "or": "|", "=": "==", "in": "%in%"}
# A long sum is a deep tree without any bracket, and naming it is recursive.
_MAX_HEIGHT = 200


def parse_expression(tokens: list[Token]) -> ast.expr:
    parser = _Parser(tokens)
    tree = parser.expression(_OR, depth=0)
    parser.expect("")
    _check_height(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            arguments(node)
    return tree


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self._tokens = deque(tokens)

    def expression(self, loosest: int, depth: int) -> ast.expr:
        """Read on for as long as the operators bind at least as tightly as ``loosest``."""
        if depth > 2 * MAX_NESTING:
            raise ValueError(f"Its operations are nested more than {2 * MAX_NESTING} deep. Simplify it.")
        left = self._operand(depth + 1)
        compared = False
        while self._peek().sign in _BINARY and _BINARY[self._peek().sign][0] >= loosest:
            binding, operator = _BINARY[self._take().sign]
            if binding == _COMPARISON and compared:
                raise ValueError("Comparisons cannot be chained. Write a < x < b as (a < x) & (x < b).")
            compared = binding == _COMPARISON
            if isinstance(operator, ast.In):
                right = self._choices()
            else:
                # Powers alone group from the right.
                right = self.expression(binding if binding == _POWER else binding + 1, depth + 1)
            if isinstance(operator, ast.cmpop):
                left = ast.Compare(left, [operator], [right])
            else:
                left = ast.BinOp(left, operator, right)
        return left

    def expect(self, text: str) -> None:
        token = self._take()
        if token != (Token("sign", text) if text else END):
            raise _unexpected(token)

    def _peek(self, ahead: int = 0) -> Token:
        return self._tokens[ahead] if ahead < len(self._tokens) else END

    def _take(self) -> Token:
        return self._tokens.popleft() if self._tokens else END

    def _operand(self, depth: int) -> ast.expr:
        token = self._take()
        if token.sign in ("-", "+"):
            return ast.UnaryOp(ast.USub() if token.sign == "-" else ast.UAdd(), self.expression(_SIGN, depth))
        if token.sign == "!":
            # As a call it is spelt !(x) in the term's name.
            return ast.Call(ast.Name("!"), [self.expression(_NOT, depth)], [])
        if token.sign == "(":
            inner = self.expression(_OR, depth)
            self.expect(")")
            return inner
        if token.kind in ("number", "text"):
            return ast.Constant(token.literal())
        if token.kind == "word" and self._peek().sign == "(":
            return self._call(token.text.removeprefix("np."), depth)
        if token.kind == "word" and token.text in _TRUTH:
            return ast.Constant(_TRUTH[token.text])
        # A dot belongs to the name, as in R, unless it looks like one of Python's own attributes.
        if token.kind == "quoted" or (token.kind == "word" and "._" not in token.text):
            return ast.Name(token.text)
        raise _unexpected(token)

    def _call(self, function: str, depth: int) -> ast.Call:
        check_function(function)
        call = ast.Call(ast.Name(function), [], [])
        self.expect("(")
        while self._peek().sign != ")":
            if self._peek().kind == "word" and self._peek(1).sign == "=":
                name = self._take().text
                self.expect("=")
                call.keywords.append(ast.keyword(name, self.expression(_OR, depth)))
            else:
                call.args.append(self.expression(_OR, depth))
            if self._peek().sign != ")":
                self.expect(",")
        self.expect(")")
        return call

    def _choices(self) -> ast.expr:
        """The list that follows ``%in%``."""
        rule = "%in% needs a list of plain values after it, as in g %in% c('a', 'b')."
        if self._take() != Token("word", "c") or self._take().sign != "(":
            raise ValueError(rule)
        choices: list[ast.expr] = []
        separator = ","
        while separator == ",":
            token = self._take()
            if token.sign == "-" and self._peek().kind == "number":
                choices.append(ast.UnaryOp(ast.USub(), ast.Constant(self._take().literal())))
            elif token.kind in ("number", "text"):
                choices.append(ast.Constant(token.literal()))
            else:
                raise ValueError(rule)
            separator = self._take().sign
        if separator != ")":
            raise ValueError(rule)
        return ast.List(choices)


def _unexpected(token: Token) -> ValueError:
    if token == END or token.sign == ")":
        return ValueError("A column or a number is missing after an operator, or between brackets.")
    if token.kind in ("sign", "word") and token.text in _INSTEAD:
        return ValueError(f"Write {_INSTEAD[token.text]} in place of {token.text!r}.")
    return ValueError(
        f"{token.text!r} is out of place. A formula holds only columns, numbers, arithmetic and functions. {BACKTICKS}"
    )


def _check_height(tree: ast.expr) -> None:
    layer: list[ast.AST] = [tree]
    for _ in range(_MAX_HEIGHT):
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
        if not layer:
            return
    raise ValueError(f"One term chains more than {_MAX_HEIGHT} operations. Compute it as a column of the table.")
