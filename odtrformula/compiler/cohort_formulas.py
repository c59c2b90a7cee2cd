"""Find and rewrite the formulas among a cohort's options, before they are compiled."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from odtrformula.compiler.options import ModelSpec
from odtrformula.spec.formula import split_formula
from odtrformula.spec.syntax import Node, parse

WITH_FORMULAS = (
    "formula",
    "propensity",
    "censoring",
    "missingness",
    "learners",
    "propensity_learners",
)


def map_formulas(option: Any, change: Callable[[str], str]) -> Any:
    """Change the right side of every formula in an option, such as a list of learners."""
    if isinstance(option, str) and "~" in option:
        left, right = split_formula(option, "The formula")
        return f"{left} ~ {change(right)}".strip() if right else option
    if isinstance(option, list | tuple):
        return type(option)(map_formulas(each, change) for each in option)
    if isinstance(option, Mapping):
        return {key: map_formulas(each, change) for key, each in option.items()}
    return option


def names_read(spec: ModelSpec) -> list[tuple[str, str]]:
    """List each name in a model's formulas, with the rows in which it needs a value.

    That is "always", or only the "first". It is none if the formula has "removed" the name, or has
    "tested" whether it is missing.
    """
    found: list[tuple[str, str]] = []

    def note(right: str) -> str:
        found.extend(_names(parse(right)))
        return right

    map_formulas([getattr(spec, name) for name in WITH_FORMULAS], note)
    return found


def _names(node: Node, need: str = "always", in_call: bool = False) -> Iterator[tuple[str, str]]:
    if node.kind in ("name", "column"):
        yield node.value, need
    if is_call := node.kind == "call":
        need = {"is.na": "tested", "baseline": "first"}.get(node.children[0].value, need)
    for at, child in enumerate(node.children[is_call:]):
        is_removed = not in_call and node.kind == "chain" and at and node.value[at - 1] == "-"
        is_inside = in_call or node.kind in ("call", "braces")
        yield from _names(child, "removed" if is_removed else need, is_inside)
