"""Match a call's arguments as R does, and word what does not match."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from odtrformula.core.limits import MAX_DESIGN_COLUMNS
from odtrformula.errors import OdtrError

State = dict[str, Any]  # what a function learns at fit, and under "note" any doubt about it
_DOTTED = {"na_rm", "include_lowest", "dig_lab", "length_out", "Boundary_knots"}


@cache
def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(function).parameters)


def _spelled(keyword: str) -> str:
    return keyword.replace("_", ".") if keyword in _DOTTED else keyword.removesuffix("_")


def usage(name: str, function: Callable[..., Any]) -> str:
    words = [
        "..." if parameter.kind == parameter.VAR_POSITIONAL else _spelled(keyword)
        for keyword, parameter in _parameters(function).items()
        if keyword != "_state"
    ]
    return f"Call it as {name}({', '.join(words)})"


def call(
    name: str,
    function: Callable[..., Any],
    arguments: Sequence[tuple[str | None, Any]],
    state: Callable[[], State],
) -> Any:
    """Names match first, whole or by their start. The other arguments fill what is left."""
    parameters = {k: p for k, p in _parameters(function).items() if k != "_state"}
    named = [k for k, p in parameters.items() if p.kind != p.VAR_POSITIONAL]

    def refusal(problem: str) -> OdtrError:
        return OdtrError(f"its call of {name}() {problem}. {usage(name, function)}")

    given: dict[str, Any] = {}
    for keyword, value in arguments:
        if keyword is None:
            continue
        matches = [keyword] if keyword in named else [k for k in named if k.startswith(keyword)]
        if len(matches) != 1:
            raise refusal(f"names {_spelled(keyword)!r}, which is not one of its arguments here")
        if matches[0] in given:
            raise refusal(f"gives {_spelled(matches[0])!r} twice")
        given[matches[0]] = value
    rest = [value for keyword, value in arguments if keyword is None]
    leading: list[Any] = []
    for keyword, parameter in parameters.items():
        if parameter.kind == parameter.VAR_POSITIONAL:
            leading, rest = [*leading, *rest], []
            continue
        is_positional = parameter.kind == parameter.POSITIONAL_OR_KEYWORD
        if keyword not in given and rest and is_positional:
            given[keyword] = rest.pop(0)
        value = given.get(keyword, parameter.default)
        if value is parameter.empty:
            raise refusal(f"lacks {_spelled(keyword)!r}")
        if parameter.annotation is bool and not _is_flag(value):
            raise refusal(f"needs TRUE or FALSE for {_spelled(keyword)!r}")
        if is_positional:
            leading.append(given.pop(keyword, value))
    if rest:
        raise refusal("has too many arguments")
    if "_state" in _parameters(function):
        given["_state"] = state()
    try:
        return function(*leading, **given)
    except (OdtrError, MemoryError):
        raise
    except Exception as error:
        raise refusal("has an argument of the wrong kind or size") from error


def _is_flag(value: object) -> bool:
    return isinstance(value, int | float | np.bool_) and value in (0, 1)


def several(value: Any, argument: str) -> list[Any]:
    """As in R, one value is a list of one."""
    if isinstance(value, pd.Series):
        raise OdtrError(f"its {argument} cannot be a column. List them, as in c(1, 2)")
    return list(value) if np.ndim(value) else [value]


def finite_numbers(value: Any, argument: str) -> np.ndarray:
    items = several(value, argument)
    if not all(isinstance(item, int | float | np.number) and np.isfinite(item) for item in items):
        raise OdtrError(f"its {argument} must be finite numbers")
    return np.array(items, dtype=float)


def size(value: Any, argument: str, least: int = 0) -> int:
    numbers = finite_numbers(value, argument)
    if len(numbers) != 1 or numbers[0] % 1 or not least <= numbers[0] <= MAX_DESIGN_COLUMNS:
        raise OdtrError(
            f"its {argument} must be a whole number from {least} to the limit, "
            f"{MAX_DESIGN_COLUMNS:,}"
        )
    return int(numbers[0])
