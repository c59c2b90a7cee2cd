"""A rule in words: a tree's questions and leaves, as plain data that a saved result can hold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypedDict

from odtrformula.core.arrays import Label
from odtrformula.core.limits import SMALLEST_SHOWN


class Outline(TypedDict, total=False):
    """A leaf has an arm; any other node, a question and its two answers."""

    arm: Label
    people: int
    effects: dict[str, float]  # of each arm but the control
    question: str
    column: str  # with which the question starts
    yes: "Outline"
    no: "Outline"


@dataclass(frozen=True)
class Description:
    """Of an ensemble: its formula, or else a tree that mimics it."""

    equations: list[str] | None = None
    mimic: Outline | None = None
    mimic_agreement: float | None = None


def question_words(node: Outline, words: Callable[[str], str]) -> str:
    column = node.get("column", "")
    return words(column) + node["question"].removeprefix(column)


def leaf_facts(leaf: Outline, factor: int = 1) -> list[str]:
    """The effect among very few people would tell their outcomes."""
    if "people" not in leaf:
        return []
    effects = leaf.get("effects", {}) if leaf["people"] >= SMALLEST_SHOWN else {}
    unit = " points" * (factor == 100)
    return [
        f"{leaf['people']:,} {'person' if leaf['people'] == 1 else 'people'}",
        *(
            f"effect{f' of {arm}' * (len(effects) > 1)} "
            f"{factor * effect:+.{2 + (factor == 1)}g}{unit}"
            for arm, effect in effects.items()
        ),
    ]


def outline_lines(outline: Outline, treatment: str, indent: str = "") -> list[str]:
    if "arm" in outline:
        facts = "; ".join(leaf_facts(outline))
        return [f"{indent}{treatment} = {outline['arm']}" + f"  ({facts})" * bool(facts)]
    return [
        f"{indent}if {outline['question']}:",
        *outline_lines(outline["yes"], treatment, indent + "    "),
        f"{indent}else:",
        *outline_lines(outline["no"], treatment, indent + "    "),
    ]


def description_lines(description: Description, treatment: str) -> list[str]:
    mimic, agreement = description.mimic, description.mimic_agreement
    if mimic is None or agreement is None:
        return description.equations or []
    if "arm" in mimic:
        return [f"It gives {treatment} = {mimic['arm']} to {whom(agreement)} in the study."]
    opening = f"This tree agrees with it for {whom(agreement)} in the study:"
    return [opening, *outline_lines(mimic, treatment, "    ")]


def whom(share: float) -> str:
    """Never "100%" for less than everyone."""
    return "everyone" if share > 1 - 1e-9 else f"{min(share, 0.99):.0%} of people"
