"""Differentiate a smooth function of rule values, written as text."""

from collections.abc import Callable

import numpy as np
from scipy import special

from odtrformula.core.arrays import Floats
from odtrformula.errors import OdtrError, shorten
from odtrformula.estimators.variance import ROUNDING
from odtrformula.inference.view import View, pick
from odtrformula.spec.syntax import Node

# A value for each estimator, and its derivative with respect to each rule: (rules, estimators).
Dual = tuple[Floats, Floats]
Smooth = tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]  # a function and its slope

LOG: Smooth = np.log, lambda x: 1 / x
LOGIT: Smooth = special.logit, lambda x: 1 / (x * (1 - x))
_EXPIT: Smooth = special.expit, lambda x: special.expit(x) * special.expit(-x)
_FUNCTIONS: dict[str, Smooth] = {
    "log": LOG,
    "logit": LOGIT,
    "qlogis": LOGIT,
    "log2": (np.log2, lambda x: 1 / (x * np.log(2))),
    "log10": (np.log10, lambda x: 1 / (x * np.log(10))),
    "exp": (np.exp, np.exp),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "expit": _EXPIT,
    "plogis": _EXPIT,
}


def rule_value(view: View, position: int) -> Dual:
    """Give one rule's value, with its derivative with respect to every rule's."""
    gradient = np.zeros(view.estimate.shape)
    gradient[position] = 1
    return view.estimate[position], gradient


def differentiate(node: Node, text: str, view: View, used: list[int]) -> Dual:
    """Evaluate a parsed expression and its gradient, by forward-mode differentiation.

    The position of each rule that it reads is appended to `used`.
    """

    def inner(child: Node) -> Dual:
        return differentiate(child, text, view, used)

    def constant(value: float) -> Dual:
        return np.full(len(view.estimators), value), np.zeros(view.estimate.shape)

    if node.kind == "literal" and isinstance(node.value, float):
        if text[node.start : node.end] in view.labels:
            raise OdtrError(
                f"In {shorten(text)!r}, {node.value:g} could be a number or a rule. Put the rule "
                f"in `backticks`, or write the number as {node.value:.1f}."
            )
        return constant(node.value)
    if node.kind in ("name", "column") or (node.kind == "literal" and isinstance(node.value, str)):
        used.append(view.labels.index(pick(node.value, view.labels)))
        return rule_value(view, used[-1])
    if node.kind == "unary" and node.value in "+-":
        return _arithmetic(node.value, constant(0), inner(node.children[0]))
    if node.kind == "chain" and set(node.value) <= set("+-*/^"):
        result = inner(node.children[0])
        for symbol, child in zip(node.value, node.children[1:], strict=True):
            result = _arithmetic(symbol, result, inner(child))
        return result
    name = node.children[0].value.removeprefix("np.") if node.kind == "call" else None
    if name in _FUNCTIONS and len(node.children) == 2:
        (function, slope), (x, dx) = _FUNCTIONS[name], inner(node.children[1])
        return function(x), slope(x) * dx
    raise OdtrError(
        f"{shorten(text[node.start : node.end])!r} is not a smooth function of rule values. Use "
        f"+ - * / ^ and {', '.join(_FUNCTIONS)}, and put unusual labels in `backticks`."
    )


def _arithmetic(symbol: str, left: Dual, right: Dual) -> Dual:
    """Apply one of + - * / ^ to two values, and the matching rule to their derivatives."""
    (x, dx), (y, dy) = left, right
    if symbol in "+-":
        sign = 1 if symbol == "+" else -1
        return _sum(x, sign * y), _sum(dx, sign * dy)
    if symbol == "*":
        return x * y, dx * y + x * dy
    if symbol == "/":
        return x / y, (dx - x / y * dy) / y
    return x**y, y * x ** (y - 1) * dx + (x**y * np.log(x) * dy if dy.any() else 0)


def _sum(x: Floats, y: Floats) -> Floats:
    """Add two arrays, and make exactly zero whatever cancels but for rounding."""
    return np.where(np.abs(x + y) < ROUNDING * np.abs(x), 0.0, x + y)
