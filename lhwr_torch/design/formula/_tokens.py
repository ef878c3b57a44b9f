"""Cut a formula into tokens. Quoted text becomes one token here, so no later step can alter it."""

import ast
import math
import re
from dataclasses import dataclass

BACKTICKS = "Put a name with spaces or signs in `backticks`."
CLOSING = {"(": ")", "{": "}"}
# Room for several hundred terms, and little enough to read at once.
_MAX_CHARACTERS = 20_000
# Parsing is recursive, and must stay well within Python's stack.
MAX_NESTING = 50

_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"""
      `(?P<quoted>[^`]+)`
    | Q\(\s*(?:'(?P<quoted_single>[^']+)'|"(?P<quoted_double>[^"]+)")\s*\)
    | (?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")
    | (?P<number>(?:{_DIGITS}(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)(?!{_LETTER})
    | (?P<word>{_LETTER}+)
    | (?P<sign>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||\S)
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class Token:
    kind: str  # "quoted" for a name in backticks, "word", "text", "number", "sign" or "end"
    text: str

    @property
    def sign(self) -> str:
        """The operator or bracket, and empty for any other token."""
        return self.text if self.kind == "sign" else ""

    def literal(self) -> str | int | float:
        """The value of a text or a number."""
        if self.kind == "text":
            try:
                return ast.literal_eval(self.text)
            except (SyntaxError, ValueError):
                raise ValueError(f"The text {self.text} has a line break or a stray backslash.") from None
        if not math.isfinite(float(self.text)):
            raise ValueError("It holds a number beyond 1e308. Use a smaller one.")
        return int(self.text) if self.text.replace("_", "").isdigit() else float(self.text)


END = Token("end", "")


def tokenize(text: str) -> list[Token]:
    if len(text) > _MAX_CHARACTERS:
        raise ValueError(f"It has {len(text)} characters, and the limit is {_MAX_CHARACTERS}. Use fewer terms.")
    tokens = []
    for match in _TOKEN.finditer(text):
        group = str(match.lastgroup)
        tokens.append(Token("quoted" if group.startswith("quoted") else group, match[group]))
    _check_pairs(tokens)
    return tokens


def after_closing(tokens: list[Token], opening: int) -> int:
    """The position that follows the partner of the bracket at ``opening``."""
    depth = 1
    position = opening + 1
    while depth:
        if tokens[position].sign in CLOSING:
            depth += 1
        elif tokens[position].sign in CLOSING.values():
            depth -= 1
        position += 1
    return position


def _check_pairs(tokens: list[Token]) -> None:
    awaited: list[str] = []
    for token in tokens:
        if token.sign in ("'", '"', "`"):
            raise ValueError(f"A quotation mark {token.sign} is never closed. {BACKTICKS}")
        if token.sign in CLOSING:
            awaited.append(CLOSING[token.sign])
        elif token.sign in CLOSING.values():
            if awaited[-1:] != [token.sign]:
                raise ValueError(f"A {token.sign!r} closes no bracket. {BACKTICKS}")
            awaited.pop()
        elif token.sign == "~" and awaited:
            raise ValueError("A ~ stands within brackets. It parts the response from the terms; for 'not', write !.")
        if len(awaited) > MAX_NESTING:
            raise ValueError(f"Its brackets are nested more than {MAX_NESTING} deep. Simplify it.")
    if awaited:
        raise ValueError(f"A {awaited[-1]!r} is missing. {BACKTICKS}")
