"""R's binomial response ``cbind(successes, failures)``: the share of successes, with the trials as weights."""

import ast

import numpy as np
import pandas as pd

from ...support._messages import some
from ._evaluation import Evaluation
from ._expressions import parse_expression
from ._functions import columns_of
from ._row_errors import row_noun
from ._tokens import CLOSING, Token, after_closing

_ROUNDING = 1e-3  # how far from whole a count may be that was computed from a share


class Trials:
    """``weights`` is the number of trials as an expression, which is saved and reused as any weights are."""

    def __init__(self, tokens: list[Token]) -> None:
        parts = _arguments(tokens[2:-1])
        if len(parts) != 2 or not all(parts):
            raise ValueError("cbind takes the successes and the failures, as in cbind(s, n - s).")
        self._counts = successes, failures = [parse_expression(part) for part in parts]
        self.name = f"cbind({ast.unparse(successes)}, {ast.unparse(failures)})"
        self.uses = columns_of(successes) + columns_of(failures)
        if not self.uses:
            raise ValueError(f"{self.name} uses no column. Put a column's name in `backticks`, not in quotes.")
        self.weights = " + ".join(map(_spelt, parts))
        match failures:
            # New rows then need n alone.
            case ast.BinOp(left=ast.Name(), op=ast.Sub()) if parts[1][2:] == parts[0]:
                self.weights = _spelt(parts[1][:1])

    def shares(self, data: pd.DataFrame) -> pd.Series:
        rows = Evaluation(data, {}, fitting=True)
        successes, failures = (_checked_counts(node, rows) for node in self._counts)
        # A row without trials has the weight zero.
        return pd.Series(successes / np.maximum(successes + failures, 1), data.index, name=self.name)


def is_cbind(tokens: list[Token]) -> bool:
    return tokens[:2] == [Token("word", "cbind"), Token("sign", "(")] and after_closing(tokens, 1) == len(tokens)


def _arguments(tokens: list[Token]) -> list[list[Token]]:
    """Without their names, as in ``cbind(dead = s, alive = n - s)``."""
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += (token.sign in CLOSING) - (token.sign in CLOSING.values())
        if token.sign == "," and not depth:
            parts.append([])
        else:
            parts[-1].append(token)
    return [part[2:] if part[1:2] == [Token("sign", "=")] else part for part in parts]


def _spelt(tokens: list[Token]) -> str:
    text = " ".join(f"`{token.text}`" if token.kind == "quoted" else token.text for token in tokens)
    return text if len(tokens) == 1 else f"({text})"


def _checked_counts(node: ast.expr, rows: Evaluation) -> np.ndarray:
    index, counts = rows.data.index, rows.number(node)
    if counts.ndim > 1:
        raise ValueError(f"In cbind, {ast.unparse(node)} must be one column, not several.")
    counts = np.broadcast_to(counts, len(index))
    wrong = (counts < -_ROUNDING) | ~np.isfinite(counts) | ~np.isclose(counts, counts.round(), rtol=0, atol=_ROUNDING)
    if wrong.any():
        raise ValueError(
            f"cbind takes counts of successes and of failures, but {ast.unparse(node)} is {counts[wrong][0]:g} on "
            f"{row_noun(index)} {some(index[wrong][:1])}. Correct the {wrong.sum()} such value(s), or make a share "
            "the response and pass the trials as weights (--row-weights)."
        )
    return np.abs(counts.round())
