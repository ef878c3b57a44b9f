"""The functions that a formula may call: their arguments, and the constants that some take from training."""

import ast
from typing import Annotated, Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from ...support._messages import suggestion

ELEMENTWISE = {name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "arcsinh")}
CATEGORIES = ("C", "factor", "as.factor", "relevel")
# What each function takes after its first argument, in order. What follows "*" must be given by name.
_OPTIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(ELEMENTWISE, ()),
    "log": ("base",),
    "I": (),
    "C": ("*", "spans_intercept", "ref"),
    "relevel": ("ref",),
    "factor": (),
    "as.factor": (),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "poly": ("degree", "raw"),
}
_INSTEAD = {
    **dict.fromkeys(["Treatment", "contr.treatment"], "To choose a category's baseline, write C(g, ref='b')."),
    "offset": "Pass it as the option offset (--offset), as in offset='log(n)'.",
    "ifelse": "Multiply by the condition, as in I((x > 0) * a + (x <= 0) * b).",
    "cbind": "It can only be the whole response, as in cbind(s, n - s) ~ a.",
    "c": "A list can only follow %in%, as in I(g %in% c('a', 'b')).",
}
STATEFUL = ("center", "scale", "standardize", "poly")
# Far above any degree that a local regression can estimate.
_MAX_DEGREE = 50


def check_function(name: str) -> None:
    if name not in _OPTIONS:
        raise ValueError(f"A formula cannot call {name!r}. {_INSTEAD.get(name) or suggestion(name, _OPTIONS)}")


def function_of(node: ast.AST) -> str:
    """The function that a node calls, and empty for any other node."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else ""


def arguments(call: ast.Call) -> dict[str, ast.expr]:
    """The call's arguments by name. The first is ``x``."""
    function = function_of(call)
    names = ("x", *_OPTIONS.get(function, ()))
    positional = names[: names.index("*")] if "*" in names else names
    given = dict(zip(positional, call.args, strict=False))
    # formulaic calls the first argument of several functions "data".
    given |= {"x" if keyword.arg == "data" else str(keyword.arg): keyword.value for keyword in call.keywords}
    if len(given) != len(call.args) + len(call.keywords) or "x" not in given or not set(given) <= set(names):
        hint = " To compare, write ==." if call.keywords and not call.args else ""
        raise ValueError(f"{ast.unparse(call)} is not of the form {function}({', '.join(names)}).{hint}")
    return given


def options(call: ast.Call) -> dict[str, ast.expr]:
    """The arguments after the first, which are constants. Only here do R's ``T`` and ``F`` name no column."""
    found = {}
    for name, node in arguments(call).items():
        if name == "x":
            continue
        if isinstance(node, ast.Name) and node.id in ("T", "F"):
            node = ast.Constant(node.id == "T")
        if columns_of(node):
            raise ValueError(f"In {ast.unparse(call)}, {name} must be a constant, not {ast.unparse(node)}.")
        found[name] = node
    return found


def columns_of(tree: ast.expr) -> list[tuple[str, bool]]:
    """Each use of a column, and whether it stands directly in ``C(...)``."""
    found = []
    waiting = [(tree, False)]
    for node, wrapped in waiting:
        function = function_of(node)
        if isinstance(node, ast.Name):
            found.append((node.id, wrapped))
        elif isinstance(node, ast.Call) and function not in ELEMENTWISE:
            options(node)
            waiting.append((arguments(node)["x"], function in CATEGORIES))
        elif isinstance(node, ast.Call):
            waiting.extend((argument, False) for argument in arguments(node).values())
        else:
            waiting.extend((child, False) for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr))
    return found


def transform(
    function: str, x: Annotated[np.ndarray, "n ..."], options: dict[str, Any], state: dict[str, Any]
) -> Annotated[np.ndarray, "n ..."]:
    """An empty ``state`` is filled with the constants of ``x``. A filled one is applied."""
    if function == "poly":
        options = _poly_options(x, training=not state, **options)
    elif not state and function != "center":
        _check_spread(x, options)
    return np.asarray(TRANSFORMS[function](x, **options, _state=state))


def _poly_options(x: np.ndarray, training: bool, degree: float = 1, raw: float = False) -> dict[str, Any]:
    if x.ndim != 1:
        raise ValueError("poly takes one column, not several.")
    if isinstance(degree, bool) or degree not in range(1, _MAX_DEGREE + 1):
        raise ValueError(f"The degree must be a whole number from 1 to {_MAX_DEGREE}, but it is {degree:g}.")
    if raw not in (True, False):
        raise ValueError(f"raw must be TRUE or FALSE, but it is {raw:g}.")
    if training and not raw and degree >= len(np.unique(x)):
        raise ValueError(f"The degree must be less than the {len(np.unique(x))} distinct value(s). Lower it.")
    return {"degree": int(degree), "raw": bool(raw)}


def _check_spread(x: np.ndarray, options: dict[str, Any]) -> None:
    """Rounding gives a constant column a tiny spread, and dividing by that would give plausible numbers."""
    centers = options.get("center", True) is True
    divides = options.get("scale", options.get("rescale", True)) is True
    if centers and divides and (x == x[:1]).all(axis=0).any():
        raise ValueError("Its values are the same in every row, so they cannot be scaled. Remove the term.")
