"""The functions that a formula may call, and the arguments that each takes."""

import ast

import numpy as np

from ...support._messages import suggestion

ELEMENTWISE = {name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "arcsinh")}
CATEGORIES = ("C", "factor", "as.factor")
# What each function takes after its first argument, in order. What follows "*" must be given by name.
_OPTIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(ELEMENTWISE, ()),
    "log": ("base",),
    "I": (),
    "C": ("*", "spans_intercept"),
    "factor": (),
    "as.factor": (),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "poly": ("degree", "raw"),
}
_INSTEAD = {
    "offset": "Pass it as the option offset (--offset), as in offset='log(n)'.",
    "ifelse": "Multiply by the condition, as in I((x > 0) * a + (x <= 0) * b).",
    "cbind": "It can only be the whole response, as in cbind(s, n - s) ~ a.",
    "c": "A list can only follow %in%, as in I(g %in% c('a', 'b')).",
}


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
